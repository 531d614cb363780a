//! A tap belongs to its gate, whichever coupler answers at an address.

use ccid_bridge::config::Config;
use ccid_bridge::sim::Place;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    couplers_that_trade_addresses_do_not_trade_gates
    a_replacement_at_the_same_address_takes_one_command
    a_new_device_is_probed_unless_its_serial_number_is_given
    a_wrong_coupler_at_a_names_first_address_does_not_end_the_search
    a_silent_coupler_at_a_names_first_address_does_not_end_the_search
}

fn coupler_at(address: &str, name: &str, serial_number: &str) -> Coupler {
    Setup::in_pcscd(Link::tcp()).coupler_with(name, |options| {
        options.place = Place::Tcp(address.parse().unwrap());
        options.profile.identity.serial_number = serial_number.into();
    })
}

fn pinned() -> Option<String> {
    let config = Config::load(CONFIG.as_ref()).unwrap();
    config.readers[0].serial_number.clone()
}

fn await_refusal(name: &str) {
    eventually("the coupler is refused", || {
        await_link(name, "down")["last_error_cause"] == "wrong_coupler"
    });
}

fn couplers_that_trade_addresses_do_not_trade_gates() {
    let north = coupler_at("127.0.0.2:3999", "north", "0000000A");
    let south = coupler_at("127.0.0.3:3999", "south", "0000000B");
    bridge(&format!("add north {}", north.device)).exits(0);
    bridge(&format!("add south {}", south.device)).exits(0);
    north.order("replace 0000000B");
    south.order("replace 0000000A");
    let _pcscd = start_pcscd();
    await_refusal("north");
    await_refusal("south");
    bridge("doctor").exits(1);
    assert_eq!([north.stats().starts, south.stats().starts], [0, 0]);
}

fn a_replacement_at_the_same_address_takes_one_command() {
    let gate = coupler_at("127.0.0.2:3999", "gate", "0000000A");
    write(CONFIG, gate.table());
    bridge("apply").exits(0);
    let _pcscd = start_pcscd();
    await_link("gate", "up");
    let set = format!("set gate device={}", gate.device);
    let connections = gate.stats().connections;
    bridge(&format!("{set} --no-apply")).exits(0);
    assert_eq!(pinned().unwrap(), "0000000A");
    assert_eq!(
        gate.stats().connections,
        connections,
        "a working link was disturbed"
    );
    bridge("apply").exits(0);

    gate.order("replace 0000000B");
    await_refusal("gate");
    bridge(&set).exits(0).prints("serial number 0000000B");
    assert_eq!(pinned().unwrap(), "0000000B");
    assert_reads_a_card(&gate, "gate");
}

fn a_new_device_is_probed_unless_its_serial_number_is_given() {
    let old = coupler_at("127.0.0.2:3999", "old", "0000000A");
    let new = coupler_at("127.0.0.3:3999", "new", "0000000B");
    bridge(&format!("add gate {}", old.device)).exits(0);
    bridge(&format!("set gate device={}", new.device)).exits(0);
    assert_eq!(pinned().unwrap(), "0000000B");

    let before = read(CONFIG);
    let set = "set gate device=tcp://127.0.0.4";
    bridge(set).exits(1).says("use --offline");
    assert_eq!(read(CONFIG), before);
    bridge(&format!("{set} --offline")).exits(0);
    assert_eq!(pinned().unwrap(), "0000000B");
    bridge(&format!("{set} serial_number=0000000C")).exits(0);
    assert_eq!(pinned().unwrap(), "0000000C");
}

/// Gives gate.test two addresses, and returns them with the port in the order of a lookup.
fn two_addresses() -> Vec<String> {
    write("/run/hosts", "127.0.0.2 gate.test\n127.0.0.3 gate.test\n");
    write("/etc/host.conf", "multi on\n");
    shell("mount --bind /run/hosts /etc/hosts");
    let found = std::net::ToSocketAddrs::to_socket_addrs("gate.test:3999").unwrap();
    found.map(|address| address.to_string()).collect()
}

fn a_wrong_coupler_at_a_names_first_address_does_not_end_the_search() {
    let addresses = two_addresses();
    let wrong = coupler_at(&addresses[0], "wrong", "0000BAD0");
    let gate = coupler_at(&addresses[1], "gate", "0000600D");
    bridge("add gate tcp://gate.test --set serial_number=0000600D")
        .exits(0)
        .prints("serial number 0000600D");
    let _pcscd = start_pcscd();
    assert_reads_a_card(&gate, "gate");
    assert_eq!(wrong.stats().starts, 0);
}

fn a_silent_coupler_at_a_names_first_address_does_not_end_the_search() {
    let addresses = two_addresses();
    let _silent = std::net::TcpListener::bind(&addresses[0]).unwrap();
    let gate = coupler_at(&addresses[1], "gate", "0000600D");
    bridge("add gate tcp://gate.test --framing tcp")
        .exits(0)
        .prints("serial number 0000600D");
    let _pcscd = start_pcscd();
    assert_reads_a_card(&gate, "gate");
}
