//! A tap belongs to its gate, whichever coupler answers at an address.

use ccid_bridge::sim::Place;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    a_wrong_coupler_at_a_names_first_address_does_not_end_the_search
    a_silent_coupler_at_a_names_first_address_does_not_end_the_search
}

fn coupler_at(address: &str, name: &str, serial_number: &str) -> Coupler {
    Setup::in_pcscd(Link::tcp()).coupler_with(name, |options| {
        options.place = Place::Tcp(address.parse().unwrap());
        options.profile.identity.serial_number = serial_number.into();
    })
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
