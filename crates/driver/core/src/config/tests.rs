use std::time::Duration;

use super::*;
use crate::proto::{Duplex, Framing};

const CLEAN: &str = "# Entree\n[reader.desk]\ndevice = \"/dev/ttyS9\"\nbaud = 115200\nframing = \"binary\"\n\
                     daemon = true\n\n[reader.gate]\ndevice = \"tcp://gate.example:4000\"\n";

fn parse(bytes: impl AsRef<[u8]>) -> Config {
    Config::parse(Path::new("c.toml"), bytes.as_ref())
}

fn names(config: &Config) -> Vec<&str> {
    config.readers.iter().map(|reader| &*reader.name).collect()
}

#[test]
fn a_clean_file_gives_its_values_and_the_defaults() {
    let config = parse(CLEAN);
    assert_eq!(config.problems, []);
    let [desk, gate] = &config.readers[..] else {
        panic!()
    };
    assert_eq!(
        (desk.baud, desk.framing.session_framing(), desk.daemon),
        (115_200, Framing::Binary, true)
    );
    assert_eq!(
        (gate.framing.session_framing(), gate.duplex, gate.daemon),
        (Framing::Tcp, Duplex::Full, false)
    );
    assert_eq!(gate.device.to_string(), "tcp://gate.example:4000");
    assert_eq!(gate.pcsc_name(), "gate");
    assert_eq!(
        config.socket_path("desk"),
        Path::new("/run/ccid-bridge/desk.sock")
    );
}

#[test]
fn a_file_as_people_save_it_reads_like_the_clean_one() {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let variants: Vec<Vec<u8>> = vec![
        marked.clone().into(),
        utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        format!("{CLEAN}\x1a").into(),
        [b"# Entr\xe9e\n", CLEAN.as_bytes()].concat(),
        CLEAN.replace("\"binary\"", "\"Binary\"").into(),
        CLEAN.replace("115200", "\"115200\"").into(),
        CLEAN.replace("true", "\"Yes\"").into(),
        CLEAN.replace("true", "True").into(),
        CLEAN.replace(" = true", "=TRUE# a = b").into(),
        format!("{CLEAN}daemon = False").into(),
        CLEAN.replace("tcp://gate", "TCP://Gate").into(),
        CLEAN.replace(":4000", ":4000/").into(),
        CLEAN.replace("baud", "Baud").into(),
        CLEAN.replace(" = ", "\u{a0}=\u{a0}").into(),
        CLEAN
            .replace("= \"", "=   \" ")
            .replace("\"\n", " \" \t\n  ")
            .into(),
    ];
    for variant in variants {
        assert_eq!(parse(&variant), parse(CLEAN), "{}", variant.escape_ascii());
    }
}

#[test]
fn utf16_without_a_mark_is_named_and_not_guessed() {
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        let config = parse(CLEAN.encode_utf16().flat_map(order).collect::<Vec<u8>>());
        assert_eq!(config.readers, []);
        assert!(
            config.problems[0]
                .message
                .contains("without a byte-order mark")
        );
    }
}

#[test]
fn a_mistake_names_its_line_and_fix_and_spares_the_other_readers() {
    let cases: [(&[u8], &str); 20] = [
        (b"key_file = 'gate.key'", "give the full path"),
        (b"key_file = '/k'\nframing = 'ascii'", "cannot be sealed"),
        (b"key_role = 'admin'", "without key_file"),
        (b"escapes = 'some'", "use \"all\" or \"safe\" or \"none\""),
        (
            b"fast_baud = 57600",
            "use one of 115200, 230400, 460800, 921600",
        ),
        (
            b"fast_baud = 921600\nframing = 'ascii'",
            "only the binary framing",
        ),
        (b"reply_timeout_ms = 3", "from 200 to 30000"),
        (
            b"buad = 9600",
            "unknown key \"buad\": did you mean \"baud\"?",
        ),
        (b"zzz = 1", "use one of device, label"),
        (b"log = \"debug\"", "put it above the first reader"),
        (
            b"baud = \"fast\"",
            "baud cannot be \"fast\": use a whole number from 1200 to 4000000",
        ),
        (b"slots = 17", "from 1 to 16"),
        (b"required_slots = [16]", "from 0 to 15, such as [1]"),
        (b"required_slots = ['sam']", "from 0 to 15, such as [1]"),
        (b"required_slots = [2]\nslots = 2", "slots count from 0"),
        (
            b"framing = \"hex\"",
            "use \"binary\" or \"ascii\" or \"tcp\"",
        ),
        (b"daemon = 3", "use true or false"),
        (b"label = \"Entr\xe9e\"", "save the file as UTF-8"),
        (b"Device = \"/dev/b\"", "device is set twice"),
        (b"rs485 = true", "set duplex = \"half\""),
    ];
    for (line, expected) in cases {
        let head = b"[reader.a]\ndevice = \"/dev/a\"\n[reader.bad]\ndevice = \"/dev/b\"\n";
        let config = parse([head, line, b"\n[reader.c]\ndevice = \"/dev/c\"\n"].concat());
        assert_eq!(names(&config), ["a", "c"], "{expected}");
        assert_eq!(config.names, ["a", "bad", "c"]);
        let [problem] = &config.problems[..] else {
            panic!("{:?}", config.problems)
        };
        let message = problem.to_string();
        assert!(message.starts_with("c.toml:5: reader bad: "), "{message}");
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn the_second_reader_on_one_device_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let alias = folder.path().join("alias");
    std::os::unix::fs::symlink("/dev/null", &alias).unwrap();
    for (first, second) in [
        ("tcp://HOST", "host:3999:0:"),
        ("/dev/null", alias.to_str().unwrap()),
    ] {
        let config = parse(format!(
            "[reader.a]\ndevice = '{first}'\n[reader.b]\ndevice = '{second}'"
        ));
        assert_eq!(names(&config), ["a"]);
        assert!(
            config.problems[0]
                .to_string()
                .starts_with("c.toml:4: reader b: reader a already uses")
        );
    }
}

#[test]
fn a_reader_with_a_mistake_keeps_its_coupler_from_a_later_one() {
    let sealed = "[reader.a]\ndevice = '/dev/a'\nkey_file = '/k'\nbuad = 1\n";
    let config = parse(format!("{sealed}[reader.b]\ndevice = '/dev/a'\n"));
    assert_eq!(config.readers, []);
    assert!(config.problems[1].message.contains("reader a already uses"));
}

#[test]
fn a_bad_line_at_the_top_costs_all_readers() {
    for (line, fix) in [
        ("runtime_dir = run", "key = \"text\""),
        ("runtime_dir = \"run\"", "use a full path"),
        ("```toml", "remove the ``` lines"),
        ("colour = 1", "unknown key"),
        ("log = \"loud\"", "log cannot be"),
        ("key_file = \"/k\"", "put it under a [reader.NAME] line"),
    ] {
        let config = parse(format!("{line}\n{CLEAN}"));
        assert_eq!(config.readers, [], "{line}");
        assert_eq!(config.names, ["desk", "gate"], "{line}");
        let [problem] = &config.problems[..] else {
            panic!("{:?}", config.problems)
        };
        assert_eq!((problem.line, &problem.reader), (1, &None));
        assert!(problem.message.contains(fix), "{problem}");
    }
}

#[test]
fn a_mistake_that_may_part_a_reader_from_its_keys_costs_all_readers() {
    for (line, fix) in [
        ("; seal the north reader.", "comments start with #"),
        ("key_file: \"/k\"", "key = \"text\""),
        ("label = Front desk", "key = \"text\""),
        ("label = \"open", "key = \"text\""),
        ("label = “a”", "typographic quotes"),
        ("device = \"/dev/b\"", "write each key once"),
        ("[reader.north]", "each reader has one table"),
        ("[Reader.north]", "used twice"),
        ("[reader.\" north\"]", "used twice"),
        ("[raeder.north]", "head each reader"),
        ("[north]", "head each reader"),
        ("[[reader.west]]", "head each reader"),
        ("[reader.\"north gate\"]", "a name has up to"),
        ("[reader.north.security]", "inside it"),
        ("[reader.south.security]", "inside it"),
        ("[[reader.south.keys]]", "inside it"),
        ("reader.south.escapes = 'none'", "inside it"),
        ("[reader.west", "each reader has one table"),
        ("reader.west]", "each reader has one table"),
        (";[reader.west]", "each reader has one table"),
    ] {
        let head = "[reader.south]\ndevice = '/dev/s'\n[reader.north]\ndevice = '/dev/n'";
        let config = parse(format!("{head}\n{line}\nkey_file = '/k'\n"));
        assert_eq!(config.readers, [], "{line}");
        assert!(config.mentions("south"), "{line}");
        let problem = config.problems_costing("south").next().unwrap();
        assert_eq!((problem.line, &problem.reader), (5, &None), "{line}");
        assert!(problem.message.contains(fix), "{line}: {problem}");
    }
}

#[test]
fn no_stray_line_anywhere_leaves_a_reader_weaker_than_its_table() {
    let clean = "[reader.a]\ndevice = '/dev/a'\nkey_file = '/a'\nescapes = 'none'\n\
                 [reader.b]\ndevice = '/dev/b'\nkey_file = '/b'\nescapes = 'none'";
    let lines: Vec<&str> = clean.lines().collect();
    let strays = [
        "; see reader.",
        "[",
        "]",
        "[x]",
        "[reader]",
        "[reader.a]",
        "[reader.b]",
        "[reader.a.x]",
        "[reader.b.x]",
        "x",
        "x = [",
        "x = {",
        "x = '''",
        "x = 1",
        "\"",
        "=",
        "<<<<<<< HEAD",
    ];
    let wanted = parse(clean).readers;
    for stray in strays {
        for at in 0..=lines.len() {
            let text = [&lines[..at], &[stray], &lines[at..]].concat().join("\n");
            for reader in parse(&text).readers {
                assert!(wanted.contains(&reader), "{text}");
            }
        }
    }
}

#[test]
fn a_name_of_hexadecimal_digits_is_not_taken_for_a_key() {
    let name = "0123456789abcdef01234567";
    let config = parse(format!("[reader.{name}]\ndevice = '/dev/a'\nbuad = 1"));
    assert_eq!(config.problems[0].reader.as_deref(), Some(name));
}

#[test]
fn odd_spaces_are_mended_between_values_and_kept_inside_them() {
    let config = parse(
        "pcsc_users = ['a',\u{a0}'b']\u{a0}# it's\n[reader.a]\ndevice =\u{202f}'/dev/a'\nlabel = 'x\u{a0}= True'",
    );
    assert_eq!(config.problems, []);
    assert_eq!(config.pcsc_users, ["a", "b"]);
    assert_eq!(config.readers[0].pcsc_name(), "x\u{a0}= True");
}

#[test]
fn a_bluetooth_reader_without_the_daemon_is_told_so() {
    let config = parse("[reader.b]\ndevice = \"ble://aa:bb:cc:dd:ee:ff\"\n");
    assert!(config.problems[0].to_string().contains("add daemon = true"));
}

#[test]
fn oversized_and_special_files_are_refused_at_once() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    let comment = |length: usize| format!("#{}", " ".repeat(length - 1));
    std::fs::write(&path, comment(1 << 20)).unwrap();
    assert_eq!(Config::load(&path).unwrap(), Config::default());
    std::fs::write(&path, comment((1 << 20) + 1)).unwrap();
    assert!(
        Config::load(&path)
            .unwrap_err()
            .to_string()
            .contains("1 MiB")
    );

    let fifo = folder.path().join("fifo");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    for special in [&fifo, Path::new("/dev/zero"), folder.path()] {
        assert!(
            Config::load(special)
                .unwrap_err()
                .to_string()
                .contains("not a regular file")
        );
    }
}

#[test]
fn every_device_form_is_understood() {
    for (text, meaning) in [
        ("tcp://10.0.0.1", "tcp://10.0.0.1:3999"),
        ("tcp://[FD00:0::2]", "tcp://[fd00::2]:3999"),
        ("tcp://[fe80::1%Eth0]:1", "tcp://[fe80::1%Eth0]:1"),
        ("gate:4000:", "tcp://gate:4000"),
        ("10.0.0.1:3999:0:", "tcp://10.0.0.1:3999"),
        (
            "/dev/serial/by-path/pci-0:1.0",
            "/dev/serial/by-path/pci-0:1.0",
        ),
        ("BLE://aa-bb-cc-dd-ee-0f", "ble://AA:BB:CC:DD:EE:0F"),
    ] {
        assert_eq!(text.parse::<Device>().unwrap().to_string(), meaning);
    }
    for (text, fix) in [
        ("ttyUSB0", "full path"),
        ("udp://gate", "full path"),
        ("00:11:22:33:44:55", "ble://"),
        ("tcp://", "the host must be"),
        ("tcp://gate:0", "1 to 65535"),
        ("tcp://fd00::2", "brackets"),
        ("tcp://[fe80::5]", "as in tcp://[fe80::5%eth0]"),
        ("tcp://[FE80::5%]:4000", "needs its interface"),
        ("tcp://10.0.0.010", "leading zeros"),
        ("gate:3999:1:00112233", "only plain TCP"),
        ("ble://aa:bb", "six bytes"),
        ("/dev/a\nb", "control character"),
    ] {
        assert!(text.parse::<Device>().unwrap_err().contains(fix), "{text}");
    }
}

#[test]
fn a_label_becomes_a_name_that_reader_conf_can_hold() {
    let mut reader = ReaderConfig::new("desk", Device::Serial("/dev/a".into()));
    for (label, name) in [
        (
            "a \"b\"\nLIBPATH /x".to_owned(),
            "a 'b' LIBPATH /x".to_owned(),
        ),
        (" \t".into(), "desk".into()),
        ("é".repeat(100), "é".repeat(60)),
    ] {
        reader.label = Some(label);
        assert_eq!(reader.pcsc_name(), name);
    }
}

#[test]
fn timing_keys_reach_the_session() {
    let config = parse(
        "[reader.a]\ndevice = '/dev/a'\ncommand_timeout_s = 7\nheartbeat_s = 0\npoll_interval_ms = 40",
    );
    let settings = config.readers[0].settings();
    assert_eq!(settings.command_limit, Duration::from_secs(7));
    assert_eq!(settings.heartbeat, None);
    assert_eq!(settings.poll_interval, Duration::from_millis(40));
}

#[test]
fn the_example_is_valid_with_its_readers_uncommented_and_has_none_otherwise() {
    let example = include_str!("../../../../../config/config.toml");
    assert_eq!(parse(example), Config::default());
    let uncommented = example.lines().map(|line| match line.strip_prefix('#') {
        Some(setting) if !setting.starts_with(' ') => setting,
        _ => line,
    });
    let text = uncommented.collect::<Vec<_>>().join("\n");
    let config = parse(&text);
    assert_eq!(config.problems, []);
    assert_eq!(
        names(&config),
        ["gate", "desk", "barrier", "counter", "handheld"]
    );
    for key in keys::KEYS.iter().map(|key| key.name) {
        assert!(
            text.contains(&format!("\n{key} = ")),
            "{key} has no example"
        );
    }
}

fn fingerprint(table: &str) -> Fingerprint {
    let text = format!("[reader.a]\n{table}");
    let config = Config::parse("test".as_ref(), text.as_bytes());
    assert_eq!(config.problems, []);
    Fingerprint::of(&config.readers[0])
}

#[test]
fn a_fingerprint_gives_each_key_as_it_is_written() {
    let serial = "device = '/dev/ttyS9'\nlabel = 'east'\nbaud = 115200\nfast_baud = 921600\n\
        duplex = 'half'\nslots = 2\nrequired_slots = [0, 1]\ndaemon = true\nreset_line = 'dtr-inverted'\nrs485 = 'inverted'\n\
        serial_number = 'A1'\nreply_timeout_ms = 900\ncommand_timeout_s = 7\nheartbeat_s = 0\n\
        poll_interval_ms = 30\nkey_file = '/k'\nkey_role = 'admin'\nescapes = 'all'\nframing = 'binary'";
    let ble =
        "device = 'ble://AA:BB:CC:DD:EE:FF'\ndaemon = true\nrequire_bond = false\nenabled = false";
    let ufr = "device = '/dev/ttyS9'\nframing = 'ufr'\npresence_probe = false";
    let mut unseen: Vec<&str> = keys::KEYS.iter().map(|key| key.name).collect();
    for table in [serial, ble, ufr] {
        let found = fingerprint(table).0;
        for (key, value) in table.parse::<toml::Table>().unwrap() {
            assert_eq!(found[&key], serde_json::json!(value), "{key}");
            unseen.retain(|other| *other != key);
        }
    }
    assert_eq!(unseen, [""; 0]);
}

#[test]
fn writing_out_the_defaults_changes_no_fingerprint() {
    for table in [
        "device = '/dev/ttyS9'\n",
        "device = '/dev/ttyS9'\nframing = 'ufr'\n",
        "device = '/dev/ttyS9'\nduplex = 'lpcd'\n",
        "device = 'tcp://localhost'\n",
    ] {
        let short = fingerprint(table);
        let set = short.0.iter().filter(|(_, value)| !value.is_null());
        let long: String = set
            .map(|(key, value)| format!("{key} = {value}\n"))
            .collect();
        assert_eq!(fingerprint(&long), short);
    }
}

#[test]
fn fingerprints_differ_only_in_keys_that_both_know() {
    let ours = fingerprint("device = '/dev/ttyS9'");
    let theirs = r#"{"baud": 9600, "duplex": "full", "of_a_later_version": 1}"#;
    let theirs: Fingerprint = serde_json::from_str(theirs).unwrap();
    assert_eq!(ours.differences(&theirs), ["baud"]);
    assert_eq!(theirs.differences(&ours), ["baud"]);
}
