//! Readers with a key, and `escapes`.

use std::os::unix::fs::FileExt;

use ccid_bridge::reader::LinkState;
use nix::sys::signal::Signal;
use pcsc::Error;
use procfs::process::{MMPermissions, Process};

use crate::common::*;

cases! {
    a_forged_reply_reaches_no_one_and_the_link_comes_back: sealed_binary sealed_tcp;
    a_wrong_key_is_tried_once_and_leaves_an_empty_slot: sealed_binary sealed_tcp;
    no_restart_tries_a_refused_key_again: sealed_tcp;
    restarts_do_not_renew_the_tries_for_a_silent_refusal: sealed_tcp;
    a_damaged_note_of_a_pause_counts_as_a_pause: sealed_tcp;
    a_coupler_without_a_key_gets_no_card_command: sealed_tcp;
    a_key_file_that_is_mended_is_taken_up: sealed_tcp;
    an_applications_authentication_does_not_break_the_channel: sealed_tcp;
    no_key_shows_in_a_log_a_trace_or_a_status: sealed_tcp;
    escapes_decides_what_reaches_the_coupler: binary tcp;
    a_gate_lights_its_lamp_under_safe: sealed_tcp;
    a_moved_class_is_filtered_too: sealed_tcp;
    no_copy_of_the_key_stays_in_memory: sealed_tcp;
}

#[track_caller]
fn await_error(rig: &Rig, text: &str) {
    eventually(text, || {
        rig.status("reader")
            .last_error
            .is_some_and(|error| error.to_string().contains(text))
    });
}

fn a_forged_reply_reaches_no_one_and_the_link_comes_back(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    for (round, fault) in (1..).zip(["clear", "altered", "replayed", "reordered"]) {
        let (card, events) = (client.connect(), client.events());
        card.assert_echoes(1);
        coupler.order(&format!("fault {fault}"));
        card.send(&marked(2)).unwrap_err();
        await_error(
            &rig,
            if fault == "clear" {
                "in the clear"
            } else {
                "altered, replayed or out of order"
            },
        );
        client.await_card_after(events + 2);
        assert_eq!(
            (coupler.stats().authentications, coupler.journal().len()),
            (round + 1, 2)
        );
    }
    assert_eq!(
        (coupler.stats().clear_commands, rig.status("reader").sealed),
        (0, true)
    );
}

fn a_wrong_key_is_tried_once_and_leaves_an_empty_slot(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    write_public("test.key", OTHER_KEY);
    let mut rig = Rig::start(&coupler.table());
    await_error(
        &rig,
        "the coupler refuses the key (the next try is after 10 min, or a reload)",
    );
    rig.client("reader", 0).await_empty();
    assert_eq!(
        (rig.status("reader").link, coupler.stats().refused_keys),
        (LinkState::Down, 1)
    );
    match setup.mode {
        Mode::InDaemon => rig.daemon().signal(Signal::SIGHUP),
        Mode::InPcscd => {
            std::fs::remove_file(await_note()).unwrap();
            rig.start_pcscd();
        }
    }
    eventually("it is tried again", || coupler.stats().refused_keys > 1);
    // Nobody has to tell the owner of a new key.
    write_public("test.key", KEY);
    rig.client("reader", 0).await_card();
    assert_eq!(
        (coupler.stats().refused_keys, coupler.stats().clear_commands),
        (2, 0)
    );
}

/// The files in which either owner has noted failed attempts.
fn notes() -> Vec<std::path::PathBuf> {
    let folders = ["pcscd", "state"].map(|name| std::fs::read_dir(folder().join(name)));
    let files = folders.into_iter().flatten().flatten();
    let paths = files.map(|file| file.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|end| end == "pause"))
        .collect()
}

fn await_note() -> std::path::PathBuf {
    eventually("the owner has made a note", || !notes().is_empty());
    notes().remove(0)
}

/// Kills the owner and starts it again. The daemon also loses its runtime_dir, as in a reboot.
fn crash(rig: &mut Rig) {
    if rig.daemon.take().is_some() {
        std::fs::remove_dir_all(&rig.config.runtime_dir).unwrap();
        rig.start_daemon();
    } else {
        rig.start_pcscd();
    }
}

fn no_restart_tries_a_refused_key_again(setup: Setup) {
    let coupler = setup.coupler("reader");
    write_public("test.key", OTHER_KEY);
    let mut rig = Rig::start(&coupler.table());
    await_note();
    for _ in 0..4 {
        crash(&mut rig);
        await_error(&rig, "the coupler refuses the key");
    }
    assert_eq!(coupler.stats().connections, 1);

    // A key that works leaves nothing behind.
    write_public("test.key", KEY);
    crash(&mut rig);
    eventually("it is up", || rig.status("reader").link == LinkState::Up);
    assert_eq!((coupler.stats().refused_keys, notes()), (1, vec![]));
}

fn restarts_do_not_renew_the_tries_for_a_silent_refusal(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("impostor on");
    let mut rig = Rig::start(&coupler.table());
    await_note();
    crash(&mut rig);
    await_error(&rig, "the next try is after 10 min");
    assert_eq!(coupler.stats().connections, 2);
}

fn a_damaged_note_of_a_pause_counts_as_a_pause(setup: Setup) {
    let coupler = setup.coupler("reader");
    write_public("test.key", OTHER_KEY);
    let mut rig = Rig::start(&coupler.table());
    std::fs::write(await_note(), "").unwrap();
    crash(&mut rig);
    await_error(&rig, "the next try is after 10 min");
    assert_eq!(coupler.stats().connections, 1);
}

fn a_coupler_without_a_key_gets_no_card_command(setup: Setup) {
    let (coupler, rig, client) = setup.with_card();
    coupler.order("key");
    let before = coupler.stats();
    await_error(&rig, "the coupler will not authenticate");
    client.await_empty();
    assert_eq!(
        client.connect_direct().escape(1, &hex("58 20 01")),
        Err(Error::NotTransacted)
    );
    assert_eq!(
        (coupler.stats().power_ons, coupler.stats().checks),
        (before.power_ons, before.checks)
    );
}

fn a_key_file_that_is_mended_is_taken_up(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    write_public("test.key", &KEY[1..]);
    let rig = Rig::start(&coupler.table());
    await_error(
        &rig,
        "test.key: it has 31 hexadecimal digits, and a key has 32",
    );
    assert_eq!(coupler.stats().connections, 0);
    // As Notepad saves it. The last letter of the comment holds the byte of a CR.
    let file = format!("\u{feff}# klíč\r\n{}\r\n", KEY.to_lowercase());
    let units = file.encode_utf16().flat_map(u16::to_le_bytes);
    write_public("test.key", Vec::from_iter(units));
    rig.client("reader", 0).await_card();
}

fn an_applications_authentication_does_not_break_the_channel(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let card = client.connect();
    assert_eq!(
        card.escape(1, &hex("00 0A 01 00")),
        Err(Error::UnsupportedFeature)
    );
    card.send(&hex("FF F0 00 0A 02 01 00")).unwrap_err();
    card.assert_echoes(1);
    assert_eq!(
        (coupler.stats().authentications, coupler.journal().len()),
        (1, 1)
    );
}

fn no_key_shows_in_a_log_a_trace_or_a_status(setup: Setup) {
    let (coupler, open) = (
        setup.coupler("reader"),
        Setup {
            link: Link::tcp(),
            ..setup
        }
        .coupler("open"),
    );
    coupler.order("insert");
    let mut rig = Rig::prepare(&format!(
        "log = 'debug,apdu'\n{}{}escapes = 'all'",
        coupler.table(),
        open.table()
    ));
    rig.pcscd_arguments.push("--info".into());
    rig.start_all();
    let client = rig.client("reader", 0);
    client.await_card();
    let show = nix::unistd::geteuid()
        .is_root()
        .then_some(["--show", "apdu,escape"]);
    let viewers = ["reader", "open"].map(|name| {
        let viewer = Background::spawn(
            name,
            Background::command(PROGRAM)
                .args(["trace", name])
                .args(show.iter().flatten()),
        );
        eventually("it traces", || viewer.log().contains("tracing"));
        viewer
    });
    let events = client.events();
    coupler.order("fault altered");
    client.connect().send(&marked(1)).unwrap_err();
    client.await_card_after(events + 2);
    let change_key = hex(&format!("00 0C 01 00 {KEY}"));
    rig.client("open", 0)
        .connect_direct()
        .escape(1, &change_key)
        .unwrap();
    for (viewer, text) in viewers
        .iter()
        .zip(["a sealed reply that does not open", ": (20 bytes)"])
    {
        eventually(text, || viewer.log().contains(text));
    }
    rig.await_log("it holds one of the coupler's keys");
    let status = [
        "status reader",
        "status",
        "status --json",
        "status --prometheus",
        "doctor",
    ]
    .map(|line| {
        let output = program(&Vec::from_iter(line.split(' '))).output().unwrap();
        text(&[output.stdout, output.stderr].concat())
    });
    assert!(status[0].contains("sealed      with the user key"));
    let logs = [
        rig.log(),
        rig.pcscd().log(),
        viewers[0].log(),
        viewers[1].log(),
    ];
    for shown in logs.into_iter().chain(status) {
        assert!(
            !shown.replace(' ', "").to_uppercase().contains(&KEY[..8]),
            "{shown}"
        );
    }
}

fn escapes_decides_what_reaches_the_coupler(setup: Setup) {
    for (policy, identity, write) in [
        ("all", true, true),
        ("safe", true, false),
        ("none", false, false),
    ] {
        let coupler = setup.coupler("reader");
        coupler.order("insert");
        let rig = Rig::start(&format!("{}escapes = '{policy}'\n", coupler.table()));
        let client = rig.client("reader", 0);
        client.await_card();
        let card = client.connect();
        for (escape, apdu, passes) in [
            ("58 20 01", "FF F0 00 00 02 20 01", identity),
            ("58 0D 8F 41", "FF F0 00 00 03 0D 8F 41", write),
        ] {
            assert_eq!(
                card.escape(1, &hex(escape)).err(),
                (!passes).then_some(Error::UnsupportedFeature)
            );
            assert_eq!(card.send(&hex(apdu)).is_ok(), passes);
            assert_eq!(coupler.journal().len(), usize::from(passes));
        }
        card.assert_echoes(1);
        assert_eq!(
            coupler.with(|coupler, _| coupler.panel().registers.len()),
            usize::from(write)
        );
    }
}

fn a_gate_lights_its_lamp_under_safe(setup: Setup) {
    let coupler = setup.coupler("reader");
    coupler.order("insert");
    let rig = Rig::start(&format!("{}escapes = 'safe'\n", coupler.table()));
    let client = rig.client("reader", 0);
    client.await_card();
    let card = client.connect();
    let panel = || coupler.with(|coupler, _| coupler.panel().clone());
    assert_eq!(card.escape(1, &hex("58 90 60")), Ok(hex("00")));
    assert_eq!(panel().sequence, Some(0x60));
    assert_eq!(card.send(&hex("FF F0 58 90 01 61")), Ok(hex("90 00")));
    assert_eq!(panel().sequence, Some(0x61));
    for colour in ["04", "00 FF 00", "FF 00 00 01 F4"] {
        let escape = hex(&format!("58 91 {colour}"));
        assert_eq!(card.escape(1, &escape), Ok(hex("00")));
        assert_eq!(panel().colour, hex(colour));
    }
    coupler.journal();
    for apdu in ["FF FB DE AD", "FF FB 10 02 02 FF FF"] {
        assert_eq!(card.send(&hex(apdu)), Err(Error::NotTransacted));
    }
    assert_eq!(coupler.journal().len(), 0);
    rig.await_log("forbids this command");
}

fn a_moved_class_is_filtered_too(setup: Setup) {
    for (policy, may_write) in [("all", true), ("safe", false)] {
        let coupler = setup.coupler("reader");
        coupler.with(|coupler, _| {
            coupler.panel().registers.insert(0x02BF, vec![0xFE]);
            coupler.restart(false);
        });
        coupler.order("insert");
        let rig = Rig::start(&format!("{}escapes = '{policy}'\n", coupler.table()));
        let client = rig.client("reader", 0);
        client.await_card();
        let card = client.connect();
        let authenticate = hex("FE F0 00 0A 02 01 00");
        assert_eq!(card.send(&authenticate), Err(Error::NotTransacted));
        assert_eq!(coupler.journal().len(), 0);
        assert_eq!(card.send(&hex("FE F0 58 90 01 60")), Ok(hex("90 00")));
        let write = card.send(&hex("FE F0 58 82 03 02 30 01"));
        let panel = coupler.with(|coupler, _| coupler.panel().clone());
        assert_eq!(
            (panel.sequence, write.is_ok(), panel.register_writes.len()),
            (Some(0x60), may_write, usize::from(may_write))
        );
    }
}

/// How often each of these stands in the memory that a process can write to.
fn copies_in(pid: u32, patterns: &[Vec<u8>]) -> Vec<usize> {
    let process = Process::new(pid.cast_signed()).unwrap();
    let memory = process.mem().unwrap();
    let mut counts = vec![0; patterns.len()];
    let mut page = [0; 4096];
    for map in process.maps().unwrap() {
        if !map.perms.contains(MMPermissions::WRITE) {
            continue;
        }
        // Without the empty pages, which are most of every stack. A mapping may go meanwhile.
        let mut used = Vec::new();
        for at in (map.address.0..map.address.1).step_by(page.len()) {
            if memory.read_exact_at(&mut page, at).is_ok() && page != [0; 4096] {
                used.extend_from_slice(&page);
            }
        }
        for (count, pattern) in counts.iter_mut().zip(patterns) {
            let windows = used.windows(pattern.len());
            *count += windows.filter(|it| it == pattern).count();
        }
    }
    counts
}

fn no_copy_of_the_key_stays_in_memory(setup: Setup) {
    // The key, its text, and its first and last round keys (FIPS 197 A.1), which give it away too.
    let secrets = [
        hex(KEY),
        KEY.into(),
        hex("A0FAFE1788542CB123A339392A6C7605"),
        hex("D014F9A8C9EE2589E13F0CC8B6630CA6"),
    ];
    let (coupler, mut rig, client) = setup.with_card();
    client.connect().assert_echoes(1);
    let pid = match setup.mode {
        Mode::InDaemon => rig.daemon().pid(),
        Mode::InPcscd => rig.pcscd().pid(),
    };
    assert_ne!(copies_in(pid, &["test.key".into()]), [0]);
    assert_eq!(copies_in(pid, &secrets), [0; 4]);

    let other = write_public("other.key", OTHER_KEY);
    coupler.order(&format!("key {}", other.display()));
    await_error(&rig, "the coupler refuses the key");
    // During the pause the file is read now and then, to see whether it has changed.
    eventually("no copy is left", || copies_in(pid, &secrets) == [0; 4]);
}
