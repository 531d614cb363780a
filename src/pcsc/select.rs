//! From what the user typed, and a slot number, to pcscd's names.

use std::ffi::CString;

use anyhow::{Context as _, Result, anyhow, ensure};
use pcsc::{Context, Scope};

use super::reader::parts;
use super::{Reader, explain, list_readers};
use crate::config::Config;
use crate::config::naming::{Precision, Roster, Unclear};
use crate::text::printable;

/// Which slots the user means.
#[derive(Debug)]
pub struct Filter {
    typed: Option<String>,
    slot: Option<u8>,
    config: Config,
}

impl Filter {
    pub fn new(typed: Option<&str>, slot: Option<u8>, config: &Config) -> Self {
        Self {
            typed: typed.map(String::from),
            slot,
            config: config.clone(),
        }
    }

    /// The slots among pcscd's `names` that are meant. There are none while the reader is absent.
    /// It fails if waiting would not help: several readers fit, or the reader's table has a mistake.
    pub fn select(&self, names: Vec<CString>) -> Result<Vec<CString>> {
        let mut names = self.of_reader(names)?;
        if let Some(slot) = self.slot {
            names.retain(|name| parts(&name.to_string_lossy()).slot == slot);
        }
        Ok(names)
    }

    /// Like `select`, for a caller that has no use for the reason.
    pub fn apply(&self, names: Vec<CString>) -> Vec<CString> {
        self.select(names).unwrap_or_default()
    }

    /// All the slots of the reader that is meant.
    fn of_reader(&self, mut names: Vec<CString>) -> Result<Vec<CString>> {
        let Some(typed) = &self.typed else {
            return Ok(names);
        };
        // Only pcscd's numbers tell two readers with one label apart.
        let is_typed = |name: &&CString| name.to_string_lossy().eq_ignore_ascii_case(typed);
        if let Some(name) = names.iter().find(is_typed) {
            return Ok(vec![name.clone()]);
        }
        let mut roster = Roster::of(&self.config);
        for name in &names {
            roster.add_listed(parts(&name.to_string_lossy()).label);
        }
        let known = match roster.find(typed, Precision::Words) {
            Ok(known) => known,
            Err(Unclear::Unknown { .. }) => return Ok(Vec::new()),
            Err(several) => return Err(several.into()),
        };
        let label = known.label.as_deref().with_context(|| {
            let problem = self.config.problems_costing(&known.name).next();
            let problem = problem.map(ToString::to_string).unwrap_or_default();
            format!("{} is out of use: {problem}", known.name)
        })?;
        names.retain(|name| parts(&name.to_string_lossy()).label == label);
        ensure!(
            roster.with_label(label).count() == 1 && is_one_reader(&names),
            "several readers have the label {label}; give a whole PC/SC name:{}",
            listed(&names)
        );
        Ok(names)
    }

    /// The first slot that matches. It fails if several readers do.
    pub fn find(self) -> Result<Reader> {
        let context = Context::establish(Scope::System).map_err(explain)?;
        let all = list_readers(&context).map_err(explain)?;
        let names = self.select(all.clone())?;
        ensure!(
            is_one_reader(&names),
            "choose one with --reader:{}",
            listed(&names)
        );
        match names.into_iter().min() {
            Some(name) => Ok(Reader::new(context, name)),
            None => Err(self.why_none(&all)),
        }
    }

    fn why_none(&self, all: &[CString]) -> anyhow::Error {
        let has_reader = self
            .of_reader(all.to_vec())
            .is_ok_and(|slots| !slots.is_empty());
        let configured = self
            .typed
            .as_deref()
            .filter(|typed| self.config.mentions(typed));
        let reason = match (self.slot, configured) {
            _ if all.is_empty() => return anyhow!("pcscd has no readers"),
            (Some(slot), _) if has_reader => format!("there is no slot {slot}, counting from 0"),
            (_, Some(name)) => format!("{name} is not in service (see `ccid-bridge status`)"),
            _ => "no reader matches".into(),
        };
        anyhow!("{reason}; pcscd has:{}", listed(all))
    }
}

fn is_one_reader(names: &[CString]) -> bool {
    let reader_of = |name: &CString| parts(&name.to_string_lossy()).reader.to_owned();
    names
        .iter()
        .all(|name| reader_of(name) == reader_of(&names[0]))
}

fn listed(names: &[CString]) -> String {
    let mut lines: Vec<String> = names
        .iter()
        .map(|name| format!("\n  {}", printable(&name.to_string_lossy())))
        .collect();
    lines.sort();
    lines.concat()
}
