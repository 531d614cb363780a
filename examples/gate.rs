//! A gate that punches one ride off a ticket: an NTAG whose page 8 counts the rides used.
//!
//! Usage: gate LABEL. It needs the crates `pcsc` and `anyhow`. In the environment, SAM_SLOT is the
//! slot of a SAM that must approve each ticket, and PASSBACK_SECONDS is how long a ticket must be
//! away to pay again.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ffi::{CStr, CString};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use pcsc::{Card, Context, Disposition, Error, Protocols, ReaderState, Scope, ShareMode, State};

const RIDES: u32 = 10;
const SUCCESS: [u8; 2] = [0x90, 0x00];
/// The escapes that sound the buzzer and that give it back: a K663's, then a SpringCore's.
const BUZZERS: [(&[u8], &[u8]); 2] = [
    (&[0x58, 0x1C], &[0x58, 0x1C]),
    (&[0x58, 0x93], &[0x58, 0x9B, 0x01]),
];

/// Returns the reply with its status word.
fn transmit(card: &Card, apdu: &[u8]) -> Result<Vec<u8>> {
    let mut buffer = [0; pcsc::MAX_BUFFER_SIZE];
    let send = || card.transmit(apdu, &mut buffer).map(Vec::from);
    // A connect that meets a swap gives a handle with no protocol, and the crate panics on that.
    Ok(catch_unwind(AssertUnwindSafe(send)).unwrap_or(Err(Error::RemovedCard))?)
}

fn ask(card: &Card, apdu: &[u8]) -> Result<Vec<u8>> {
    let reply = transmit(card, apdu)?;
    let data = reply.strip_suffix(&SUCCESS);
    let data = data.with_context(|| format!("the card says {reply:02X?}"))?;
    Ok(data.into())
}

/// One coupler. Its methods fail when pcscd or its readers change.
struct Reader {
    context: Context,
    label: String,
    names: Vec<CString>,
    /// We wait on every reader, since libpcsclite 2.5 can hang if the last is left out.
    states: Vec<ReaderState>,
    served_at_count: Option<u32>,
}

impl Reader {
    fn open(label: &str) -> Result<Self> {
        let context = Context::establish(Scope::System)?;
        let names = context.list_readers_owned()?;
        let unaware = |name: &CString| ReaderState::new(name.clone(), State::UNAWARE);
        let reader = Self {
            context,
            label: label.into(),
            states: names.iter().map(unaware).collect(),
            names,
            served_at_count: None,
        };
        reader.slot(0)?;
        Ok(reader)
    }

    /// pcscd appends the reader's number, which can change, and the slot's to the label.
    fn slot(&self, slot: u8) -> Result<&ReaderState> {
        let is_ours = |name: &CStr| {
            let name = name.to_string_lossy();
            let parts: Vec<&str> = name.rsplitn(3, ' ').collect();
            matches!(parts[..], [number, _, label] if number == format!("{slot:02X}") && label == self.label)
        };
        let state = self.states.iter().find(|state| is_ours(state.name()));
        state.with_context(|| format!("there is no slot {slot} of {}", self.label))
    }

    fn connect<T>(
        &self,
        slot: u8,
        mode: ShareMode,
        work: impl FnOnce(&Card) -> Result<T>,
    ) -> Result<T> {
        let protocols = match mode {
            ShareMode::Direct => Protocols::UNDEFINED,
            _ => Protocols::ANY,
        };
        let card = self
            .context
            .connect(self.slot(slot)?.name(), mode, protocols)?;
        let result = work(&card);
        // Dropping the handle could reset the next card.
        let _ = card.disconnect(Disposition::LeaveCard);
        result
    }

    /// Waits for a change, but only for a second. While pcscd's count of events is still 0, a swap
    /// of cards would not end the wait.
    fn wait(&mut self) -> Result<()> {
        let is_unknown = |state: &ReaderState| state.event_state().contains(State::UNKNOWN);
        loop {
            match self
                .context
                .get_status_change(Duration::from_secs(1), &mut self.states)
            {
                Ok(()) | Err(Error::Timeout) if !self.states.iter().any(is_unknown) => break,
                // In libpcsclite 2.5 an event can garble a reply, so that a reader only seems gone.
                Ok(()) | Err(Error::Timeout | Error::UnknownReader | Error::UnsupportedFeature) => {
                    let names = self.context.list_readers_owned()?;
                    ensure!(names == self.names, "the readers have changed");
                }
                Err(error) => return Err(error.into()),
            }
        }
        self.states
            .iter_mut()
            .for_each(ReaderState::sync_current_state);
        Ok(())
    }

    fn has_card(&self) -> bool {
        self.slot(0)
            .is_ok_and(|state| state.event_state().contains(State::PRESENT))
    }

    /// Is true once for each card. A card can show before its own arrival is counted, so one more
    /// event proves nothing. The next card takes two: a removal and an insertion.
    fn take_arrival(&mut self) -> Result<bool> {
        let count = self.slot(0)?.event_count();
        let is_new = self
            .served_at_count
            .is_none_or(|last| count.wrapping_sub(last) & 0xFFFF >= 2);
        if !(self.has_card() && is_new) {
            return Ok(false);
        }
        self.served_at_count = Some(count);
        Ok(true)
    }

    /// A reader whose link is down looks empty too, so we ask the coupler for its name.
    fn is_surely_empty(&self) -> bool {
        !self.has_card() && self.escape(&[0x58, 0x20, 0x01])
    }

    /// Returns whether the coupler has obeyed. A direct handle needs no card.
    fn escape(&self, command: &[u8]) -> bool {
        let obeyed = self.connect(0, ShareMode::Direct, |coupler| {
            let mut buffer = [0; pcsc::MAX_BUFFER_SIZE];
            let reply = coupler.control(pcsc::ctl_code(1), command, &mut buffer)?;
            Ok(reply.first() == Some(&0))
        });
        obeyed.unwrap_or(false)
    }

    /// The driver refuses the other generation's escape, so we try both.
    fn beep(&self, ms: u16) {
        for (sound, give_back) in BUZZERS {
            if self.escape(&[sound, &ms.to_be_bytes()].concat()) {
                std::thread::sleep(Duration::from_millis(ms.into()));
                // Or else the coupler would never beep by itself again.
                self.escape(give_back);
                return;
            }
        }
    }
}

/// Remembers the last ticket until the reader has been empty for `period`. After an outage, a
/// ticket that lies on the reader arrives again, however long ago it paid.
struct Passback {
    period: Duration,
    uid: Option<Vec<u8>>,
    empty_since: Option<Instant>,
}

impl Passback {
    fn watch(&mut self, reader: &Reader) {
        if self.uid.is_none() || !reader.is_surely_empty() {
            self.empty_since = None;
        } else if self.empty_since.get_or_insert_with(Instant::now).elapsed() >= self.period {
            self.uid = None;
        }
    }
}

/// The command is made up. Put those of your SAM here.
fn sam_approves(reader: &Reader, slot: u8, uid: &[u8]) -> Result<bool> {
    let apdu = [&[0x80, 0x10, 0, 0, u8::try_from(uid.len())?], uid].concat();
    let reply = reader.connect(slot, ShareMode::Shared, |sam| transmit(sam, &apdu))?;
    Ok(reply.ends_with(&SUCCESS))
}

/// A real gate keeps this state on disk, so that it also outlasts the gate's own restart.
struct Gate {
    sam_slot: Option<u8>,
    /// For each UID, the count that we tried to write.
    in_doubt: HashMap<Vec<u8>, u32>,
    passback: Passback,
}

impl Gate {
    fn punch(&mut self, reader: &Reader, card: &Card) -> Result<String> {
        let uid = ask(card, &[0xFF, 0xCA, 0, 0, 0])?;
        if self.passback.uid.as_ref() == Some(&uid) {
            return Ok("already in".into());
        }
        if let Some(slot) = self.sam_slot
            && !sam_approves(reader, slot, &uid)?
        {
            return Ok("refused".into());
        }
        let mut used = u32::from_be_bytes(ask(card, &[0xFF, 0xB0, 0, 8, 4])?[..].try_into()?);
        // A write that failed may have been carried out. Only the card knows: never just resend.
        if self.in_doubt.get(&uid) != Some(&used) {
            if used >= RIDES {
                return Ok("used up".into());
            }
            used += 1;
            self.in_doubt.insert(uid.clone(), used);
            let [a, b, c, d] = used.to_be_bytes();
            ask(card, &[0xFF, 0xD6, 0, 8, 4, a, b, c, d])?;
        }
        self.in_doubt.remove(&uid);
        self.passback.uid = Some(uid);
        Ok(format!("open, {} left", RIDES - used))
    }

    fn serve(&mut self, reader: &Reader) {
        let verdict = reader.connect(0, ShareMode::Shared, |card| self.punch(reader, card));
        let verdict = verdict.unwrap_or_else(|error| format!("tap again: {error}"));
        println!("{verdict}");
        reader.beep(if verdict.starts_with("open") {
            100
        } else {
            600
        });
    }

    fn run(&mut self, label: &str) -> Result<Infallible> {
        let mut reader = Reader::open(label)?;
        println!("ready");
        self.passback.empty_since = None;
        loop {
            reader.wait()?;
            self.passback.watch(&reader);
            if reader.take_arrival()? {
                self.serve(&reader);
            }
        }
    }
}

fn main() -> Result<()> {
    let label = std::env::args().nth(1).context("usage: gate LABEL")?;
    let setting = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
    let sam_slot = setting("SAM_SLOT").map(|slot| slot.parse()).transpose();
    let seconds = setting("PASSBACK_SECONDS").map_or(Ok(60.0), |seconds| seconds.parse());
    let mut gate = Gate {
        sam_slot: sam_slot.context("SAM_SLOT")?,
        in_doubt: HashMap::new(),
        passback: Passback {
            period: Duration::try_from_secs_f64(seconds.context("PASSBACK_SECONDS")?)?,
            uid: None,
            empty_since: None,
        },
    };
    loop {
        // A context does not outlive its pcscd.
        let Err(error) = gate.run(&label);
        eprintln!("starting over: {error}");
        std::thread::sleep(Duration::from_secs(1));
    }
}
