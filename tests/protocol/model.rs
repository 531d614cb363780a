//! The four promises under random faults: several callers at once, cards that
//! come and go, and replies cut anywhere.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use ccid_bridge::proto::{Command, Duplex, Framing, Op};
use ccid_bridge::session::{CardId, Event, Request, Settings, Ticket};
use ccid_bridge::sim::card::{Answer, Card, Kind};
use ccid_bridge::sim::{self, Fault, Profile, Quirk};
use clap::ValueEnum;

use crate::world::*;

const SLOTS: u8 = 3;
const COMMAND_LIMIT: Duration = Duration::from_secs(5);
/// For each link.
const EXCHANGES: usize = 20_000;
/// The session sends this itself around a reset.
const GET_UID: [u8; 5] = [0xFF, 0xCA, 0, 0, 0];

/// An echo card whose ATR is its UID, so that a caller knows which card it has.
#[derive(Debug)]
struct Named(Box<dyn Card>);

impl Card for Named {
    fn uid(&self) -> &[u8] {
        self.0.uid()
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        Some(self.uid().into())
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        self.0.transmit(apdu)
    }
}

/// Half of its reply ends before the status byte. In the TCP framing, which has no
/// checksum, a reply that is cut later can be completed by the next frame unseen.
fn short_apdu(mark: u32) -> Vec<u8> {
    [&marked(mark)[..4], &mark.to_be_bytes()].concat()
}

struct Model {
    world: World,
    rng: fastrand::Rng,
    faults: Vec<Fault>,
    last_fault: Option<Fault>,
    pending: HashMap<Ticket, (Request, Instant)>,
    /// Each slot's handle: the card, and the UID that it gave when powered.
    handles: [Option<(CardId, Vec<u8>)>; SLOTS as usize],
    /// For each APDU, the card that it was meant for.
    meant_for: HashMap<Vec<u8>, Vec<u8>>,
    on_the_wire: HashSet<Vec<u8>>,
    executed: HashSet<Vec<u8>>,
    marks: u32,
    exchanges: usize,
    outages: usize,
}

impl Model {
    fn act(&mut self) {
        let (slot, now) = (self.rng.u8(..SLOTS), self.world.now);
        let in_use = self.world.session.is_idle() && self.handles.iter().any(Option::is_some);
        let coupler = &mut self.world.coupler;
        match self.rng.u32(..1000) {
            0..25 if in_use => self.inject(),
            25..32 => {
                let card = Named(Kind::Echo.make(coupler.new_uid()));
                coupler.insert(now, slot, Box::new(card));
            }
            32..34 => coupler.remove(now, slot),
            34 => coupler.restart(self.rng.bool()),
            35 => coupler.babble(&[0xFE; 20][..self.rng.usize(1..20)]),
            36 => (0..50).for_each(|_| coupler.notify(now, true)),
            37 if self.rng.bool() => {
                (coupler.frozen, self.world.reachable) = (true, self.rng.bool());
                self.world.run(ms(self.rng.u64(8000..20_000)));
                (self.world.coupler.frozen, self.world.reachable) = (false, true);
            }
            38 => self.world.run(ms(self.rng.u64(..6000))),
            _ => self.use_slot(slot),
        }
        let pause = if self.world.session.is_idle() || self.pending.len() > 1 {
            2
        } else {
            100
        };
        self.world
            .run(Duration::from_micros(self.rng.u64(..pause * 1000)));
    }

    fn inject(&mut self) {
        let fault = self.faults[self.rng.usize(..self.faults.len())];
        // In ASCII, a doubled reply and then a lost one look exactly like two equal replies.
        let hidden = self.world.coupler.protocol().session_framing() == Framing::Ascii
            && matches!(
                (self.last_fault, fault),
                (Some(Fault::Double | Fault::DoubleLate), Fault::NoReply)
            );
        if !hidden {
            self.last_fault = Some(fault);
            self.world.coupler.inject(fault);
        }
    }

    /// Handles are kept until they fail, as applications keep them.
    fn use_slot(&mut self, slot: u8) {
        let request = match (
            &self.handles[usize::from(slot)],
            self.world.session.card(slot),
        ) {
            _ if self.pending.len() >= 4 => return,
            // A coupler that has lost its notifications can hide a swap in a reset.
            (Some((card, _)), _)
                if self.rng.u8(..20) == 0
                    && !self.world.coupler.quirks.has(Quirk::NoNotifications) =>
            {
                Request::PowerOn(*card)
            }
            (Some((card, uid)), _) => {
                self.marks += 1;
                let apdu = short_apdu(self.marks);
                self.meant_for.insert(apdu.clone(), uid.clone());
                Request::Transmit(*card, apdu.into())
            }
            (None, Some(card)) if self.pending.is_empty() => Request::PowerOn(card),
            _ => return,
        };
        let ticket = self.world.submit(request.clone());
        self.pending.insert(ticket, (request, self.world.now));
    }

    fn check(&mut self) {
        for (_, command) in self.world.sent.drain(..) {
            if let Command::Bulk(bulk) = command
                && bulk.op == Op::XfrBlock
                && bulk.data[..] != GET_UID
            {
                assert!(
                    self.on_the_wire.insert(bulk.data.into()),
                    "A: an APDU was sent twice"
                );
            }
        }
        let written = std::mem::take(&mut self.world.written);
        if self.world.coupler.sealing.key.is_some() {
            let is_shown = |apdu: &[u8]| apdu[0] == 0x80 && self.meant_for.contains_key(apdu);
            assert!(
                !written.windows(short_apdu(0).len()).any(is_shown),
                "an APDU went out in the clear"
            );
            assert_eq!(self.world.coupler.stats().clear_commands, 0);
        }
        for done in self.world.coupler.take_journal() {
            if done.apdu[..] == GET_UID {
                continue;
            }
            assert_eq!(
                done.uid,
                self.meant_for[&done.apdu[..]],
                "C: an APDU reached another card"
            );
            assert!(
                self.executed.insert(done.apdu.into()),
                "A: an APDU ran twice"
            );
        }
        for (at, event) in std::mem::take(&mut self.world.events) {
            match event {
                Event::Down(_) => self.outages += 1,
                Event::Done(ticket, response) => {
                    let (request, since) = self.pending.remove(&ticket).expect("a second result");
                    assert!(at - since < 2 * COMMAND_LIMIT, "D: a caller hung");
                    self.check_response(request, response.ok().map(Vec::from));
                }
                _ => {}
            }
        }
    }

    fn check_response(&mut self, request: Request, response: Option<Vec<u8>>) {
        match (request, response) {
            (Request::Transmit(_, apdu), Some(reply)) => {
                assert_eq!(
                    reply,
                    [&apdu[4..], &[0x90, 0x00]].concat(),
                    "B: a wrong reply"
                );
                assert!(self.executed.contains(&apdu[..]), "B: a reply from nowhere");
                self.exchanges += 1;
            }
            // An application may well try a dead handle a few more times.
            (Request::Transmit(card, _), None) if self.rng.bool() => {
                for handle in &mut self.handles {
                    handle.take_if(|(held, _)| *held == card);
                }
            }
            (Request::PowerOn(card), Some(atr)) => {
                let slot = (0..SLOTS).find(|slot| self.world.session.card(*slot) == Some(card));
                // Cards that a fault made have the usual ATR, and are left alone.
                if let Some(slot) = slot.filter(|_| atr.len() == 4) {
                    let handle = &mut self.handles[usize::from(slot)];
                    if let Some((_, uid)) = handle.as_ref().filter(|(held, _)| *held == card) {
                        assert_eq!(*uid, atr, "C: a reset hid a swap");
                    }
                    *handle = Some((card, atr));
                }
            }
            _ => {}
        }
    }

    fn assert_recovers(&mut self) {
        self.world.run(ms(30_000));
        self.check();
        assert!(self.pending.is_empty(), "D: a caller hangs");
        for slot in 0..SLOTS {
            let (seen, there) = (self.world.session.card(slot), self.world.coupler.uid(slot));
            assert_eq!(
                seen.is_some(),
                there.is_some(),
                "D: slot {slot} did not recover"
            );
        }
    }
}

/// Those that change how a coupler answers without slowing it down.
const QUIRKS: [Quirk; 7] = [
    Quirk::NoCcidPart,
    Quirk::DataBlockExtensions,
    Quirk::FailedEscapes,
    Quirk::Status42,
    Quirk::ChangesOnly,
    Quirk::OtherNotices,
    Quirk::MutePowerOn,
];

fn plain(settings: Settings) -> World {
    World::new(settings, SLOTS)
}

fn quirky(settings: Settings) -> World {
    let mut world = plain(settings);
    QUIRKS
        .iter()
        .for_each(|it| world.coupler.quirks.set(*it, true));
    world
}

fn silent(settings: Settings) -> World {
    let mut world = plain(settings);
    world.coupler.quirks.set(Quirk::NoNotifications, true);
    world
}

fn fast(settings: Settings) -> World {
    let profile = Profile::of(sim::Model::M519, settings.framing);
    World::with(
        Settings {
            fast_baud: Some(921_600),
            ..settings
        },
        profile,
    )
}

fn sealed(settings: Settings) -> World {
    World::sealed(settings)
}

fn promises_hold(framing: Framing, duplex: Duplex, world: fn(Settings) -> World, seed: u64) {
    let settings = Settings {
        command_limit: COMMAND_LIMIT,
        ..settings(framing, duplex)
    };
    let mut world = world(settings);
    world.chunker = Some(fastrand::Rng::with_seed(seed));
    world.echo = duplex == Duplex::Half && framing != Framing::Tcp;
    let is_sealed = world.coupler.sealing.key.is_some();
    // With no checksum, a wrong length would swallow the next frame unseen; TCP rules it out.
    let possible = |fault: &Fault| {
        (is_sealed || !fault.needs_a_key())
            && fault.can_occur_in(framing)
            && (is_sealed || (framing, *fault) != (Framing::Tcp, Fault::BadLength))
    };
    let mut model = Model {
        world,
        rng: fastrand::Rng::with_seed(seed),
        faults: Fault::value_variants()
            .iter()
            .copied()
            .filter(possible)
            .collect(),
        last_fault: None,
        pending: HashMap::new(),
        handles: Default::default(),
        meant_for: HashMap::new(),
        on_the_wire: HashSet::new(),
        executed: HashSet::new(),
        marks: 0,
        exchanges: 0,
        outages: 0,
    };
    for step in 1.. {
        model.act();
        model.check();
        if step % 5000 == 0 {
            model.assert_recovers();
            if model.exchanges >= EXCHANGES {
                break;
            }
        }
        assert!(
            step < 1000 + 30 * (model.exchanges + 200),
            "D: the link makes no progress"
        );
    }
    println!("{} exchanges, {} outages", model.exchanges, model.outages);
    assert!(
        model.outages > 200,
        "only {} outages were tried",
        model.outages
    );
}

macro_rules! models {
    ($($name:ident: $framing:ident $duplex:ident $world:ident;)+) => {$(
        #[test]
        fn $name() {
            let seed = std::env::var("MODEL_SEED").map_or(15282, |seed| seed.parse().unwrap());
            promises_hold(Framing::$framing, Duplex::$duplex, $world, seed);
        }
    )+};
}

models! {
    the_promises_hold_in_binary_full_duplex: Binary Full plain;
    the_promises_hold_in_binary_half_duplex: Binary Half plain;
    the_promises_hold_in_ascii_full_duplex: Ascii Full plain;
    the_promises_hold_in_ascii_half_duplex: Ascii Half plain;
    the_promises_hold_on_tcp: Tcp Full plain;
    the_promises_hold_on_tcp_with_polling: Tcp Half plain;
    the_promises_hold_with_quirks_in_binary: Binary Full quirky;
    the_promises_hold_with_quirks_in_ascii: Ascii Full quirky;
    the_promises_hold_sealed_in_binary: Binary Full sealed;
    the_promises_hold_sealed_in_half_duplex: Binary Half sealed;
    the_promises_hold_sealed_on_tcp: Tcp Full sealed;
    the_promises_hold_with_no_notifications: Tcp Full silent;
    the_promises_hold_with_springcore_at_the_fast_rate: Binary Full fast;
}
