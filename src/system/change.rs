//! One thing that `apply` does, would do or has yet to do, and the words for it.

use std::fmt::{self, Display};
use std::path::PathBuf;

use serde::Serialize;
use serde_json::{Value, json};

use super::systemd::{PCSCD_SOCKET, Verb};
use crate::reader::control_socket::Owner;

/// Who notices a change, from the mildest to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Interrupts {
    Nothing,
    /// That reader has an outage, and its handles die.
    Reader,
    /// Every application loses its connection to every reader.
    Pcscd,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The change's `keys` get new values.
    Keys,
    /// The daemon begins to serve the reader.
    OpenLink,
    CloseLink(Owner),
    /// pcscd adds the reader to its list.
    List,
    Unlist,
    LoadLibrary,
    LoadReaderConf,
    /// An owner that started on the applied copy goes back to the file itself.
    LeaveCopy(Owner),
    WriteFile(PathBuf),
    RemoveFile(PathBuf),
    GiveKey(PathBuf),
    Service(Verb, &'static str),
    RevivePcscd,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub kind: Kind,
    pub reader: Option<String>,
    pub keys: Vec<String>,
    pub interrupts: Interrupts,
}

impl Change {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            reader: None,
            keys: Vec::new(),
            interrupts: Interrupts::Nothing,
        }
    }

    /// A change of a reader's keys or, with no reader, of the global ones.
    pub fn of_keys(reader: Option<&str>, keys: &[&str]) -> Self {
        Self {
            reader: reader.map(Into::into),
            keys: keys.iter().map(ToString::to_string).collect(),
            ..Self::new(Kind::Keys)
        }
    }

    pub fn about(mut self, reader: &str) -> Self {
        self.reader = Some(reader.into());
        self
    }

    pub fn interrupting(self, interrupts: Interrupts) -> Self {
        Self { interrupts, ..self }
    }

    /// Merges in what the other owner has to change for the same reader. Returns whether it could.
    pub fn absorb(&mut self, other: &Self) -> bool {
        let is_in_place =
            |change: &Self| change.kind == Kind::Keys && change.interrupts < Interrupts::Pcscd;
        if self.reader != other.reader || !is_in_place(self) || !is_in_place(other) {
            return false;
        }
        self.keys.extend(other.keys.iter().cloned());
        self.keys.sort();
        self.keys.dedup();
        self.interrupts = self.interrupts.max(other.interrupts);
        true
    }

    /// Whether `planned` cannot count as done while this waits. A link that was closed and not
    /// opened again waits under other keys.
    pub fn holds_up(&self, planned: &Self) -> bool {
        let is_link = self.interrupts == Interrupts::Reader && self.reader == planned.reader;
        self == planned || (is_link && planned.interrupts < Interrupts::Pcscd)
    }

    /// The verb in the present and in the past.
    fn verb(&self) -> [&'static str; 2] {
        match self.kind {
            Kind::Keys => ["change", "changed"],
            Kind::OpenLink => ["open", "opened"],
            Kind::CloseLink(_) => ["close", "closed"],
            Kind::List => ["list", "listed"],
            Kind::Unlist => ["drop", "dropped"],
            Kind::LoadLibrary | Kind::LoadReaderConf | Kind::LeaveCopy(_) => ["load", "loaded"],
            Kind::WriteFile(_) => ["write", "wrote"],
            Kind::RemoveFile(_) => ["remove", "removed"],
            Kind::GiveKey(_) => ["let", "let"],
            Kind::Service(verb, _) => [verb.word(), verb.past()],
            Kind::RevivePcscd => ["start", "started"],
        }
    }

    fn object(&self) -> String {
        let reader = self.reader.as_deref().unwrap_or_default();
        match &self.kind {
            Kind::Keys if self.reader.is_none() => self.keys.join(", "),
            Kind::Keys => format!("{} of {reader}", self.keys.join(", ")),
            Kind::OpenLink => format!("the link of {reader} in the daemon"),
            Kind::CloseLink(owner) => format!("the link of {reader} in {}", owner.name()),
            Kind::List => format!("{reader} in pcscd"),
            Kind::Unlist => format!("{reader} from pcscd's list"),
            Kind::LoadLibrary => "the new library".into(),
            Kind::LoadReaderConf => "the new reader.conf".into(),
            Kind::LeaveCopy(owner) => format!(
                "the configuration in {}, which started on the copy that was last applied",
                owner.name()
            ),
            Kind::WriteFile(path) | Kind::RemoveFile(path) => path.display().to_string(),
            Kind::GiveKey(path) => format!("only the link's owner read {}", path.display()),
            Kind::Service(_, unit) => (*unit).into(),
            Kind::RevivePcscd => format!("{PCSCD_SOCKET}, which had failed"),
        }
    }

    pub fn as_done(&self) -> String {
        let [_, past] = self.verb();
        format!("{past} {}", self.object())
    }

    pub fn as_planned(&self) -> String {
        let harm = match self.interrupts {
            Interrupts::Nothing => "",
            Interrupts::Reader if self.reader.is_none() => ", which interrupts its readers",
            Interrupts::Reader => ", which interrupts that reader",
            Interrupts::Pcscd => ", which interrupts every application",
        };
        format!("would {self}{harm}")
    }

    pub fn as_waiting(&self) -> String {
        match self.interrupts {
            Interrupts::Pcscd => format!("{self}, at pcscd's next start"),
            _ => self.to_string(),
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "what": self.to_string(),
            "reader": self.reader,
            "keys": self.keys,
            "interrupts": self.interrupts,
        })
    }
}

impl Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [present, _] = self.verb();
        write!(f, "{present} {}", self.object())
    }
}
