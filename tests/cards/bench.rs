//! One simulated coupler behind pcscd, and the program as a user runs it.

use std::fs::File;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use ccid_bridge::proto::Framing;
use ccid_bridge::sim::{Model, Panel, Profile};
use serde_json::Value;

use crate::common::*;

pub struct Bench {
    pub coupler: Coupler,
    _rig: Rig,
    pub client: Client,
}

impl Bench {
    /// A K663.
    pub fn serial() -> Self {
        Self::new(Setup::in_pcscd(Link::binary()), "")
    }

    /// An E663.
    pub fn network() -> Self {
        Self::new(Setup::in_pcscd(Link::tcp()), "")
    }

    pub fn new(setup: Setup, label: &str) -> Self {
        Self::of(setup.coupler("gate"), label)
    }

    pub fn model(model: Model) -> Self {
        let link = if model.framing() == Framing::Tcp {
            Link::tcp()
        } else {
            Link::binary()
        };
        let coupler = Setup::in_pcscd(link)
            .coupler_with("gate", |it| it.profile = Profile::of(model, link.framing));
        Self::of(coupler, "")
    }

    pub fn of(coupler: Coupler, label: &str) -> Self {
        let rig = Rig::start(&format!("{}label = {label:?}\n", coupler.table()));
        rig.await_online(&coupler);
        let client = Client::new(&rig.config.readers[0].pcsc_name(), 0);
        Self {
            coupler,
            _rig: rig,
            client,
        }
    }

    pub fn with(card: &str) -> Self {
        let bench = Self::network();
        bench.insert(card);
        bench
    }

    /// Returns the UID once pcscd has seen the card.
    pub fn insert(&self, card: &str) -> String {
        self.remove();
        let uid = self.coupler.order(&format!("insert {card}"));
        self.client.await_card();
        uid
    }

    pub fn insert_image(&self, kind: &str, image: &[u8]) -> String {
        let path = write_public("inserted.bin", image);
        self.insert(&format!("{kind} --dump {}", path.display()))
    }

    pub fn remove(&self) {
        self.coupler.order("remove");
        self.client.await_empty();
    }

    pub fn panel(&self) -> Panel {
        self.coupler.with(|coupler, _| coupler.panel().clone())
    }

    pub fn writes(&self) -> u32 {
        self.panel().register_writes.values().sum()
    }

    pub fn register(&self, address: u16) -> Option<Vec<u8>> {
        self.panel().registers.remove(&address)
    }

    /// As the factory or another tool would.
    pub fn preset(&self, address: u16, bytes: &[u8]) {
        let bytes = bytes.to_vec();
        self.coupler
            .with(move |coupler, _| coupler.panel().registers.insert(address, bytes));
    }

    /// The APDUs since the last call.
    pub fn apdus(&self) -> Vec<Vec<u8>> {
        self.coupler
            .journal()
            .iter()
            .map(|entry| entry.apdu.to_vec())
            .collect()
    }

    /// The blocks that UPDATE BINARY or MIFARE CLASSIC WRITE went to since the last call.
    pub fn written(&self) -> Vec<u8> {
        let updates = self
            .apdus()
            .into_iter()
            .filter(|apdu| matches!(apdu[1], 0xD6 | 0xF4));
        updates.map(|apdu| apdu[3]).collect()
    }

    /// Takes the card out of the field and back, which ends any authentication.
    pub fn tap_again(&self) {
        cli("reader field off").ok();
        self.client.await_empty();
        cli("reader field on").ok();
        self.client.await_card();
    }

    #[track_caller]
    pub fn assert_nothing_written(&self) {
        assert!(
            self.apdus()
                .iter()
                .all(|apdu| !matches!(apdu[1], 0xD6 | 0xF4 | 0xF5))
        );
    }
}

pub trait Online {
    fn await_online(&self, coupler: &Coupler);
}

impl Online for Rig {
    fn await_online(&self, coupler: &Coupler) {
        let label = self.config.reader(&coupler.name).unwrap().pcsc_name();
        let client = Client::new(&label, 0);
        eventually("the coupler answers", || {
            client.connect_direct().escape(1, &hex("58 20 01")).is_ok()
        });
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    #[track_caller]
    pub fn ends(self, code: i32, message: &str) -> Self {
        assert!(
            self.code == Some(code) && self.stderr.contains(message),
            "{self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn fails(self, message: &str) -> Self {
        self.ends(1, message)
    }
}

/// The words of `line` are the arguments, with `~` for a space inside one.
pub fn command(line: &str) -> Command {
    let mut command = Background::command(PROGRAM);
    let words = line.split_whitespace().map(|word| word.replace('~', " "));
    command.args(words).current_dir(folder());
    command
}

pub fn cli(line: &str) -> Ran {
    piped(line, b"")
}

pub fn piped(line: &str, input: &[u8]) -> Ran {
    let input = File::open(write_public("stdin", input)).unwrap();
    let output = command(line).stdin(input).output().unwrap();
    Ran {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&output.stderr),
    }
}

/// With a terminal for standard input and standard error.
pub fn typed(line: &str, keys: &str) -> Ran {
    let size = nix::pty::Winsize {
        ws_row: 24,
        ws_col: 80,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    let pty = nix::pty::openpty(&size, None).unwrap();
    let child = command(line)
        .env("TERM", "xterm")
        .stdin(pty.slave.try_clone().unwrap())
        .stderr(pty.slave)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut terminal, mut shown) = (File::from(pty.master), Vec::new());
    terminal.write_all(keys.as_bytes()).unwrap();
    // The end of a pseudo-terminal is an error.
    terminal.read_to_end(&mut shown).unwrap_err();
    let output = child.wait_with_output().unwrap();
    Ran {
        code: output.status.code(),
        stdout: text(&output.stdout),
        stderr: text(&shown),
    }
}

/// With nobody reading standard output.
pub fn unread(line: &str) -> Option<i32> {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    command(line).stdout(writer).output().unwrap().status.code()
}

/// The card's memory as it is now.
pub fn dumped(options: &str) -> Vec<u8> {
    cli(&format!("card dump now.bin --force {options}")).ok();
    saved("now.bin")
}

pub fn saved(name: &str) -> Vec<u8> {
    std::fs::read(folder().join(name)).unwrap()
}

/// A text as Windows editors save it: UTF-16 with a mark, and CR LF.
pub fn as_on_windows(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}
