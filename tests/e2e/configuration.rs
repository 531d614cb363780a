//! DEVICENAME forms and configuration files, as pcscd meets them.

use ccid_bridge::sim::Place;

use crate::common::*;

#[test]
fn every_devicename_form_works_with_no_configuration_file() {
    isolated(|| {
        let tcp = |name| Setup::in_pcscd(Link::tcp()).coupler(name);
        let ipv6 = Setup::in_pcscd(Link::tcp()).coupler_with("ipv6", |options| {
            options.place = Place::Tcp("[::1]:0".parse().unwrap());
        });
        let serial = Setup::in_pcscd(Link::binary()).coupler("serial");
        let couplers = [
            serial,
            ipv6,
            tcp("url"),
            tcp("name"),
            tcp("vendor"),
            tcp("vendor0"),
        ];
        let form = |coupler: &Coupler| match &*coupler.name {
            "ipv6" => format!("\"{}\"", coupler.device),
            "name" => coupler.device.replace("127.0.0.1", "localhost"),
            "vendor" => coupler.device.replace("tcp://", "") + ":",
            "vendor0" => coupler.device.replace("tcp://", "") + ":0:",
            _ => coupler.device.clone(),
        };
        let mut rig = Rig::prepare("");
        std::fs::remove_file(folder().join("config.toml")).unwrap();
        rig.list(
            &couplers
                .each_ref()
                .map(|coupler| (&coupler.name, form(coupler))),
        );
        rig.start_pcscd();
        for (index, coupler) in couplers.iter().enumerate() {
            let uid = coupler.order(&format!("insert --uid 0102030{index}"));
            let client = rig.client(&coupler.name, 0);
            client.await_card();
            assert_eq!(client.connect().uid(), uid);
        }
    });
}

#[test]
fn bad_readers_are_explained_in_pcscds_log_and_take_no_other_down() {
    isolated(|| {
        let good = Setup::in_pcscd(Link::tcp()).coupler("good");
        good.order("insert");
        let bad = "[reader.typo]\ndevice = \"/dev/null\"\nbuad = 9600\n[reader.value]\ndevice = \"zero\"\n";
        let twin = good.table().replace("good", "twin");
        let mut rig = Rig::prepare(&format!("{bad}{}{twin}", good.table()));
        let named = ["typo", "value", "missing", "good", "twin"]
            .map(|name| (name, format!("ccid-bridge:{name}")));
        let direct = [
            ("again", good.device.clone()),
            ("ble", "ble://AA:BB:CC:DD:EE:FF".into()),
        ];
        rig.list(&[&named[..], &direct].concat());
        rig.start_pcscd();
        assert_eq!(reader_names(), ["good 00 00"]);
        rig.client("good", 0).connect().assert_echoes(1);
        for message in [
            "config.toml:5: reader typo: unknown key \"buad\": did you mean \"baud\"?",
            "config.toml:7: reader value: ",
            "has no [reader.missing]",
            "config.toml:14: reader twin: reader good already uses tcp://",
            "remove one from reader.conf",
            "configure the reader with daemon = true",
        ] {
            rig.await_log(message);
        }
    });
}

#[test]
fn a_stray_line_above_a_key_file_brings_no_link_up_in_the_clear() {
    isolated(|| {
        let north = Setup::in_pcscd(Link::tcp()).coupler("north");
        let direct = Setup::in_pcscd(Link::tcp()).coupler("direct");
        let rest = "; seal the north reader.\nkey_file = \"/etc/north.key\"\nescapes = \"none\"\n";
        let mut rig = Rig::prepare(&(north.table() + rest));
        rig.list(&[("north", "ccid-bridge:north"), ("direct", &direct.device)]);
        rig.start_pcscd();
        assert_eq!(reader_names(), ["direct 00 00"]);
        rig.await_log("comments start with #");
        assert_eq!(north.stats().connections, 0);
    });
}

#[test]
fn a_file_saved_by_notepad_works_and_its_label_is_the_readers_name() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::binary()).coupler("desk");
        coupler.order("insert");
        let text = coupler.table().replace("binary", "Binary")
            + "baud = \"38400\"\nlabel = \"Entrée %s\"\n";
        let mut rig = Rig::prepare(&text);
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        write_public(
            "config.toml",
            saved
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect::<Vec<_>>(),
        );
        rig.start_pcscd();
        assert_eq!(rig.client("Entrée %s", 0).await_card(), hex(ECHO_ATR));
    });
}

#[test]
fn a_file_that_is_huge_or_never_ends_does_not_hang_pcscd() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("direct");
        let mut rig = Rig::prepare("");
        rig.list(&[("named", "ccid-bridge:named"), ("direct", &coupler.device)]);
        let path = folder().join("config.toml");
        std::fs::File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .set_len(1 << 32)
            .unwrap();
        for cause in ["larger than the limit of 1 MiB", "not a regular file"] {
            rig.start_pcscd();
            assert_eq!(reader_names(), ["direct 00 00"]);
            rig.await_log(cause);
            std::fs::remove_file(&path).unwrap();
            nix::unistd::mkfifo(&path, nix::sys::stat::Mode::from_bits_truncate(0o644)).unwrap();
        }
    });
}
