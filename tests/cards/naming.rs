//! Which reader a command acts on.

use ccid_bridge::config::Config;
use ccid_bridge::config::naming::{Precision, Roster};

use crate::bench::*;
use crate::common::*;

const WRITE: &str = "card write 4 01020304";

fn table(name: &str, label: &str, port: u16) -> String {
    format!("[reader.{name}]\ndevice = \"tcp://127.0.0.1:{port}\"\nlabel = \"{label}\"\n")
}

#[test]
fn a_reader_is_found_by_its_name_its_label_or_whole_words() {
    let text =
        table("a", "Gate 1", 1) + &table("b", "Gate 10 (exit)", 2) + &table("desk-2", "A", 3);
    let roster = Roster::of(&Config::parse("file".as_ref(), text.as_bytes()));
    let find = |typed, precision| match roster.find(typed, precision) {
        Ok(known) => known.name.clone(),
        Err(error) => error.to_string(),
    };
    for (typed, found) in [
        ("a", "a"),
        ("B", "b"),
        ("gate 1", "a"),
        ("1", "a"),
        ("10 EXIT", "b"),
        ("Gate", "\"Gate\" fits several readers; name one of a, b"),
        ("exi", "there is no reader exi, only a, b, desk-2"),
        ("desk", "there is no reader desk, only a, b, desk-2"),
        ("()", "there is no reader (), only a, b, desk-2"),
    ] {
        assert_eq!(find(typed, Precision::Words), found);
    }
    assert_eq!(find("Gate 1", Precision::Whole), "a");
    assert!(find("exit", Precision::Whole).starts_with("there is no reader"));
}

#[test]
fn what_is_meant_for_an_absent_or_unusable_reader_never_reaches_another() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("gate10");
        let bench = Bench::of(coupler, "gate10 next to gate1");
        bench.insert("ntag213");
        let own = bench.coupler.table() + "label = \"gate10 next to gate1\"\n";
        write_public("absent.toml", own.clone() + &table("gate1", "next", 1));
        write_public(
            "wrong.toml",
            own + &table("gate1", "next", 1) + "bogus = 1\n",
        );
        bench.apdus();
        for line in [WRITE, "apdu FFD6000404AABBCCDD", "reader beep"] {
            cli(&format!("{line} -r gate1 --config absent.toml")).fails("gate1 is not in service");
            cli(&format!("{line} -r gate1 --config wrong.toml")).fails("gate1 is out of use");
            for file in ["absent.toml", "wrong.toml"] {
                cli(&format!("{line} -r next --config {file}")).fails("no reader matches");
            }
            cli(&format!("{line} -r gate --config none.toml")).fails("no reader matches");
        }
        cli("watch --count 1 -r gate1 --config wrong.toml").fails("gate1 is out of use");
        bench.assert_nothing_written();
        cli(&format!("{WRITE} -r gate10 --config wrong.toml")).ok();
    });
}

#[test]
fn words_that_fit_several_readers_are_refused() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let [a, b] = ["a", "b"].map(|name| setup.coupler(name));
        let tables = a.table() + "label = \"Gate 1\"\n" + &b.table() + "label = \"Gate 10\"\n";
        let rig = Rig::start(&tables);
        rig.await_online(&a);
        for line in [
            "card info -r",
            "reader info -r",
            "watch -r",
            "trace",
            "status",
        ] {
            cli(&format!("{line} gate")).fails("fits several readers; name one of a, b");
        }
        let status = cli("status --json Gate~1").json();
        assert_eq!(status["readers"].as_array().unwrap().len(), 1);
        assert_eq!(status["readers"][0]["name"], "a");
        let uid = a.order("insert");
        assert!(cli("watch --count 1 -r Gate~1").ok().contains(&uid));
    });
}
