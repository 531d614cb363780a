//! Other people's programs, unmodified, on both sides of the bridge.

use std::net::TcpListener;
use std::process::Command;

use ccid_bridge::sim::vpcd;

use crate::common::*;

cases! {
    opensc_tool_reads_the_atr_and_sends_an_apdu: binary ascii tcp;
    pcsc_scan_sees_a_card_come_and_go: binary_half tcp;
    pyscard_sends_apdus_and_escapes: binary tcp;
    opensc_tool_talks_to_the_vicc_card: binary tcp ufr;
    a_serial_coupler_works_behind_ser2net: binary binary_half ascii ufr;
    ser2net_in_telnet_mode_is_named_as_the_cause: binary;
}

/// Debian's modules are for Debian's interpreter, whichever comes first on the path.
const PYTHON: &str = "/usr/bin/python3";

fn opensc_tool(arguments: &[&str]) -> String {
    run(Command::new("opensc-tool")
        .args(["--reader", "0", "--card-driver", "default"])
        .args(arguments))
}

fn opensc_tool_reads_the_atr_and_sends_an_apdu(setup: Setup) {
    let (_coupler, _rig, _) = setup.with_card();
    assert_eq!(hex(&opensc_tool(&["--atr"])), hex(ECHO_ATR));
    let output = opensc_tool(&["--send-apdu", "FF:CA:00:00:00"]);
    assert!(
        output.contains("(SW1=0x90, SW2=0x00):\n04 A1 B2 C3"),
        "{output}"
    );
}

fn pcsc_scan_sees_a_card_come_and_go(setup: Setup) {
    let coupler = setup.coupler("reader");
    let _rig = Rig::start(&coupler.table());
    // Without -n it would look the ATR up on the web.
    let scan = Background::spawn(
        "scan",
        Background::command("stdbuf").args(["-oL", "pcsc_scan", "-n"]),
    );
    eventually("it shows an empty reader", || {
        scan.log().contains("Card removed")
    });
    coupler.order("insert");
    eventually("it shows the ATR", || scan.log().contains(ECHO_ATR));
    coupler.order("remove");
    eventually("it shows the removal", || {
        scan.log().matches("Card removed").count() == 2
    });
}

fn pyscard_sends_apdus_and_escapes(setup: Setup) {
    let (_coupler, _rig, _) = setup.with_card();
    let script = "
from smartcard.System import readers
from smartcard.scard import SCARD_ATTR_DEVICE_FRIENDLY_NAME_A
from smartcard.pcsc import PCSCPart10 as part10
card = readers()[0].createConnection()
card.connect()
features = part10.getFeatureRequest(card)
escape = part10.hasFeature(features, part10.FEATURE_CCID_ESC_COMMAND)
print(card.transmit([0xFF, 0xCA, 0, 0, 0]), bytes(card.control(escape, [0x58, 0x20, 1])))
print(part10.getTlvProperties(card)['PCSCv2_PART10_PROPERTY_wIdVendor'])
print(bytes(card.getAttrib(SCARD_ATTR_DEVICE_FRIENDLY_NAME_A)))";
    let output = run(Command::new(PYTHON).args(["-c", script]));
    assert_eq!(
        output,
        "([4, 161, 178, 195], 144, 0) b'\\x00SpringCard'\n7220\nb'reader 00 00\\x00'\n"
    );
}

fn opensc_tool_talks_to_the_vicc_card(setup: Setup) {
    let coupler = std::sync::Arc::new(setup.coupler("reader"));
    let rig = Rig::start(&coupler.table());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    let holder = coupler.clone();
    std::thread::spawn(move || vpcd::serve(&listener, &holder, 0));

    // Debian 12 installs vicc off the module path, and its cryptography under another name.
    std::os::unix::fs::symlink(
        "/usr/lib/python3/dist-packages/Cryptodome",
        folder().join("Crypto"),
    )
    .unwrap();
    let modules = format!(
        "{}:/usr/lib/python3/site-packages/virtualsmartcard",
        folder().display()
    );
    let mut command = Background::command(PYTHON);
    command.args([
        "/usr/bin/vicc",
        "--type",
        "iso7816",
        "--hostname",
        "127.0.0.1",
        "--port",
        &port,
    ]);
    let vicc = Background::spawn("vicc", command.env("PYTHONPATH", modules));

    let client = rig.client("reader", 0);
    assert_eq!(client.await_card()[0], 0x3B);
    // SELECT the master file, then a file that is not there, then GET CHALLENGE.
    let output = opensc_tool(&[
        "-s",
        "00A4000C023F00",
        "-s",
        "00A4000C021234",
        "-s",
        "0084000008",
    ]);
    let answers: Vec<&str> = output
        .lines()
        .filter(|line| line.starts_with("Received"))
        .collect();
    assert_eq!(
        answers,
        [
            "Received (SW1=0x90, SW2=0x00)",
            "Received (SW1=0x6A, SW2=0x82)",
            "Received (SW1=0x90, SW2=0x00):"
        ]
    );
    drop(vicc);
    client.await_empty();
}

fn a_serial_coupler_works_behind_ser2net(setup: Setup) {
    let coupler = setup.coupler_with("reader", |options| options.baud = Some(38_400));
    let server = Ser2net::new(&coupler, "tcp(nodelay)");
    let mut ser2net = server.start();
    let rig = Rig::start(&coupler.table().replace(&coupler.device, &server.device));
    let client = rig.client("reader", 0);
    let uid = coupler.order("insert");
    client.await_card();
    let card = client.connect();
    assert_eq!(card.uid(), uid);
    // A uFR has no TEST instruction.
    let (apdu, len) = match setup.link.is_ufr {
        true => (vec![0x80; 254], 252),
        false => (hex("FF FD FF 00 00"), 257),
    };
    assert_eq!(card.send(&apdu).unwrap().len(), len);

    ser2net.stop(nix::sys::signal::Signal::SIGTERM);
    client.await_empty();
    let _ser2net = server.start();
    client.await_card();
    assert_eq!(client.connect().uid(), uid);
}

fn ser2net_in_telnet_mode_is_named_as_the_cause(setup: Setup) {
    let coupler = setup.coupler("reader");
    let server = Ser2net::new(&coupler, "telnet(rfc2217),tcp");
    let _ser2net = server.start();
    let rig = Rig::start(&coupler.table().replace(&coupler.device, &server.device));
    rig.await_log("the port speaks Telnet");
}
