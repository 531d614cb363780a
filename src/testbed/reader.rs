//! One reader of a testbed, whose orders return when pcscd shows what they did.

use std::ffi::CString;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail};
use pcsc::{Context, Scope, State};

use crate::config::{Config, ReaderConfig, check_name};
use crate::control;
use crate::pcsc::private::Alias;
use crate::pcsc::{Filter, explain, list_readers, look};
use crate::proto::{CardStatus, Escapes};
use crate::reader::control_socket::Owner;
use crate::reader::{LinkState, Status};
use crate::sim::insertion::{self, Insertion};
use crate::sim::wallet::Pocket;
use crate::sim::{Options, Order, Simulator};
use crate::translate::Protocol;

/// Twice the longest that the driver takes to notice an outage and recover from it.
const PATIENCE: Duration = Duration::from_secs(30);
/// What is awaited is in three places, of which only pcscd could tell of a change.
const PERIOD: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub struct Reader {
    pub config: ReaderConfig,
    pub simulator: Arc<Simulator>,
    pub(super) slots: u8,
    _key_file: Option<Alias>,
}

/// A slot as pcscd shows it.
#[derive(Clone, Copy, Debug)]
struct Shown {
    has_card: bool,
    /// Counts insertions and removals, in 16 bits.
    events: u32,
}

struct Slot<'a> {
    context: &'a Context,
    name: CString,
    number: u8,
}

impl Slot<'_> {
    fn shown(&self) -> Result<Shown> {
        let states = look(self.context, std::slice::from_ref(&self.name)).map_err(explain)?;
        Ok(Shown {
            has_card: states[0].event_state().contains(State::PRESENT),
            events: states[0].event_count(),
        })
    }
}

fn connect() -> Result<Context> {
    Context::establish(Scope::System).map_err(explain)
}

/// "Front desk" is named front-desk.
fn name_for(label: &str, others: &[Reader]) -> String {
    let words = label.split(|c: char| !c.is_ascii_alphanumeric());
    let plain = Vec::from_iter(words.filter(|word| !word.is_empty())).join("-");
    let numbered = (others.len() + 1..).map(|number| format!("sim{number}"));
    let mut names = [label.into(), plain.to_lowercase()]
        .into_iter()
        .chain(numbered);
    let is_free = |name: &String| others.iter().all(|other| other.config.name != *name);
    let name = names.find(|name| check_name(name).is_ok() && is_free(name));
    name.unwrap_or_default()
}

impl Reader {
    /// Its name and serial number differ from those of `others`, and it shares their wallet.
    pub fn start(label: &str, mut options: Options, others: &[Self]) -> Result<Self> {
        options.profile.identity.serial_number = format!("{:08X}", 0x0123_ABCD + others.len());
        let key = options.profile.key.as_ref();
        let key_role = key.map(|(role, _)| *role).unwrap_or_default();
        let key_file =
            key.map(|(_, key)| Alias::holding("key", hex::encode(key.bytes()).as_bytes()));
        let key_file = key_file.transpose()?;
        let (slots, baud) = (options.profile.identity.capabilities.slots, options.baud);
        let simulator = Simulator::start(options)?;
        if let Some(other) = others.first() {
            let wallet = other.simulator.with(|coupler, _| coupler.wallet.clone());
            simulator.with(|coupler, _| coupler.wallet = wallet);
        }
        let device = simulator.device().parse().map_err(|fix| anyhow!("{fix}"))?;
        let usual = ReaderConfig::new(&name_for(label, others), device);
        let config = ReaderConfig {
            label: Some(label.into()),
            framing: simulator.with(|coupler, _| coupler.protocol()),
            baud: baud.unwrap_or(usual.baud),
            key_file: key_file.as_ref().map(Alias::path),
            key_role,
            ..usual
        };
        Ok(Self {
            config,
            simulator: Arc::new(simulator),
            slots,
            _key_file: key_file,
        })
    }

    /// Its part of the configuration file.
    pub(super) fn table(&self, escapes: Escapes) -> String {
        let config = &self.config;
        let mut keys = vec![
            ("device", toml::Value::from(config.device.to_string())),
            ("label", config.pcsc_name().into()),
            ("framing", config.framing.name().into()),
            ("baud", config.baud.into()),
            ("slots", self.slots.into()),
            ("escapes", escapes.name().into()),
        ];
        if let Some(path) = &config.key_file {
            keys.push(("key_file", path.display().to_string().into()));
            keys.push(("key_role", config.key_role.name().into()));
        }
        let lines = keys.iter().map(|(key, value)| format!("{key} = {value}\n"));
        format!("[reader.\"{}\"]\n{}", config.name, String::from_iter(lines))
    }

    /// The one with this label or name, or else all.
    pub(super) fn choose<'a>(all: &'a [Self], wanted: Option<&str>) -> Result<Vec<&'a Self>> {
        let Some(wanted) = wanted else {
            return Ok(all.iter().collect());
        };
        let labelled = all.iter().find(|it| it.config.pcsc_name() == wanted);
        let named = || (all.iter()).find(|it| it.config.name.eq_ignore_ascii_case(wanted));
        let reader = labelled.or_else(named);
        let missing = || format!("there is no reader {wanted}, only {}", Self::list(all));
        Ok(vec![reader.with_context(missing)?])
    }

    pub(super) fn list(all: &[Self]) -> String {
        Vec::from_iter(all.iter().map(|it| it.config.pcsc_name())).join(", ")
    }

    fn slot<'a>(&self, context: &'a Context, number: u8) -> Result<Slot<'a>> {
        let config = Config {
            readers: vec![self.config.clone()],
            ..Config::default()
        };
        let filter = Filter::new(Some(&self.config.name), Some(number), &config);
        let name = filter.apply(list_readers(context).map_err(explain)?).pop();
        let label = self.config.pcsc_name();
        let name = name.with_context(|| format!("pcscd lists no slot {number} of {label}"))?;
        Ok(Slot {
            context,
            name,
            number,
        })
    }

    fn status(&self) -> Option<Status> {
        control::query(Owner::Driver, &Config::default(), &self.config.device).ok()?
    }

    /// It does not wait while the coupler is off, unplugged or frozen: nothing would come.
    fn wait(&self, what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
        let end = Instant::now() + PATIENCE;
        while self.simulator.can_be_reached() && !is_done()? {
            if Instant::now() > end {
                let cause = self.status().and_then(|status| status.last_error);
                let cause = cause.map(|it| format!("; the link's last error: {it}"));
                let (limit, cause) = (PATIENCE.as_secs(), cause.unwrap_or_default());
                bail!("after {limit} s pcscd has not shown {what}{cause}");
            }
            std::thread::sleep(PERIOD);
        }
        Ok(())
    }

    fn agrees(&self, slot: &Slot, shown: Shown) -> bool {
        let number = slot.number;
        shown.has_card == (self.simulator).with(move |coupler, _| coupler.sees_a_card(number))
    }

    fn await_agreement(&self, slot: &Slot) -> Result<()> {
        self.wait("the change", || Ok(self.agrees(slot, slot.shown()?)))
    }

    /// Until the driver has made its first attempt, and pcscd shows the cards.
    pub(super) fn await_listing(&self) -> Result<()> {
        let context = connect()?;
        let slots = (0..self.slots).map(|number| self.slot(&context, number));
        let slots = slots.collect::<Result<Vec<_>>>()?;
        let has_tried = |status: Status| status.link != LinkState::Connecting;
        self.wait("the reader", || Ok(self.status().is_some_and(has_tried)))?;
        slots.iter().try_for_each(|slot| self.await_agreement(slot))
    }

    /// The driver may not have noticed the outage yet, so the coupler is asked too.
    fn await_recovery(&self) -> Result<()> {
        self.wait("the reader again", || {
            let is_started = self
                .simulator
                .with(|coupler, _| coupler.stats().mode.is_some());
            let is_up = self.status().is_some_and(|it| it.link == LinkState::Up);
            Ok(is_up && (is_started || self.config.framing == Protocol::Ufr))
        })?;
        self.await_listing()
    }

    pub(super) fn carry_out(&self, order: Order) -> Result<String> {
        let plainly = || (self.simulator.carry_out(order.clone())).map_err(|why| anyhow!(why));
        match &order {
            Order::Insert(card) => return self.insert(card),
            // Timed from when pcscd shows the card, so that no load or outage hides a tap.
            Order::Tap { card, ms } => {
                let uid = self.insert(card)?;
                std::thread::sleep(Duration::from_millis((*ms).into()));
                return (self.carry_out(Order::Remove(card.slot.clone()))).map(|_| uid);
            }
            Order::Remove(slot) => {
                plainly()?;
                self.await_agreement(&self.slot(&connect()?, slot.slot)?)?;
            }
            Order::On => plainly().and_then(|_| self.await_recovery())?,
            _ => return plainly(),
        }
        Ok(String::new())
    }

    /// Takes a named card off this reader, if it is here.
    pub(super) fn give_up(&self, pocket: Pocket) -> Result<()> {
        let holder = self
            .simulator
            .with(move |coupler, _| coupler.slot_holding(&pocket));
        if let Some(slot) = holder {
            self.carry_out(Order::Remove(insertion::Slot { slot }))?;
        }
        Ok(())
    }

    /// Returns the UID.
    fn insert(&self, insertion: &Insertion) -> Result<String> {
        let number = insertion.slot.slot;
        let insertion = insertion.clone();
        let fetched = self
            .simulator
            .with(move |coupler, now| insertion.fetch(coupler, now));
        let (card, pocket) = fetched.map_err(|why| anyhow!(why))?;
        let uid = hex::encode_upper(card.uid());
        let context = connect()?;
        let slot = self.slot(&context, number)?;

        // The driver may take a card for the one before, if that was unpowered or on a uFR.
        let was_cleared = self.simulator.with(move |coupler, now| {
            let is_powered = coupler.card_status(number) == CardStatus::Active;
            let must_clear = !is_powered || coupler.protocol() == Protocol::Ufr;
            if must_clear {
                coupler.remove(now, number);
            }
            must_clear
        });
        if was_cleared {
            self.await_agreement(&slot)?;
        }

        let before = slot.shown()?;
        let is_seen = self.simulator.with(move |coupler, now| {
            // It may have lost its power since.
            if coupler.card_status(number) != CardStatus::Active {
                coupler.remove(now, number);
            }
            coupler.insert_from(now, number, card, pocket);
            coupler.sees_a_card(number)
        });
        let events = u32::from(before.has_card) + u32::from(is_seen);
        self.wait("the card", || {
            let shown = slot.shown()?;
            let passed = shown.events.wrapping_sub(before.events) & 0xFFFF;
            Ok(passed >= events && self.agrees(&slot, shown))
        })?;
        Ok(uid)
    }
}
