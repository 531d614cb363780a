//! `discover`, on a machine whose only networks lead to namespaces of the test's own.

use serde_json::json;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    couplers_on_each_network_are_listed_with_their_add_lines
    no_network_and_no_answer_are_told_apart
}

/// A network with a peer that answers each datagram with `answers`, and logs what it heard.
/// It is written from the vendor's description of the lookup, and shares nothing with the program.
fn neighbour(interface: &str, ours: &str, theirs: &str, answers: &[&str]) -> Background {
    let script = "import socket, sys
s = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
s.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1); s.bind(('', 3999))
print('listening', flush=True)
while True:
    data, (host, port) = s.recvfrom(1500)
    if b':device:' in data or data == b'noise': continue
    print(port, data.decode(), flush=True)
    for answer in sys.argv[1:]: s.sendto(answer.encode(), ('255.255.255.255', 3999))";
    let mut command = Background::command("unshare");
    let peer = Background::spawn(
        interface,
        command
            .args(["--net", "/usr/bin/python3", "-c", script])
            .args(answers),
    );
    eventually("it listens", || peer.log().contains("listening"));
    shell(&format!(
        "PATH=$PATH:/sbin; ip link add {interface} type veth peer name eth0 netns {pid}
        ip address add {ours} dev {interface}; ip link set {interface} up
        nsenter --target {pid} --net sh -ec 'ip address add {theirs} dev eth0; ip link set eth0 up; ip route add default dev eth0'
        sysctl -qw net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.{interface}.rp_filter=0",
        pid = peer.pid()
    ));
    peer
}

const DEVICE: &str = "com.springcard.nddu.1:device:";

fn couplers_on_each_network_are_listed_with_their_add_lines() {
    let near = neighbour(
        "lan0",
        "192.0.2.1/24",
        "192.0.2.7/24",
        &[
            &format!(
                "{DEVICE}mac=0050C20BA002;type=E663;addr=192.000.002.010;mask=255.255.255.0;dhcp=1;info=Gate \x1b[2J;"
            ),
            &format!("{DEVICE}mac=$(reboot)AB;type=E518;"),
            &format!("{DEVICE}type=nameless;"),
            "noise",
        ],
    );
    let far = neighbour(
        "lan1",
        "198.51.100.1/24",
        "203.0.113.9/24",
        &[&format!(
            "{DEVICE}mac=0050C20BA003;type=E518;addr=203.0.113.9"
        )],
    );
    write(CONFIG, "[reader.known]\ndevice = 'tcp://192.0.2.7'\n");
    let ran = bridge("discover --wait 3").exits(0);
    let ran = ran.prints("192.0.2.10  0050C20BA002  E663  DHCP  \"Gate \\u{1b}[2J\"\n  sudo ccid-bridge add coupler-0ba002 tcp://192.0.2.10\n");
    let ran = ran
        .prints("  it is the reader known\n")
        .prints("on none of this machine's networks");
    assert_eq!(ran.stdout.matches("ccid-bridge add").count(), 2);
    for peer in [near, far].iter().map(Background::log) {
        let mut heard = peer.lines().skip(1).peekable();
        assert!(
            heard.peek().is_some()
                && heard.all(|it| it == "3999 com.springcard.nddu.1:lookup:info=ccid-bridge"),
            "{peer}"
        );
    }
}

fn no_network_and_no_answer_are_told_apart() {
    bridge("discover").exits(1).says("no interface is up");
    let _quiet = neighbour("lan0", "192.0.2.1/24", "192.0.2.7/24", &[]);
    let _other = neighbour(
        "lan1",
        "198.51.100.1/24",
        "198.51.100.7/24",
        &[&format!("{DEVICE}mac=01;")],
    );
    let ran = bridge("discover --interface lan0 --wait 1 --json")
        .exits(0)
        .says("no coupler answered");
    assert_eq!(ran.json(), json!({ "couplers": [] }));
    let found = bridge("discover --interface lan1 --wait 3 --json")
        .exits(0)
        .json();
    assert_eq!(
        found["couplers"][0]["add"],
        "sudo ccid-bridge add coupler-01 tcp://198.51.100.7"
    );
    bridge("discover --interface lan2")
        .exits(1)
        .says("lan2 is no interface");
}
