//! `reader` on SpringCore couplers. Neither generation may get the other's escapes.

use ccid_bridge::sim::{Model, Profile};
use serde_json::json;

use crate::bench::*;
use crate::common::*;

#[track_caller]
fn assert_only_own_escapes(bench: &Bench) {
    assert_eq!(bench.coupler.stats().unknown_escapes, 0);
}

#[test]
fn the_generation_is_told_and_the_link_tested() {
    isolated(|| {
        for (model, generation, ethernet) in [
            (Model::M519, "springcore", None),
            (Model::E518, "springcore", Some("0200C0FFEE01")),
            (Model::E663, "classic", None),
        ] {
            let bench = Bench::model(model);
            let info = cli("reader info --json").json();
            let found = [
                "product",
                "generation",
                "generation_is_guess",
                "ethernet_address",
            ]
            .map(|key| &info[key]);
            assert_eq!(
                json!(found),
                json!([format!("{model:?}"), generation, false, ethernet])
            );
            for _ in 0..2 {
                assert_eq!(cli("reader test --count 3 --json").json()["errors"], 0);
                bench.insert("echo");
            }
            assert_only_own_escapes(&bench);
        }
    });
}

#[test]
fn signals_and_the_field_use_its_own_escapes() {
    isolated(|| {
        let bench = Bench::model(Model::M519);
        cli("reader beep 300").ok();
        assert_eq!(bench.coupler.stats().last_beep_ms, Some(300));
        cli("reader led --green on --blue on").ok();
        cli("reader led --ramp on,off,slow").ok();
        let panel = bench.panel();
        assert_eq!(
            (panel.colour, panel.leds, panel.beep_ms),
            (hex("00 FF FF"), hex("01 00 04 00"), None)
        );
        cli("reader led --red fast").fails("only its --ramp can blink");
        cli("reader led").ok();
        assert_eq!(
            (bench.panel().colour, bench.panel().beep_ms),
            (vec![], None)
        );
        bench.insert("echo");
        cli("reader field off").ok();
        bench.client.await_empty();
        cli("reader field on").ok();
        bench.client.await_card();
        assert!(!bench.panel().tracking_suspended);
        assert_only_own_escapes(&bench);
    });
}

#[test]
fn a_k663_is_sent_none_of_them() {
    isolated(|| {
        let bench = Bench::serial();
        cli("reader restart").fails("cycle this one's power");
        cli("reader restart --force").fails("cycle this one's power");
        cli("reader led --ramp on").fails("only a SpringCore coupler has a ramp");
        cli("reader register list --family springcore").fails("mean something else");
        assert_only_own_escapes(&bench);
    });
}

#[test]
fn registers_have_two_bytes_and_apply_after_a_restart() {
    isolated(|| {
        let bench = Bench::model(Model::E518);
        let list = cli("reader register list").ok();
        assert!(
            list.contains("mode             02C0  stored   protocol=ccid network=tcp\n"),
            "{list}"
        );
        assert!(!list.contains("springcardmaster"));
        cli("reader register set ccid notifications=off").fails("--yes");
        cli("reader register set ccid time-extensions=never --yes").ends(0, "reader restart");
        assert_eq!(
            cli("reader register set ccid 0C --yes").ok(),
            "ccid: unchanged, so not written\n"
        );
        assert_eq!(
            (bench.register(0x02BC), bench.writes()),
            (Some(vec![0x0C]), 1)
        );
        assert_eq!(
            cli("reader register get 0x02bc --json").json()["name"],
            "ccid"
        );
        cli("reader restart").ok();
        assert_eq!(bench.coupler.stats().starts, 2);
        cli("reader register erase ccid --yes").ok();
        assert_eq!(bench.register(0x02BC), None);
        assert_only_own_escapes(&bench);
    });
}

#[test]
fn a_register_that_can_lock_the_owner_out_needs_force() {
    isolated(|| {
        let bench = Bench::model(Model::M519);
        for change in [
            "set mode protocol=direct",
            "erase mode",
            "set serial-driver rs485",
            "set slots no-contactless=on",
            "set access local=sealed",
            "set lockout admin-key=1",
            "set admin-password secret",
        ] {
            cli(&format!("reader register {change} --yes")).fails("can lock you out");
        }
        cli("reader register set 0x0299 01 --yes").fails("it is undocumented");
        cli("reader register set polling polling=lpcd --temporary --force")
            .fails("no temporary registers");
        cli("reader register list --family serial").fails("mean something else");
        assert_eq!(bench.writes(), 0);
        cli("reader register set lockout admin-key=1 --force").ok();
        assert_eq!(bench.register(0x02F1), Some(hex("00 10")));
        assert_only_own_escapes(&bench);
    });
}

#[test]
fn an_export_goes_to_its_own_generation_only() {
    isolated(|| {
        let bench = Bench::model(Model::E518);
        bench.preset(0x0230, &[0x0D]);
        bench.preset(0x02FE, b"hush");
        cli("reader register export core.toml").ok();
        assert!(!text(&saved("core.toml")).contains("hush"));
        drop(bench);
        let bench = Bench::network();
        cli("reader register export classic.toml").ok();
        cli("reader register import core.toml --yes --force").fails("another generation");
        assert_eq!(bench.writes(), 0);
        drop(bench);
        let bench = Bench::model(Model::E518);
        cli("reader register import classic.toml --yes --force").fails("another generation");
        cli("reader register import core.toml --yes").ok();
        assert_eq!(
            (bench.register(0x0230), bench.writes()),
            (Some(vec![0x0D]), 1)
        );
    });
}

#[test]
fn a_coupler_of_unknown_ids_is_written_to_only_with_force() {
    isolated(|| {
        let link = Link::tcp();
        let coupler = Setup::in_pcscd(link).coupler_with("gate", |it| {
            it.profile = Profile::of(Model::E518, link.framing)
        });
        coupler.with(|coupler, _| coupler.identity().device.product_id = 0x7777);
        let bench = Bench::of(coupler, "");
        assert!(cli("reader info").ok().contains("springcore (a guess)"));
        cli("reader register set location Gate").fails("is a guess");
        cli("reader restart").fails("needs --force");
        assert_eq!((bench.writes(), bench.coupler.stats().starts), (0, 1));
        cli("reader register set location Gate --family springcore").ok();
        assert_only_own_escapes(&bench);
    });
}
