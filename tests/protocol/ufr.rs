//! The uFR translator and a simulated reader, on a made-up clock.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use ccid_bridge::proto::{
    BulkCommand, BulkReply, CardStatus, Command, Message, Op, Outcome, SetConfiguration, SlotError,
    StartFlag, Tag,
};
use ccid_bridge::sim::card::Kind;
use ccid_bridge::sim::{ClientId, Coupler, Fault, Output, Profile, Quirk};
use ccid_bridge::translate::Protocol;
use ccid_bridge::translate::ufr::{Timing, Translator, UfrError};
use clap::ValueEnum;

use crate::apdus::{echo_of, hex, marked};
use crate::world::{assert_within, ms};

struct World {
    now: Instant,
    reader: Coupler,
    client: ClientId,
    translator: Translator,
    messages: VecDeque<Message>,
    /// All that the host has sent.
    sent: Vec<u8>,
    /// Takes the place of the reader's next bytes that begin with the same two.
    forged: Option<Vec<u8>>,
    /// The same, every time.
    always_forged: Option<Vec<u8>>,
    /// Of the host's next write that is longer than a head, only so many bytes arrive.
    cut: Option<usize>,
}

impl World {
    fn unstarted() -> Self {
        let (mut reader, now) = (
            Coupler::new(Profile::speaking(Protocol::Ufr)),
            Instant::now(),
        );
        let (client, translator) = (
            reader.connect(now),
            Translator::new(now, Timing::default(), Default::default()),
        );
        Self {
            now,
            reader,
            client,
            translator,
            messages: VecDeque::new(),
            sent: Vec::new(),
            forged: None,
            always_forged: None,
            cut: None,
        }
    }

    fn with(kind: Kind) -> Self {
        let mut world = Self::unstarted();
        world.insert(kind);
        world.connect().unwrap();
        world.command(Op::IccPowerOn, &[]).unwrap();
        world
    }

    fn insert(&mut self, kind: Kind) {
        let uid = self.reader.new_uid();
        self.reader.insert(self.now, 0, kind.make(uid));
    }

    fn connect(&mut self) -> Result<(), UfrError> {
        self.translator = Translator::new(self.now, Timing::default(), self.translator.carried());
        self.run(ms(10_000), |it| it.translator.identity().is_some())?;
        let start = SetConfiguration::start(StartFlag::ValueL, 0);
        self.translator
            .on_command(self.now, Command::SetConfiguration(start));
        self.command(Op::GetSlotStatus, &[]).map(drop)
    }

    /// Returns how long it took.
    fn run(
        &mut self,
        limit: Duration,
        is_done: impl Fn(&Self) -> bool,
    ) -> Result<Duration, UfrError> {
        let (start, end) = (self.now, self.now + limit);
        loop {
            let mut outputs = self.translator.step(self.now)?;
            if let Some(len) = self.cut.take_if(|_| outputs.to_reader.len() > 7) {
                outputs.to_reader.truncate(len);
            }
            self.messages.extend(outputs.to_session);
            self.sent.extend(&outputs.to_reader);
            if !outputs.to_reader.is_empty() {
                self.reader
                    .receive(self.now, self.client, &outputs.to_reader);
            }
            self.reader.handle_timeout(self.now);
            if is_done(self) || self.now >= end {
                return Ok(self.now - start);
            }
            match self.reader.poll_output() {
                Some(Output::Send(_, bytes)) => {
                    let fits = |it: &Vec<u8>| bytes.starts_with(&it[..2]);
                    let forged = self
                        .forged
                        .take_if(|it| fits(it))
                        .or(self.always_forged.clone().filter(fits));
                    self.translator
                        .on_bytes(forged.as_ref().map_or(&bytes, |it| &it[2..]));
                    self.now += Duration::from_micros(100);
                }
                Some(Output::Close(_)) => {
                    self.client = self.reader.connect(self.now);
                    return Err(UfrError::NoAnswer);
                }
                Some(Output::Baud(_)) => {}
                None => {
                    let times = [
                        self.translator.poll_timeout(),
                        self.reader.poll_timeout(),
                        Some(end),
                    ];
                    self.now = times.into_iter().flatten().min().unwrap().max(self.now);
                }
            }
        }
    }

    fn idle(&mut self, time: Duration) -> Result<Duration, UfrError> {
        self.run(time, |_| false)
    }

    /// As a session would, it gives up at last on endless time extensions.
    fn command(&mut self, op: Op, data: &[u8]) -> Result<BulkReply, UfrError> {
        self.messages.clear();
        let (tag, data) = (Tag::default(), data.to_vec().into());
        self.translator
            .on_command(self.now, Command::Bulk(BulkCommand { op, tag, data }));
        let reply = |world: &Self| {
            world.messages.iter().find_map(|message| match message {
                Message::Bulk(reply) if reply.outcome.is_final() => Some(reply.clone()),
                _ => None,
            })
        };
        self.run(ms(20_000), |it| reply(it).is_some())?;
        reply(self).ok_or(UfrError::NoAnswer)
    }

    /// Lines of `APDU > RESPONSE`.
    #[track_caller]
    fn expect(&mut self, exchanges: &str) {
        for (apdu, response) in exchanges.lines().map(|line| line.split_once('>').unwrap()) {
            assert_eq!(
                self.command(Op::XfrBlock, &hex(apdu)).unwrap().data,
                hex(response),
                "{apdu}"
            );
        }
    }

    fn until_notice(&mut self) -> Duration {
        self.messages.clear();
        self.run(ms(10_000), |it| !it.messages.is_empty()).unwrap()
    }
}

#[test]
fn each_card_has_the_atr_of_the_manual() {
    let storage = |name| format!("3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 {name}");
    for (kind, atr) in [
        (Kind::Classic1k, storage("01 00000000 6A")),
        (Kind::Classic4k, storage("02 00000000 69")),
        (Kind::Ultralight, storage("03 00000000 68")),
        (Kind::Ntag215, storage("03 00000000 68")),
        (Kind::ClassicMini, storage("26 00000000 4D")),
        (Kind::UltralightC, storage("3A 00000000 51")),
        (Kind::UltralightEv1, storage("3D 00000000 56")),
        (Kind::Desfire, "3B 80 80 01 01".into()),
    ] {
        assert_eq!(
            World::with(kind).command(Op::IccPowerOn, &[]).unwrap().data,
            hex(&atr)
        );
    }
}

#[test]
fn get_data_and_load_keys_give_the_status_words_of_the_manual() {
    let mut world = World::with(Kind::Classic1k);
    world.expect(
        "FF CA 00 00 00 > 04A1B2C3 90 00
         FF CA 00 00 04 > 04A1B2C3 90 00
         FF CA 00 00 02 > 6C 04
         FF CA 00 00 06 > 04A1B2C3 0000 62 82
         FF CA 01 00 00 > 6A 81
         FF CA 02 00 00 > 6B 00
         FF CA 00 00 > 67 00
         FF 00 00 00 00 > 6A 81
         00 A4 04 00 00 > 68 00
         FF 82 80 00 06 010203040506 > 69 83
         FF 82 40 00 06 010203040506 > 69 85
         FF 82 01 00 06 010203040506 > 6B 00
         FF 82 00 20 06 010203040506 > 69 88
         FF 82 00 00 04 01020304 > 69 89
         FF 82 00 00 06 01020304 > 67 00
         FF 82 00 1F 06 010203040506 > 90 00",
    );
    assert_eq!(world.reader.stats().stored_keys, 0);
    world.expect("FF 82 20 1F 06 010203040506 > 90 00");
    assert_eq!(world.reader.stats().stored_keys, 1);
}

#[test]
fn a_classic_sector_is_open_only_after_its_authentication() {
    let (data, zeros) = ("00112233445566778899AABBCCDDEEFF", "00".repeat(16));
    let mut world = World::with(Kind::Classic1k);
    world.expect(&format!(
        "FF B0 00 04 10 > 69 82
         FF 82 00 00 06 010203040506 > 90 00
         FF 86 00 00 05 01 00 04 60 00 > 63 00
         FF 86 00 01 05 01 00 04 60 00 > 65 81
         FF 86 00 00 05 01 00 04 62 00 > 69 86
         FF 86 00 00 05 01 00 04 60 40 > 69 88
         FF 86 00 00 05 01 00 40 60 01 > 69 83
         FF 86 00 00 05 01 00 04 60 20 > 90 00
         FF D6 00 05 20 {data} {data} > 90 00
         FF B0 00 04 20 > {zeros} {data} 90 00
         FF B0 00 06 00 > {data} 000000000000 FF078069 FFFFFFFFFFFF 90 00
         FF B0 00 07 20 > 000000000000 FF078069 FFFFFFFFFFFF 62 82
         FF B0 00 04 04 > 6C 10
         FF B0 00 08 10 > 69 82
         FF B0 00 40 10 > 6A 82
         FF D6 00 04 04 01020304 > 67 00
         FF D6 00 07 20 {data} {data} > 69 82
         FF D6 00 07 10 010203040506 FF078169 FFFFFFFFFFFF > 69 86
         FF D6 00 07 10 010203040506 78778869 0A0B0C0D0E0F > 90 00
         FF 86 00 00 05 01 00 04 60 00 > 90 00
         FF D6 00 04 10 {data} > 65 81
         FF 82 20 00 06 0A0B0C0D0E0F > 90 00
         FF 86 00 00 05 01 00 04 61 00 > 90 00
         FF D6 00 04 10 {data} > 90 00"
    ));
    world.command(Op::IccPowerOn, &[]).unwrap();
    world.expect("FF B0 00 04 10 > 69 82");
}

#[test]
fn a_type_2_tag_is_used_by_the_page_and_is_never_sent_a_password() {
    for has_short_pages in [false, true] {
        let mut world = World::with(Kind::Ntag213);
        world.reader.quirks.set(Quirk::ShortPages, has_short_pages);
        world.expect(
            "FF 82 00 00 06 010203040506 > 90 00
             FF 86 00 00 05 01 00 04 61 00 > 69 83
             FF 86 00 00 05 01 00 04 61 21 > 69 83
             FF D6 00 06 04 0A0B0C0D > 90 00
             FF D6 00 05 04 01020304 > 90 00
             FF B0 00 05 08 > 01020304 0A0B0C0D 90 00
             FF B0 00 2C 08 > 00000000 62 82
             FF B0 00 2C 00 > 00000000 90 00
             FF B0 00 2D 04 > 6A 82
             FF D6 00 2D 04 01020304 > 6A 82
             FF D6 00 00 04 01020304 > 65 81",
        );
        assert_eq!(world.reader.stats().password_attempts, 0);
    }
}

#[test]
fn a_storage_card_that_is_swapped_between_two_polls_gets_nothing_meant_for_the_old_one() {
    for apdu in [
        "FF B0 00 04 10",
        "FF D6 00 04 10 01010101010101010101010101010101",
        "FF 86 00 00 05 01 00 04 61 00",
    ] {
        let mut world = World::with(Kind::Classic1k);
        world.expect("FF D6 00 07 10 FFFFFFFFFFFF 78778869 FFFFFFFFFFFF > 69 82\nFF 86 00 00 05 01 00 04 60 00 > 90 00");
        world.insert(Kind::Ntag213);
        world.sent.clear();
        let reply = world.command(Op::XfrBlock, &hex(apdu)).unwrap();
        assert_eq!(
            (reply.outcome, reply.card),
            (Outcome::Failed(SlotError::ICC_MUTE), CardStatus::Inactive)
        );
        assert!(
            world
                .sent
                .chunks(7)
                .all(|head| [0x2C, 0x3C].contains(&head[1]))
        );
    }
}

#[test]
fn it_polls_at_most_15_times_a_second_and_sees_a_tap_within_one_interval() {
    let mut world = World::unstarted();
    world.connect().unwrap();
    for offset in 0..70 {
        world.idle(ms(offset)).unwrap();
        world.insert(Kind::Ntag213);
        assert_within(world.until_notice(), 0, 71);
        world.reader.remove(world.now, 0);
        assert_within(world.until_notice(), 200, 271);
    }
    for mut world in [world, World::with(Kind::Classic1k), World::with(Kind::Echo)] {
        let before = world.reader.stats().checks;
        world.idle(ms(10_000)).unwrap();
        assert!((100..=150).contains(&(world.reader.stats().checks - before)));
    }
}

#[test]
fn a_smart_card_keeps_its_state_through_presence_checks_and_is_seen_to_leave() {
    let mut world = World::with(Kind::Type4);
    world.expect("00 A4 04 00 07 D2760000850101 00 > 90 00\n00 A4 00 0C 02 E103 > 90 00");
    world.idle(ms(5000)).unwrap();
    world.expect("00 B0 00 00 02 > 00 0F 90 00\nFF B0 00 00 02 > 69 81");
    assert_eq!(world.reader.stats().power_offs, 0);
    world.reader.remove(world.now, 0);
    assert_within(world.until_notice(), 0, 71);
}

#[test]
fn without_the_presence_check_a_smart_cards_removal_shows_at_its_next_apdu() {
    let mut world = World::unstarted();
    world.reader.quirks.set(Quirk::NoProbe, true);
    world.insert(Kind::Echo);
    world.connect().unwrap();
    world.command(Op::IccPowerOn, &[]).unwrap();
    world.idle(ms(1000)).unwrap();
    world.expect("80 00 00 00 01 > 01 90 00");
    world.insert(Kind::Echo);
    assert_eq!(
        world.command(Op::XfrBlock, &marked(1)).unwrap().card,
        CardStatus::Absent
    );
    assert_eq!(world.reader.take_journal().len(), 1);
}

#[test]
fn a_reply_beyond_254_bytes_is_an_error_that_says_so_and_costs_nothing_else() {
    let mut world = World::with(Kind::Echo);
    world.forged = Some(hex("DE 94  EC 05 CE 00 00 00 2E"));
    let reply = world.command(Op::XfrBlock, &marked(1)).unwrap();
    assert_eq!(
        (reply.outcome, reply.card),
        (Outcome::Failed(SlotError::TOO_LONG), CardStatus::Active)
    );
    assert!(SlotError::TOO_LONG.to_string().contains("254 bytes"));
    world.expect("80 00 00 00 01 > 01 90 00");
}

#[test]
fn a_cards_data_cannot_pass_for_a_reply_but_a_uid_sent_as_text_does_no_harm() {
    let good = "DE 94 ED 03 00 00 AB 90 00 97";
    for (bytes, expected) in [
        (format!("30 34 41 31 0D 0A {good} 30 34"), Ok(hex("90 00"))),
        (format!("5E 94 ED 0B 00 00 B3 {good}"), Err(UfrError::Noise)),
        (format!("DE 94 6D 0B 00 00 B3 {good}"), Err(UfrError::Noise)),
        (format!("{good} {good}"), Err(UfrError::Mismatch)),
        ("DE 16 ED 00 00 00 2C".into(), Err(UfrError::Mismatch)),
        ("03 55 55 BB".into(), Err(UfrError::Restarted)),
    ] {
        let mut world = World::with(Kind::Echo);
        world.forged = Some(hex(&format!("DE 94 {bytes}")));
        assert_eq!(
            world
                .command(Op::XfrBlock, &marked(1))
                .map(|it| it.data.to_vec()),
            expected
        );
    }
}

#[test]
fn silence_ends_the_link_after_the_reply_timeout_and_keep_alives_put_that_off() {
    let mut world = World::with(Kind::Echo);
    world.reader.inject(Fault::Endless);
    let start = world.now;
    world.command(Op::XfrBlock, &marked(1)).unwrap_err();
    assert_within(world.now - start, 20_000, 20_001);
    assert_eq!(world.messages.len(), 26, "a time extension every 750 ms");

    let mut world = World::with(Kind::Classic1k);
    world.reader.frozen = true;
    let start = world.now;
    assert_eq!(world.idle(ms(10_000)), Err(UfrError::NoAnswer));
    assert_within(world.now - start, 2500, 2570);
    assert_eq!(world.connect(), Err(UfrError::NoAnswer));
    assert_within(world.now - start, 4550, 4620);
}

#[test]
fn a_reader_that_still_awaits_an_extension_takes_no_command_for_it() {
    // Both a key and a short APDU are as long as a command.
    for (head, apdu) in [
        ("AC 12", "FF 82 20 00 06 010203040506"),
        ("AC 94", "80 00 00 00 01 01"),
    ] {
        let mut world = World::with(Kind::Echo);
        world.forged = Some(hex(head));
        assert_eq!(
            world.command(Op::XfrBlock, &hex(apdu)),
            Err(UfrError::NoAnswer)
        );
        world.connect().unwrap();
        assert_eq!(
            (world.reader.stats().stored_keys, world.reader.stats().apdus),
            (0, 0)
        );
    }
}

#[test]
fn an_apdu_that_broke_off_anywhere_is_not_completed_by_the_next_link() {
    // Zeros would give the right checksum after its fifth byte, and after its last two.
    let apdu = hex("80 D6 00 00 AF 11 22 33 00");
    for arrived in 0..=apdu.len() {
        let mut world = World::with(Kind::Echo);
        world.cut = Some(arrived);
        assert_eq!(world.command(Op::XfrBlock, &apdu), Err(UfrError::NoAnswer));
        world.connect().unwrap();
        assert_eq!(world.reader.stats().apdus, 0, "{arrived}");
    }
}

#[test]
fn after_a_stray_error_in_place_of_an_acknowledgement_no_command_passes_for_the_data() {
    for (head, apdu) in [
        ("AC 12", "FF 82 20 00 06 010203040506"),
        ("AC 94", "80 00 00 00 01 01"),
    ] {
        let mut world = World::with(Kind::Echo);
        world.forged = Some(hex(&format!("{head}  EC 08 CE 00 00 00 31")));
        assert_ne!(
            world.command(Op::XfrBlock, &hex(apdu)).unwrap().data,
            hex("90 00")
        );
        world.idle(ms(1000)).unwrap();
        assert_eq!(
            (world.reader.stats().stored_keys, world.reader.stats().apdus),
            (0, 0)
        );
    }
}

#[test]
fn a_storage_card_that_has_just_left_is_gone_though_the_reader_still_gives_its_uid() {
    for apdu in [
        "FF B0 00 04 00",
        "FF D6 00 04 04 01020304",
        "FF FE 01 08 01 60",
    ] {
        let mut world = World::with(Kind::Ntag216);
        world.reader.remove(world.now, 0);
        let reply = world.command(Op::XfrBlock, &hex(apdu)).unwrap();
        assert_eq!(
            (reply.outcome, reply.card),
            (Outcome::Failed(SlotError::ICC_MUTE), CardStatus::Absent)
        );
    }
}

#[test]
fn the_uid_that_lingers_after_a_quick_tap_is_no_second_tap() {
    for kind in [Kind::Echo, Kind::Ntag213] {
        let mut world = World::with(kind);
        world.reader.remove(world.now, 0);
        if kind == Kind::Ntag213 {
            world.command(Op::XfrBlock, &hex("FF B0 00 04 04")).unwrap();
        }
        world.idle(ms(1000)).unwrap();
        let notices = world
            .messages
            .iter()
            .filter(|it| matches!(it, Message::Notify(_)));
        assert_eq!(notices.count(), 1, "{kind:?}");
    }
}

#[test]
fn a_radio_error_does_not_end_a_read_and_a_long_read_asks_for_the_uid_only_twice() {
    let mut world = World::with(Kind::Ntag216);
    world.forged = Some(hex("DE 16  EC 03 CE 00 00 00 28"));
    let before = world.reader.stats().checks;
    assert_eq!(
        world
            .command(Op::XfrBlock, &hex("FF B0 00 04 00"))
            .unwrap()
            .data
            .len(),
        258
    );
    assert_eq!(world.reader.stats().checks - before, 2);
    world.always_forged = Some(hex("DE 16  EC 01 CE 00 00 00 2A"));
    world.expect("FF B0 00 04 00 > 62 81");
}

#[test]
fn key_b_does_not_reach_a_tag_while_the_reader_still_gives_the_classics_uid() {
    let mut world = World::with(Kind::Classic1k);
    world.always_forged = Some(hex("DE 2C  DE 2C ED 0B 08 04 1F  04A1B2C3 000000000000 DB"));
    world.idle(ms(100)).unwrap();
    world.insert(Kind::Ntag213);
    let reply = world
        .command(Op::XfrBlock, &hex("FF 86 00 00 05 01 00 04 61 00"))
        .unwrap();
    assert_eq!(
        (reply.card, world.reader.stats().password_attempts),
        (CardStatus::Absent, 0)
    );
}

#[test]
fn a_reader_that_tells_nothing_of_an_activated_card_neither_loses_it_nor_hides_a_swap() {
    let mut world = World::unstarted();
    world.reader.quirks.set(Quirk::NoProbe, true);
    world.insert(Kind::Echo);
    world.connect().unwrap();
    world.always_forged = Some(hex("DE 2C  EC 08 CE 00 00 00 31"));
    world.command(Op::IccPowerOn, &[]).unwrap();
    world.idle(ms(1000)).unwrap();
    world.expect("80 00 00 00 01 > 01 90 00");

    world.always_forged = None;
    world.insert(Kind::Echo);
    let before = world.reader.stats().power_ons;
    assert_eq!(
        world.command(Op::IccPowerOn, &[]).unwrap().card,
        CardStatus::Absent
    );
    assert_eq!(world.reader.stats().power_ons, before);
}

#[test]
fn a_volatile_key_outlasts_the_link() {
    let mut world = World::with(Kind::Classic1k);
    world.expect("FF 82 00 00 06 010203040506 > 90 00");
    world.connect().unwrap();
    world.command(Op::IccPowerOn, &[]).unwrap();
    // The stored key of that number would fit.
    world.expect("FF 86 00 00 05 01 00 04 60 00 > 63 00\nFF 86 00 00 05 01 00 04 60 20 > 90 00");
}

#[test]
fn a_write_whose_answer_is_lost_is_not_made_again() {
    let mut world = World::with(Kind::Ntag213);
    world.reader.inject(Fault::NoReply);
    world
        .command(Op::XfrBlock, &hex("FF D6 00 05 04 01020304"))
        .unwrap_err();
    world.connect().unwrap();
    assert_eq!(
        world
            .sent
            .windows(3)
            .filter(|it| *it == [0x55, 0x17, 0xAA])
            .count(),
        1
    );
}

#[test]
fn a_search_sends_nothing_that_begins_or_ends_a_springcard_frame() {
    let mut world = World::unstarted();
    world.reader.frozen = true;
    world.connect().unwrap_err();
    assert!(!world.sent.is_empty() && !world.sent.iter().any(|byte| b"\xCD^\r\n".contains(byte)));
}

#[test]
fn through_random_faults_no_apdu_runs_twice_or_on_another_card_and_no_reply_goes_astray() {
    let faults = Fault::value_variants()
        .iter()
        .filter(|it| it.can_occur_with(Protocol::Ufr) && !it.needs_a_key());
    let (faults, mut random) = (
        Vec::from_iter(faults.copied()),
        fastrand::Rng::with_seed(15),
    );
    let (mut world, mut executed, mut answered) = (World::with(Kind::Echo), HashSet::new(), 0);
    let mut uid = world.reader.uid(0).unwrap().to_vec();
    for mark in 0..20_000 {
        match random.usize(..20) {
            0 | 1 => world.reader.inject(faults[random.usize(..faults.len())]),
            2 => world.insert(Kind::Echo),
            _ => {}
        }
        let result = world
            .idle(ms(random.u64(..100)))
            .and_then(|_| world.command(Op::XfrBlock, &marked(mark)));
        for done in world.reader.take_journal() {
            assert!(done.uid == uid && done.apdu == marked(mark) && executed.insert(done.apdu));
        }
        let mut is_up = result.is_ok();
        if let Some(reply) = result.ok().filter(|it| it.outcome == Outcome::Done) {
            assert_eq!(reply.data, echo_of(mark));
            answered += 1;
            continue;
        }
        // At once, too, so that late replies meet the new link.
        let give_up = world.now + ms(15_000);
        loop {
            assert!(world.now < give_up, "it did not come back");
            if world.reader.uid(0).is_none() {
                world.insert(Kind::Echo);
            }
            let waited = if is_up {
                world.idle(ms(100)).map(drop)
            } else {
                world.connect()
            };
            match waited.and_then(|()| world.command(Op::IccPowerOn, &[])) {
                Ok(reply) if reply.outcome == Outcome::Done => break,
                result => is_up = result.is_ok(),
            }
        }
        uid = world.reader.uid(0).unwrap().to_vec();
    }
    assert!(answered > 15_000, "{answered}");
}
