//! `add` and `remove`, up to a card read through pcscd.

use std::process::Stdio;

use ccid_bridge::config::Config;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    an_added_coupler_is_recorded_as_found_and_reads_cards
    a_coupler_that_is_off_can_be_added_and_works_once_it_is_on
    removing_undoes_adding
    a_refused_reader_changes_nothing
    a_coupler_in_service_is_not_probed_unless_forced
    every_reader_gets_the_daemon_where_there_is_systemd
    any_key_can_be_set_from_the_command_line
    a_user_who_may_not_write_the_configuration_is_told_so_first
    another_configuration_file_leaves_the_machines_readers_alone
    readers_added_at_the_same_time_are_all_kept
    a_usb_port_is_recorded_under_its_stable_name_unless_told_not_to
    adapters_that_share_a_serial_number_are_recorded_by_their_socket
}

fn config() -> Config {
    Config::load(CONFIG.as_ref()).unwrap()
}

fn an_added_coupler_is_recorded_as_found_and_reads_cards() {
    let desk = Setup::in_pcscd(Link::ascii()).coupler_with("port", |options| {
        options.baud = Some(115_200);
        options.profile.identity.capabilities.slots = 2;
    });
    let gate = network("gate");
    let add = format!("add desk {} --label", desk.device);
    bridge_with(&add, &["Front desk"])
        .exits(0)
        .prints("2 slots, ascii framing, 115200 bit/s");
    bridge(&format!("add gate {}", gate.device))
        .exits(0)
        .says("restart pcscd");
    let tables = format!(
        "\n\n[reader.desk]\ndevice = \"{}\"\nlabel = \"Front desk\"\nbaud = 115200\nframing = \"ascii\"\nslots = 2\n\
         \n[reader.gate]\ndevice = \"{}\"\nframing = \"tcp\"\nslots = 1\nserial_number = \"0123ABCD\"\n",
        desk.device, gate.device
    );
    assert!(read(CONFIG).ends_with(&tables), "{}", read(CONFIG));
    let _pcscd = start_pcscd();
    assert_eq!(
        reader_names(),
        ["Front desk 00 00", "Front desk 00 01", "gate 01 00"]
    );
    assert_reads_a_card(&desk, "Front desk");
    assert_reads_a_card(&gate, "gate");
}

fn a_coupler_that_is_off_can_be_added_and_works_once_it_is_on() {
    let desk = serial("port");
    desk.order("unplug");
    let add = format!("add desk {}", desk.device);
    bridge(&add)
        .exits(1)
        .says("is the adapter plugged in?")
        .says("use --offline");
    assert!(!exists(CONFIG));
    bridge(&format!("{add} --offline"))
        .exits(0)
        .says("only one slot is listed");
    let _pcscd = start_pcscd();
    desk.order("on");
    assert_reads_a_card(&desk, "desk");
}

fn removing_undoes_adding() {
    bridge("add one /dev/ttyOne --offline").exits(0);
    let before = (read(CONFIG), read(READER_CONF));
    bridge("add two.b /dev/ttyTwo --offline").exits(0);
    bridge("remove two")
        .exits(1)
        .says("there is no reader two, only one, two.b");
    bridge("remove two.b").exits(0);
    assert_eq!((read(CONFIG), read(READER_CONF)), before);
    bridge("remove one").exits(0);
    assert_eq!(read(CONFIG), include_str!("../../config/config.toml"));
    assert!(!exists(READER_CONF));
}

fn a_refused_reader_changes_nothing() {
    let desk = serial("port");
    bridge(&format!("add desk {}", desk.device)).exits(0);
    let before = (read(CONFIG), read(READER_CONF));
    let pty = std::fs::canonicalize(&desk.device).unwrap();
    bridge(&format!("add again {}", pty.display()))
        .exits(1)
        .says("reader desk already uses");
    for (line, code, message) in [
        ("add desk /dev/ttyTwo", 1, "there is a reader desk already"),
        ("add a/b /dev/ttyTwo", 2, "other text belongs in label"),
        ("add two tcp://localhost:0", 2, "from 1 to 65535"),
        ("add two /dev/ttyTwo --slots 17", 2, "1..=16"),
        (
            "add two /dev/ttyTwo --set rs485=true",
            1,
            "set duplex = \"half\"",
        ),
        (
            "add two /dev/ttyTwo --baud 9600 --set baud=1200",
            1,
            "duplicate key",
        ),
        (
            "add two ble://00:11:22:33:44:55 --no-daemon",
            1,
            "only the daemon speaks Bluetooth",
        ),
    ] {
        bridge(&format!("{line} --offline"))
            .exits(code)
            .says(message);
    }
    assert_eq!((read(CONFIG), read(READER_CONF)), before);

    let broken = before.0 + "bad = 1\n";
    write(CONFIG, &broken);
    bridge("add two /dev/ttyTwo --offline")
        .exits(1)
        .says("unknown key \"bad\"");
    assert_eq!((read(CONFIG), read(READER_CONF)), (broken, before.1));
}

fn a_coupler_in_service_is_not_probed_unless_forced() {
    let desk = serial("port");
    let _minicom = hold(&desk.device, "minicom");
    bridge(&format!("add desk {}", desk.device))
        .exits(1)
        .says("held by minicom");
    bridge(&format!("add desk {} --force", desk.device))
        .exits(0)
        .prints("found SpringCard");
}

fn every_reader_gets_the_daemon_where_there_is_systemd() {
    let add = |line: &str| bridge(&format!("add {line} --offline --no-apply")).exits(0);
    add("a /dev/ttyA");
    add("b /dev/ttyB --daemon");
    add("c ble://00:11:22:33:44:55");
    shell("mkdir -p /run/systemd/system");
    add("d /dev/ttyD");
    add("e /dev/ttyE --no-daemon");
    add("f tcp://localhost");
    let readers = config().readers.into_iter().filter(|reader| reader.daemon);
    assert_eq!(
        Vec::from_iter(readers.map(|reader| reader.name)),
        ["b", "c", "d", "f"]
    );
    assert!(!exists(READER_CONF));
}

fn a_user_who_may_not_write_the_configuration_is_told_so_first() {
    write(CONFIG, "");
    set_mode("/etc/ccid-bridge", 0o555);
    let ran = Ran::of(powerless(PROGRAM).args(["add", "desk", "/dev/ttyNone"]));
    ran.exits(1)
        .says("cannot write /etc/ccid-bridge/config.toml: Permission denied");
}

fn any_key_can_be_set_from_the_command_line() {
    let keys =
        "--duplex half --set rs485=true --set serial_number=00123456 --set poll-interval-ms=20";
    bridge(&format!("add barrier /dev/ttyOne --offline {keys}")).exits(0);
    let wanted =
        "rs485 = true\nserial_number = \"00123456\"\npoll_interval_ms = 20\nduplex = \"half\"\n";
    assert!(read(CONFIG).ends_with(wanted), "{}", read(CONFIG));
}

fn another_configuration_file_leaves_the_machines_readers_alone() {
    bridge("add desk /dev/ttyOne --offline").exits(0);
    let (before, other) = (read(READER_CONF), folder().join("other.toml"));
    let other = other.display();
    bridge(&format!("--config {other} add two /dev/ttyTwo --offline"))
        .exits(0)
        .says("CCID_BRIDGE_CONFIG");
    assert_eq!(read(READER_CONF), before);
    bridge(&format!("--config {other} apply"))
        .exits(0)
        .says("CCID_BRIDGE_CONFIG");
    assert!(read(READER_CONF).contains("ccid-bridge:two\n"));
}

fn readers_added_at_the_same_time_are_all_kept() {
    let start = |n| {
        let mut add = program(&[
            "add",
            &format!("r{n}"),
            &format!("/dev/tty-{n}"),
            "--offline",
        ]);
        add.stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap()
    };
    for mut add in Vec::from_iter((0..12).map(start)) {
        assert!(add.wait().unwrap().success());
    }
    assert_eq!(config().readers.len(), 12);
    assert_eq!(read(READER_CONF).matches("DEVICENAME").count(), 12);
}

/// A /dev and a /sys of its own, with two USB adapters as the kernel and udev show them.
/// Other devices stand in for the ports.
fn with_adapters(serial_numbers: [&str; 2]) {
    shell(
        "dev=/run/dev; mkdir -p $dev/serial/by-id $dev/serial/by-path
         for pair in null:null zero:ttyUSB0 full:ttyUSB1; do
             touch $dev/${pair#*:}; mount --bind /dev/${pair%:*} $dev/${pair#*:}
         done
         mount --rbind $dev /dev; mount -t tmpfs sys /sys; mkdir -p /sys/dev/char /sys/bus/usb/devices",
    );
    for (n, (serial, device)) in serial_numbers.iter().zip(["1:5", "1:7"]).enumerate() {
        shell(&format!(
            "usb=/sys/devices/1-{n}; mkdir -p $usb/1.0/ttyUSB{n}
             echo 0403 >$usb/idVendor; echo 6001 >$usb/idProduct; [ -z '{serial}' ] || echo {serial} >$usb/serial
             ln -s $usb /sys/bus/usb/devices; ln -s $usb/1.0/ttyUSB{n} /sys/dev/char/{device}
             ln -sf ../../ttyUSB{n} /dev/serial/by-id/usb-FTDI_{serial}-port0
             ln -s ../../ttyUSB{n} /dev/serial/by-path/pci-usbv2-0:{n}-port0
             ln -s ../../ttyUSB{n} /dev/serial/by-path/pci-usb-0:{n}-port0"
        ));
    }
}

#[track_caller]
fn assert_records(arguments: &str, device: &str) -> Ran {
    write(CONFIG, "");
    let ran = bridge(&format!("add desk --offline {arguments}")).exits(0);
    assert_eq!(config().readers[0].device.to_string(), device);
    ran
}

fn a_usb_port_is_recorded_under_its_stable_name_unless_told_not_to() {
    with_adapters(["A1", ""]);
    let by_id = "/dev/serial/by-id/usb-FTDI_A1-port0";
    assert_records("/dev/ttyUSB0", by_id).prints(&format!("recorded /dev/ttyUSB0 as {by_id}"));
    assert_records("/dev/ttyUSB0 --keep-name", "/dev/ttyUSB0");
    let by_path = "/dev/serial/by-path/pci-usb-0:0-port0";
    assert_records(by_path, by_path);
    assert_records("/dev/ttyUSB1", "/dev/serial/by-path/pci-usb-0:1-port0")
        .prints("no serial number");
    assert_records("/dev/ttyUSB2", "/dev/ttyUSB2");
    for (option, device) in [("", by_id), ("--keep-name", "/dev/ttyUSB0")] {
        bridge(&format!("set desk device=/dev/ttyUSB0 {option}")).exits(0);
        assert_eq!(config().readers[0].device.to_string(), device);
    }
}

fn adapters_that_share_a_serial_number_are_recorded_by_their_socket() {
    with_adapters(["A1", "A1"]);
    for n in 0..2 {
        let by_path = format!("/dev/serial/by-path/pci-usb-0:{n}-port0");
        assert_records(&format!("/dev/ttyUSB{n}"), &by_path).prints("the same serial number");
    }
    let by_id = "/dev/serial/by-id/usb-FTDI_A1-port0";
    assert_records(by_id, "/dev/serial/by-path/pci-usb-0:1-port0");
    assert_records(&format!("{by_id} --keep-name"), by_id).says("may lead to the wrong coupler");
}
