//! `reader register list`, `get`, `set` and `erase`.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

fn register(arguments: &str) -> Ran {
    cli(&format!("reader register {arguments}"))
}

#[test]
fn registers_are_shown_by_name_and_meaning() {
    isolated(|| {
        let bench = Bench::serial();
        bench.preset(0x67, &[0x87]);
        let list = register("list").ok();
        for line in [
            "mode             C0  default  protocol=auto auto-start=off duplex=half\n",
            "uart             67  stored   baud=115200 echo=off\n",
            "signals          CC  default  leds=on beep-ms=80\n",
        ] {
            assert!(list.contains(line), "{list}");
        }
        assert!(!list.contains("telnet"), "{list}");
        assert_eq!(register("list --json").json().as_array().unwrap().len(), 15);
        assert_eq!(
            register("get 0x67 --json").json(),
            json!({
                "name": "uart", "address": "67", "stored": true, "hex": "87",
                "meaning": "baud=115200 echo=off", "fields": { "baud": "115200", "echo": "off" },
            })
        );
        assert!(
            register("get UART")
                .ok()
                .contains("  baud = 115200  (38400 or 115200)\n")
        );
        register("get urat").ends(2, "did you mean uart?");
    });
}

#[test]
fn an_unchanged_value_is_never_written() {
    isolated(|| {
        let bench = Bench::serial();
        for line in ["set signals beep-ms=80", "erase signals"] {
            assert_eq!(register(line).ok(), "signals: unchanged, so not written\n");
        }
        assert_eq!(bench.writes(), 0);
        for _ in 0..2 {
            register("set signals beep-ms=0").ok();
            register("set signals --hex 80 --force").ok();
        }
        assert_eq!(
            (bench.register(0xCC), bench.writes()),
            (Some(vec![0x80]), 1)
        );
        assert_eq!(
            register("set signals leds=off").ok(),
            "signals: leds=on beep-ms=0 -> leds=off beep-ms=0\n"
        );
        assert_eq!(register("erase signals --json").json()["written"], true);
        assert_eq!((bench.register(0xCC), bench.writes()), (None, 3));
    });
}

#[test]
fn a_write_is_read_back() {
    isolated(|| {
        let bench = Bench::serial();
        bench
            .coupler
            .with(|coupler, _| coupler.panel().register_writes.insert(0xCC, 100));
        register("set signals beep-ms=0").fails("reads back as leds=on beep-ms=80 after writing");
    });
}

#[test]
fn a_temporary_value_spares_the_memory_and_ends_with_a_restart() {
    isolated(|| {
        let bench = Bench::serial();
        register("set signals beep-ms=0 --temporary").ok();
        assert_eq!(bench.panel().temporary_registers[&0xCC], [0x80]);
        // The way back is the stored value, which is not "unchanged" here.
        register("set signals beep-ms=80 --temporary").ok();
        assert_eq!(
            (bench.panel().temporary_registers[&0xCC][0], bench.writes()),
            (0x88, 0)
        );
        register("set leds led1=red").ok();
        bench.coupler.order("restart");
        assert!(bench.panel().temporary_registers.is_empty());
        assert_eq!(bench.register(0xCA), Some(hex("10 00")));
    });
}

#[test]
fn reserved_values_and_undocumented_registers_need_force() {
    isolated(|| {
        let bench = Bench::serial();
        bench.preset(0x55, &[1]);
        for (line, message) in [
            ("set uart 03 --yes", "uart: baud 3 is reserved"),
            ("set signals C8", "bit 6 is reserved"),
            ("set signals C8 --temporary", "bit 6 is reserved"),
            ("set signals 88 00", "a length of 2"),
            ("set 0x55 02", "0x55: it is undocumented"),
            ("erase 55", "0x55: it is undocumented"),
            ("set port 4000 --yes", "undocumented for serial couplers"),
        ] {
            register(line).fails("needs --force").fails(message);
        }
        register("set uart baud=9600").ends(2, "baud takes 38400 or 115200");
        register("set signals beep-ms=85").ends(2, "0 to 630 in steps of 10");
        register("set signals colour=red").ends(2, "only leds, beep-ms");
        register("set uart fast").ends(2, "baud: 38400 or 115200");
        assert_eq!(bench.writes(), 0);
        register("set 0x55 02 --force").ok();
        register("set signals C8 --force").ok();
        assert_eq!(
            [bench.register(0x55), bench.register(0xCC)],
            [Some(vec![2]), Some(vec![0xC8])]
        );
    });
}

#[test]
fn the_product_decides_which_registers_there_are() {
    isolated(|| {
        let bench = Bench::serial();
        let rename = |name: &'static str| {
            bench
                .coupler
                .with(move |c, _| c.identity().product = name.into())
        };
        rename("Prox'N'Roll");
        assert_eq!(register("get mode --json").json()["hex"], "02");
        register("set mode 03 --yes").fails("protocol 3 is reserved");
        rename("M519");
        register("set signals beep-ms=0").fails("registers are unknown (see --family)");
        register("set signals beep-ms=0 --family serial").ok();
    });
}

#[test]
fn a_change_that_can_cut_the_link_asks_first() {
    isolated(|| {
        let bench = Bench::network();
        for line in [
            "set port 4000",
            "set ip 192.0.2.10",
            "set ethernet 10-half --force",
            "set port 4000 --temporary",
        ] {
            register(line)
                .fails("can cut the link")
                .fails("--yes is needed");
        }
        typed("reader register set port 4000", "\n")
            .fails("3999 (default) -> 4000")
            .fails("nothing was changed");
        assert_eq!(bench.panel(), Default::default());
        typed("reader register set port 4000", "y\n").ends(0, "restart the coupler");
        assert_eq!(bench.register(0x81), Some(hex("0F A0")));
        register("erase port").fails("--yes is needed");
        register("erase port --yes").ok();
    });
}

#[test]
fn an_address_that_could_never_be_reached_is_refused() {
    isolated(|| {
        let bench = Bench::network();
        bench.preset(0x80, &[192, 0, 2, 10]);
        assert_eq!(
            register("set ip 192.0.2.10/24").ok(),
            "ip: unchanged, so not written\n"
        );
        for (value, message) in [
            ("ip 192.0.2.255", "no host can have"),
            ("ip mask=255.0.255.0", "is no network mask"),
            ("ip gateway=198.51.100.1", "not another host on the network"),
            ("port 0", "port 0 is reserved"),
        ] {
            register(&format!("set {value} --yes")).fails(message);
        }
        register("set ip 192.0.2.300").ends(2, "four numbers");
        assert_eq!(bench.writes(), 0);
    });
}

#[test]
fn the_telnet_password_is_printed_only_when_asked_for() {
    isolated(|| {
        let bench = Bench::network();
        let mut runs = vec![piped(
            "reader register set telnet-password -",
            b"hunter2\r\n",
        )];
        assert_eq!(bench.register(0x8F), Some(b"hunter2".into()));
        write_public("new.toml", "[registers]\ntelnet-password = \"hunter3\"");
        let lines = [
            "list",
            "get telnet-password",
            "get 8F",
            "import new.toml --dry-run",
        ];
        runs.extend(
            lines
                .iter()
                .flat_map(|line| [register(line), register(&format!("{line} --json"))]),
        );
        runs.push(register("export"));
        for ran in runs {
            let all = format!("{ran:?}").replace(' ', "");
            assert!(
                ran.code == Some(0) && !all.contains("hunter") && !all.contains("68756E"),
                "{ran:?}"
            );
        }
        for line in ["list", "get telnet-password", "export"] {
            assert!(
                register(&format!("{line} --show-password"))
                    .ok()
                    .contains("\"hunter2\"")
            );
        }
        piped("reader register set telnet-password -", b"").ends(2, "the value is empty");
    });
}

#[test]
fn info_warns_while_telnet_is_on_with_the_factory_password() {
    isolated(|| {
        let bench = Bench::network();
        cli("reader info").ends(0, "warning: Telnet is on with the factory password");
        let warnings = || {
            cli("reader info --json").json()["warnings"]
                .as_array()
                .unwrap()
                .len()
        };
        for (line, expected) in [
            ("set telnet off", 0),
            ("set telnet on", 1),
            ("set telnet-password other", 0),
            ("set telnet-password springcard", 1),
        ] {
            register(line).ok();
            assert_eq!(warnings(), expected, "{line}");
        }
        bench
            .coupler
            .with(|coupler, _| coupler.identity().product = "K663".into());
        assert_eq!(warnings(), 0, "a serial coupler has no Telnet");
    });
}
