//! The steps that every command takes to change the configuration: lock, edit, verify, save and apply.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;

use anyhow::{Context, Result, bail, ensure};

use super::Document;
use super::seal::{self, Standing};
use crate::config::{Config, Problem, no_such_reader};
use crate::system::apply::{self, Scope};
use crate::system::{Host, check, conflicts, keys};

const UNCHANGED: &str = "nothing was changed";

/// What an edit is about. It may change nothing else.
#[derive(Clone, Copy, Debug)]
pub enum Subject<'a> {
    NewReader(&'a str),
    Reader(&'a str),
    Users,
}

#[derive(Debug)]
pub struct Edit<'a> {
    /// The command makes its changes here.
    pub document: Document,
    pub before: Config,
    /// Whether the edit may unseal a link, or leave a reader that cannot work.
    pub force: bool,
    host: &'a Host,
    reader: Option<&'a str>,
    original: Document,
    _turn: File,
}

impl<'a> Edit<'a> {
    /// A reader can be changed or removed while it or another has a mistake, since that is how it is mended.
    pub fn begin(host: &'a Host, subject: Subject<'a>) -> Result<Self> {
        if let Subject::Reader(_) = subject {
            // The lock would make the folder of a file that is not there.
            Config::load(&host.config)?;
        }
        let turn = host.lock_config()?;
        let document = Document::open(&host.config)?;
        let mut before = document.config();
        // After a mistake that costs all readers, there is no saying which lines are whose.
        let is_in_doubt = before
            .problems
            .iter()
            .any(|problem| problem.reader.is_none());
        if is_in_doubt || !matches!(subject, Subject::Reader(_)) {
            before = check::flawless(before).context(UNCHANGED)?;
        }
        let reader = match subject {
            Subject::Reader(name) if !before.mentions(name) => {
                bail!(no_such_reader(
                    name,
                    before.names.iter().map(String::as_str)
                ))
            }
            Subject::Reader(name) | Subject::NewReader(name) => Some(name),
            Subject::Users => None,
        };
        Ok(Self {
            original: document.clone(),
            document,
            before,
            force: false,
            host,
            reader,
            _turn: turn,
        })
    }

    pub fn has_changes(&self) -> bool {
        self.document != self.original
    }

    /// Fails if the edit so far adds a mistake, touches something else or unseals a link.
    pub fn verify(&self) -> Result<Config> {
        let after = self.document.config();
        let finding = |problem: &Problem| (problem.reader.clone(), problem.message.clone());
        let old: HashSet<_> = self.before.problems.iter().map(finding).collect();
        if after
            .problems
            .iter()
            .any(|problem| !old.contains(&finding(problem)))
        {
            return check::flawless(after).context(UNCHANGED);
        }
        ensure!(
            after.keeps_all_but(self.reader, &self.before),
            "cannot change {} without touching something else: edit the file, then run `ccid-bridge apply`",
            self.host.config.display()
        );
        if let Some(name) = self.reader.filter(|_| !self.force)
            && let Some(sign) = self.sign_of_lost_seal(name)?
        {
            bail!(
                "{UNCHANGED}: {sign}, and without a key the link would be in the clear; give it its key file, or use --force to unseal it"
            );
        }
        Ok(after)
    }

    fn sign_of_lost_seal(&self, name: &str) -> Result<Option<String>> {
        let Some(new) = Standing::of(&self.document, name)?.filter(|new| !new.is_sealed) else {
            return Ok(None);
        };
        let key = self.host.on_disk(keys::path_for(self.host, name));
        Ok(match Standing::of(&self.original, name)? {
            Some(old) if old.is_sealed => Some(format!("reader {name} is sealed")),
            Some(old) if old.known == new.known => None,
            None if key.exists() => {
                Some(format!("reader {name} has had the key {}", key.display()))
            }
            _ => seal::noted_name(&self.original, &new.known)
                .map(|removed| format!("reader {removed} was sealed when it was removed")),
        })
    }

    /// Verifies and saves the edit, and then says `summary`. Returns the configuration to apply.
    pub fn save(&mut self, summary: impl Display) -> Result<Config> {
        let after = self.verify()?;
        if self.has_changes() {
            self.judge_conflicts(&after)?;
            self.update_notes()?;
            self.document.save()?;
        }
        self.host.done(summary);
        Ok(after)
    }

    /// Only what the edit itself breaks stops it, so that one dead reader holds up no work on another.
    fn judge_conflicts(&self, after: &Config) -> Result<()> {
        let old = conflicts::find(self.host, &self.before);
        let old: HashSet<&str> = old.iter().map(|conflict| &*conflict.what).collect();
        // A mistake hides its reader's conflicts, and another file may be meant for another machine.
        let is_strict = !self.force
            && self.before.problems.is_empty()
            && (self.host.has_usual_config || self.host.root.is_some());
        let mut refusals = Vec::new();
        let mut warnings = Vec::new();
        for conflict in conflicts::find(self.host, after) {
            let is_new = !old.contains(&*conflict.what);
            if is_new && conflict.is_fatal && is_strict {
                refusals.push(conflict.to_string());
            } else if is_new || conflict.is_fatal {
                warnings.push(conflict);
            }
        }
        ensure!(
            refusals.is_empty(),
            "{}\n{UNCHANGED}; `add` and `set` save it all the same with --force",
            refusals.join("\n")
        );
        warnings
            .iter()
            .for_each(|conflict| self.host.warn(conflict));
        Ok(())
    }

    fn update_notes(&mut self) -> Result<()> {
        let Some(name) = self.reader else {
            return Ok(());
        };
        let old = Standing::of(&self.original, name)?;
        match (old, Standing::of(&self.document, name)?) {
            (Some(old), None) if old.is_sealed => seal::leave_note(&mut self.document, &old.known)?,
            (Some(old), Some(new)) if old.known == new.known => {}
            (_, Some(new)) => seal::drop_notes(&mut self.document, &new.known),
            (_, None) => {}
        }
        Ok(())
    }

    /// With no scope, this is left to `apply`. Returns whether the edit is in force.
    pub fn apply(self, saved: Config, scope: Option<Scope<'_>>) -> Result<bool> {
        let context = "the edit is saved, but is not in force until `ccid-bridge apply` succeeds";
        let saved = check::flawless(saved).context(context)?;
        if scope.is_some() {
            // The whole file is applied, and `--force` speaks only for the edited reader.
            let excused = self.reader.filter(|_| self.force);
            check::keeps_seals(self.host, &saved, excused).context(context)?;
        }
        apply::after_edit(self.host, &saved, scope)
    }
}
