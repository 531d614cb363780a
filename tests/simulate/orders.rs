//! `ccid-bridge order`, and the other commands inside a simulation.

use crate::common::*;
use crate::machine::{Ran, bridge};
use crate::{bash, inside};

/// Each connection directly follows its order. The card is left powered or not in turn.
const MOVES: &str = r#"
import subprocess, sys
from smartcard.scard import *
def order(*words): return subprocess.check_output(["ccid-bridge", "order", *words], text=True).strip()
context = SCardEstablishContext(SCARD_SCOPE_USER)[1]
def connect(): return SCardConnect(context, "sim 00 00", SCARD_SHARE_SHARED, SCARD_PROTOCOL_T0 | SCARD_PROTOCOL_T1)
for turn in range(int(sys.argv[1])):
    uid = order("insert", ["echo", "ntag213"][turn // 3 % 2])
    result, card, protocol = connect()
    assert result == 0, (turn, result)
    assert SCardTransmit(card, protocol, [0xFF, 0xCA, 0, 0, 0]) == [0, list(bytes.fromhex(uid + "9000"))]
    SCardDisconnect(card, [SCARD_LEAVE_CARD, SCARD_UNPOWER_CARD][turn % 2])
    if turn % 3 == 2:
        order("remove")
        assert connect()[0] == SCARD_E_NO_SMARTCARD, turn
"#;

fn moves_need_no_sleep(options: &str, turns: u32) {
    isolated(|| {
        write_public("moves.py", MOVES);
        inside(options, &format!("/usr/bin/python3 moves.py {turns}")).exits(0);
    });
}

#[test]
fn moves_need_no_sleep_on_a_slow_serial_line() {
    moves_need_no_sleep("--baud 9600 --framing ascii", 24);
}

#[test]
fn moves_need_no_sleep_on_tcp() {
    moves_need_no_sleep("--tcp 0", 100);
}

#[test]
fn moves_need_no_sleep_on_a_ufr() {
    moves_need_no_sleep("--framing ufr", 12);
}

#[test]
fn moves_need_no_sleep_on_a_sealed_link() {
    isolated(|| {
        write_public("key", "000102030405060708090A0B0C0D0E0F");
        write_public("moves.py", MOVES);
        let script = "/usr/bin/python3 moves.py 6; ccid-bridge status --json";
        let status = inside("--key-file - --key-role admin <key", script)
            .exits(0)
            .json();
        assert_eq!(status["readers"][0]["sealed"], true);
    });
}

#[test]
fn a_tap_is_over_when_its_order_returns() {
    isolated(|| {
        let script = "order tap --uid 01020304 --ms 0; order restart; order tap --uid 05060708
            apdu 00000000 && exit 9
            order insert mute >/dev/null; order insert --uid 0A0B0C0D; apdu FFCA000000";
        let ran = inside("", script).exits(0).says("there is no card");
        ran.prints("01020304\n05060708\n0A0B0C0D\n> FF CA 00 00 00\n< 0A 0B 0C 0D 90 00");
    });
}

#[test]
fn on_waits_for_the_card_and_no_order_waits_in_vain() {
    isolated(|| {
        let script = "apdu 00000000; order off; order on; apdu 00000000
            order restart; order on; apdu 00000000
            order unplug; order insert --uid 01020304; order on; apdu FFCA000000";
        inside("--do insert", script)
            .exits(0)
            .prints("< 01 02 03 04 90 00");
        inside("--do off --do insert", "order on; apdu 00000000").exits(0);
        let unseen = inside("--framing ufr", "order insert iso15693; apdu 00000000");
        unseen.exits(1).says("there is no card");
    });
}

#[test]
fn an_order_fails_with_its_reason_and_changes_nothing() {
    isolated(|| {
        for (order, code, reason) in [
            ("insert --slot 1", 1, "there is no slot 1"),
            ("remove --slot 1", 1, "there is no slot 1"),
            ("insert ntag213 --uid 01", 1, "UID has 7 bytes"),
            ("insert --dump 'no such'", 1, "no such\": No such file"),
            ("fault nak", 1, "cannot show that fault"),
            (
                "insert --reader exit",
                1,
                "there is no reader exit, only sim",
            ),
            ("dance", 2, "'dance'"),
            ("insert echo --script x", 2, "cannot be used with"),
        ] {
            let script = format!("order {order} || {{ code=$?; apdu FFCA000000; exit $code; }}");
            let ran = inside("--do 'insert --uid 01020304'", &script);
            ran.exits(code).says(reason).prints("< 01 02 03 04 90 00");
        }
        bridge("order insert").exits(1).says("only inside");
        bridge("order help").exits(0).prints("restart-pcscd");
        bridge("order insert --help").exits(0).prints("--script");
        bridge("simulate --label gate").exits(2);
        inside("--label a --label a", "")
            .exits(2)
            .says("two readers have the label a");
        inside("--do dance", "").exits(1).says("--do \"dance\"");
    });
}

#[test]
fn a_card_that_pcscd_never_shows_fails_its_order() {
    isolated(|| {
        write_public("key", "000102030405060708090A0B0C0D0E0F");
        let ran = inside("--key-file key --do impostor", "order insert").exits(1);
        ran.says("pcscd has not shown the card; the link's last error");
    });
}

#[test]
fn files_are_found_from_the_orders_folder_whatever_their_names() {
    isolated(|| {
        write_public("dump", include_bytes!("../cards/files/ntag213.bin"));
        let script = r#"mkdir 'my cards'; cd 'my cards'; name=$'Ann\'s "caf\xE9".bin'; cp ../dump "$name"
            order insert --dump "$name"; cp ../dump 'a b'; order "insert --dump 'a b'""#;
        let uids = inside("", script).exits(0).stdout;
        assert!(matches!(Vec::from_iter(uids.lines())[..], [a, b] if a == b && a.len() == 14));
    });
}

#[test]
fn each_label_is_a_reader_that_every_command_knows() {
    isolated(|| {
        let labels = "--label 'Front desk' --label 'Tür №2' --slots 2 --do '-r front-desk insert'";
        let script = "order insert 2>&1 || true
            order insert ntag213 --reader 'Tür №2' --slot 1 --uid 04010203040506
            ccid-bridge card info --reader Tür --slot 1; ccid-bridge watch --count 2
            ccid-bridge trace 'Front desk' --count 1 & while kill -0 $!; do
                apdu --reader front-desk FFCA000000; done; wait $!
            ccid-bridge status --json >status";
        let ran = inside(labels, script).exits(0);
        let ran = ran.prints("choose one with --reader: Front desk, Tür №2");
        let ran = ran.prints("NTAG213").prints("< 04 A1 B2 C3 90 00");
        let ran = ran.prints("Front desk 00 00").prints("Tür №2 01 01");
        ran.says("tracing front-desk");
        let status = Ran::of(&mut bash("cat status")).json();
        let of = |index: usize, key: &str| status["readers"][index].pointer(key).unwrap().clone();
        assert_eq!([of(0, "/link"), of(1, "/link")], ["up", "up"]);
        let serial = "/identity/serial_number";
        assert_eq!([of(0, serial), of(1, serial)], ["0123ABCD", "0123ABCE"]);
    });
}

#[test]
fn trace_needs_no_name_for_the_only_reader_and_escapes_can_be_limited() {
    isolated(|| {
        inside("", "ccid-bridge trace --count 1")
            .exits(0)
            .says("tracing sim");
        let two = inside("--label a --label b", "ccid-bridge trace");
        two.exits(1).says("name one of the readers: a, b");
        inside("", "ccid-bridge reader beep").exits(0);
        // The user who runs the simulator may commission its readers, so only an
        // application's own command shows the limit.
        let beep = "ccid-bridge order insert && ccid-bridge apdu FFF00000031C0001";
        inside("", beep).exits(0);
        inside("--escapes none", beep).exits(1).says("may forbid");
    });
}
