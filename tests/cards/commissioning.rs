//! Who may commission a coupler, and how one that is not in service is reached.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use ccid_bridge::sim::Model;

use crate::bench::*;
use crate::common::*;

cases! {
    the_owners_user_commissions_whatever_escapes_says: binary tcp;
    a_sealed_channel_stays_protected_from_the_administrator: sealed_tcp;
    a_coupler_in_service_is_not_opened_a_second_time: binary tcp;
}

fn the_owners_user_commissions_whatever_escapes_says(setup: Setup) {
    let coupler = setup.coupler("gate");
    coupler.order("insert classic-1k");
    let rig = Rig::start(&(coupler.table() + "escapes = 'none'\n"));
    rig.client("gate", 0).await_card();
    cli("reader register set signals beep-ms=0").ok();
    cli("reader beep").ok();
    cli("reader test --count 2").ok();
    cli("card store-key 3 a A0A1A2A3A4A5 --force").ok();
    let panel = coupler.with(|coupler, _| coupler.panel().clone());
    assert_eq!(panel.register_writes.len(), 1);
    let stored = coupler.journal().pop().unwrap().apdu;
    assert_eq!(stored, hex("FF 82 20 03 06 A0A1A2A3A4A5"));
    assert_eq!(rig.status("gate").errors, 0);

    // The same user's applications get nothing more for that.
    cli("apdu FF82200306A0A1A2A3A4A5").fails("the exchange failed");
}

fn a_sealed_channel_stays_protected_from_the_administrator(setup: Setup) {
    let bench = Bench::new(setup, "");
    cli("reader register get mode").ok();
    for escape in ["000A0100", "0011000E1000", "FFF0000A020100"] {
        cli(&format!("reader escape {escape}")).fails("nothing was sent");
    }
    assert_eq!(bench.coupler.stats().authentications, 1);
}

#[test]
fn a_command_that_takes_long_is_waited_for() {
    isolated(|| {
        let _bench = Bench::new(Setup::in_daemon(Link::tcp()), "");
        assert!(cli("reader escape FFFD0104").ok().contains("00 90 00"));
    });
}

#[test]
fn two_readers_with_one_label_are_not_mixed_up() {
    isolated(|| {
        let couplers = ["a", "b"].map(|name| Setup::in_daemon(Link::tcp()).coupler(name));
        let tables = couplers
            .each_ref()
            .map(|it| it.table() + "label = 'Gate'\n");
        let rig = Rig::start(&tables.concat());
        for name in ["a", "b"] {
            eventually("it is attached", || {
                rig.status(name).client_attached == Some(true)
            });
        }
        cli("reader register set port 4000 --yes --reader Gate~01~00").ok();
        let writes = couplers.map(|it| it.with(|it, _| it.panel().register_writes.len()));
        assert_eq!(writes, [0, 1]);
    });
}

#[test]
#[ignore = "needs root"]
fn by_default_another_user_cannot_read_the_password_or_change_the_address() {
    isolated(|| {
        let bench = Bench::new(Setup::in_daemon(Link::tcp()), "");
        bench.insert("classic-1k");
        let program = write_public("program", std::fs::read(PROGRAM).unwrap());
        std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
        // The first is a stranger to the daemon, and the second is in allow_users.
        for user in ["4711", "65534"] {
            let as_user = |line: &str| {
                let mut command = Command::new("setpriv");
                command.args(["--reuid", user]).arg(&program);
                command.args(line.split(' ')).output().unwrap()
            };
            for line in [
                "reader register get telnet-password --show-password",
                "reader register set ip address=192.0.2.9 --yes",
                "reader escape 580D8F41",
                "reader slot stop",
                "card store-key 3 a A0A1A2A3A4A5 --force",
            ] {
                let output = as_user(line);
                assert_eq!(output.status.code(), Some(1), "{line}");
                assert!(text(&output.stderr).contains("sudo"), "{output:?}");
            }
            for line in ["reader info", "reader led --green on", "card info"] {
                assert!(as_user(line).status.success(), "{line}");
            }
        }
        assert_eq!(bench.writes(), 0);
    });
}

#[test]
fn a_bare_devicename_is_safe_too() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("gate");
        let mut rig = Rig::prepare("");
        rig.list(&[("gate", &coupler.device)]);
        rig.start_pcscd();
        let handle = || rig.client("gate", 0).connect_direct();
        eventually("it answers", || {
            handle().escape(1, &hex("58 20 01")).is_ok()
        });
        let password = handle().escape(1, &hex("58 0E 8F"));
        assert_eq!(password, Err(pcsc::Error::UnsupportedFeature));
        cli("reader register get telnet-password").ok();
    });
}

#[test]
fn a_new_coupler_is_commissioned_before_it_is_added() {
    isolated(|| {
        // There is no pcscd and no configuration.
        let network = Setup::in_pcscd(Link::tcp()).coupler("new");
        let at =
            |line: &str, coupler: &Coupler| cli(&format!("{line} --device {}", coupler.device));
        assert_eq!(at("reader info --json", &network).json()["product"], "E663");
        at("reader register set ip address=192.0.2.9 --yes", &network).ok();
        let address = network.with(|it, _| it.panel().registers[&0x80].clone());
        assert_eq!(address[..4], [192, 0, 2, 9]);
        at("reader test --count 3", &network).ok();
        assert!(
            at("reader escape 582001", &network)
                .ok()
                .contains("success")
        );
        let stats = network.stats();
        assert_eq!((stats.starts, stats.stops), (4, 4));

        // Its rate is searched for.
        let serial =
            Setup::in_pcscd(Link::binary()).coupler_with("k", |it| it.baud = Some(115_200));
        assert_eq!(at("reader info --json", &serial).json()["product"], "K663");

        let springcore = Setup::in_pcscd(Link::tcp()).model("core", Model::E518);
        at("reader restart", &springcore).ok();
        at("reader info --reader x", &network).ends(2, "cannot be used with");
    });
}

fn a_coupler_in_service_is_not_opened_a_second_time(setup: Setup) {
    let bench = Bench::new(setup, "");
    cli(&format!("reader beep --device {}", bench.coupler.device)).fails("is in service");
    assert_eq!(bench.coupler.stats().starts, 1);
}

#[test]
fn an_application_that_dies_with_the_field_off_leaves_no_blind_reader() {
    isolated(|| {
        let bench = Bench::new(Setup::in_daemon(Link::tcp()), "");
        let uid = bench.insert("classic-1k");
        let field_off = bench.client.connect_direct().escape(1, &hex("FF FB 10 00"));
        assert_eq!(field_off, Ok(hex("90 00")));
        bench.client.await_empty();
        bench.client.await_card();
        assert_eq!(bench.client.connect().uid(), uid);
    });
}
