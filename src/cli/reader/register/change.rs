//! `reader register set`, `erase` and `import`.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::springcard::register::file::File;
use ccid_bridge::springcard::register::{Change, Family, Trait, Wanted};
use serde_json::{Value, json};

use super::Registers;
use crate::cli::files;
use crate::cli::terminal::{Consent, note, wrong_usage};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  set uart baud=115200\n  set ip 192.0.2.10/24 gateway=192.0.2.1\n  \
    set protocols felica=off kovio=off\n  set telnet off\n  set telnet-password - < password.txt"
)]
pub struct SetArgs {
    #[command(flatten)]
    target: EraseArgs,
    /// FIELD=VALUE pairs, a value that only one field takes, or `-` for a line of standard input
    #[arg(required = true)]
    value: Vec<String>,
    /// The value is the register's bytes in hexadecimal
    #[arg(long)]
    hex: bool,
}

#[derive(Debug, clap::Args)]
pub struct EraseArgs {
    /// A name from `list`, or an address in hexadecimal
    register: String,
    /// Apply it at once and until the coupler restarts, without writing its memory
    #[arg(long)]
    temporary: bool,
    #[command(flatten)]
    permission: Permission,
}

#[derive(Debug, clap::Args)]
pub struct ImportArgs {
    /// A file from `export`; `-` for standard input
    file: PathBuf,
    /// Only show the difference
    #[arg(long)]
    dry_run: bool,
    /// Also take the IP address and location from another coupler's file, to replace that coupler
    #[arg(long)]
    with_address: bool,
    #[command(flatten)]
    permission: Permission,
}

#[derive(Debug, clap::Args)]
struct Permission {
    /// Allow what can make a coupler unusable: reserved values, and registers that are undocumented or can lock you out
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    consent: Consent,
}

fn warn_of_link(change: &Change) -> bool {
    let risky = change.register.is(Trait::CutsLink);
    if risky {
        note(format_args!(
            "warning: changing {} can cut the link; the reader's configuration must be changed to match",
            change.register.name()
        ));
    }
    risky
}

impl Registers {
    fn how_to_apply(&self) -> &'static str {
        match self.origin.family {
            Some(Family::SpringCore) => {
                "`ccid-bridge reader restart` applies the coupler's stored registers"
            }
            _ => "restart the coupler to apply its stored registers",
        }
    }

    fn describe(&self, change: &Change) -> String {
        let side = |stored: &Option<Vec<u8>>| {
            let meaning = change.register.describe(stored.as_deref(), self.secrets);
            if stored.is_some() {
                meaning
            } else {
                format!("{meaning} (default)")
            }
        };
        format!(
            "{}: {} -> {}",
            change.register.name(),
            side(&change.from),
            side(&change.to)
        )
    }

    fn change_json(&self, change: &Change) -> Value {
        json!({
            "name": change.register.name(),
            "from": self.value(&change.register, change.from.as_deref()),
            "to": self.value(&change.register, change.to.as_deref()),
        })
    }

    fn vet(&self, changes: &[Change], permission: &Permission) -> Result<()> {
        let objections = changes.iter().flat_map(|change| {
            let objections = change.objections(self.origin.family).into_iter();
            objections.map(|objection| format!("\n  {}: {objection}", change.register.name()))
        });
        let guess = "\n  that this is a SpringCore coupler is a guess (see --family)";
        let objections: String = objections
            .chain(self.is_guess.then(|| guess.into()))
            .collect();
        ensure!(
            permission.force || objections.is_empty(),
            "nothing was changed; this needs --force:{objections}"
        );
        Ok(())
    }

    pub(super) fn set(&mut self, args: &SetArgs) -> Result<()> {
        let register = self.register(&args.target.register);
        let mut text = args.value.join(" ");
        if text == "-" {
            let line = io::stdin().lines().next().transpose()?;
            text = line
                .unwrap_or_default()
                .trim_start_matches('\u{feff}')
                .into();
        }
        // An unset shell variable must not bring back the factory password.
        if text.is_empty() {
            wrong_usage("the value is empty; `erase` returns a register to its default");
        }
        let wanted = if args.hex {
            Wanted::hex(&text)
        } else {
            Wanted::parse(&register, &text)
        };
        let from = self.read_one(register)?;
        let to = wanted.and_then(|wanted| wanted.resolve(&register, from.as_deref()));
        let to = to.unwrap_or_else(|error| wrong_usage(error.context(register.name())));
        let change = Change { register, from, to };
        self.apply(&change, change.has_effect(), &args.target)
    }

    pub(super) fn erase(&mut self, args: &EraseArgs) -> Result<()> {
        let register = self.register(&args.register);
        let from = self.read_one(register)?;
        let change = Change {
            register,
            from,
            to: None,
        };
        self.apply(&change, change.from.is_some(), args)
    }

    fn apply(&mut self, change: &Change, differs: bool, args: &EraseArgs) -> Result<()> {
        if args.temporary {
            change.register.ensure_pushable()?;
        }
        // The temporary value in force cannot be read, so it may always differ.
        let needed = differs || args.temporary;
        let mut line = self.describe(change);
        if needed {
            self.vet(std::slice::from_ref(change), &args.permission)?;
            if warn_of_link(change) {
                note(&line);
                args.permission.consent.ask("Go on?")?;
            }
            self.coupler.transaction(|coupler| match args.temporary {
                true => change.push(coupler),
                false => change.store(coupler),
            })?;
        }
        match (needed, args.temporary) {
            (false, _) => line = format!("{}: unchanged, so not written", change.register.name()),
            (true, true) => line += ", until the coupler restarts",
            (true, false) => note(self.how_to_apply()),
        }
        let mut json = self.change_json(change);
        json["written"] = (needed && !args.temporary).into();
        json["temporary"] = args.temporary.into();
        Ok(self.output.print(&json, [line])?)
    }

    fn difference(&mut self, args: &ImportArgs) -> Result<Vec<Change>> {
        let name = || files::name(&args.file);
        let file = File::parse(&files::read(&args.file)?).with_context(name)?;
        if let Some(theirs) = file.origin.family {
            ensure!(
                Family::generation(Some(theirs)) == Family::generation(self.origin.family),
                "the file is for {} couplers, which are of another generation than this one",
                theirs.name()
            );
        }
        if let (Some(theirs), Some(ours)) = (file.origin.family, self.origin.family)
            && theirs != ours
            && !args.permission.force
        {
            let (theirs, ours) = (theirs.name(), ours.name());
            bail!(
                "the file is for {theirs} couplers, and this is a {ours} one; --force imports it anyway"
            );
        }
        let wanted = file.entries(self.origin.family).with_context(name)?;
        let current = self.read(wanted.iter().map(|(register, _)| *register))?;
        let changes = current.into_iter().zip(wanted);
        let changes = changes.map(|((register, from), (_, to))| Change { register, from, to });
        let mut changes: Vec<Change> = changes.filter(Change::has_effect).collect();

        // A fleet with one IP address is no fleet.
        let theirs = &file.origin.serial_number;
        if theirs.is_some() && *theirs != self.origin.serial_number && !args.with_address {
            for change in changes.extract_if(.., |change| change.register.is(Trait::Individual)) {
                note(format_args!(
                    "{} is left alone, since the file is another coupler's; --with-address takes it too",
                    change.register.name()
                ));
            }
        }
        // Last, in case a firmware applies them at once.
        changes.sort_by_key(|change| change.register.is(Trait::CutsLink));
        Ok(changes)
    }

    pub(super) fn import(&mut self, args: &ImportArgs) -> Result<()> {
        let changes = self.difference(args)?;
        let lines: Vec<String> = changes.iter().map(|change| self.describe(change)).collect();
        let json = changes
            .iter()
            .map(|change| self.change_json(change))
            .collect();
        // With context, so that a closed pipe does not pass for a finished import.
        (self.output.print(&json, &lines)).context("cannot show the difference")?;
        if changes.is_empty() {
            note("there is nothing to change");
            return Ok(());
        }
        self.vet(&changes, &args.permission)?;
        changes.iter().for_each(|change| _ = warn_of_link(change));
        if args.dry_run {
            return Ok(());
        }
        args.permission.consent.ask("Write these registers?")?;
        self.coupler.transaction(|coupler| {
            changes.iter().enumerate().try_for_each(|(done, change)| {
                let progress = || format!("stopped after {done} of {} registers", changes.len());
                change.store(coupler).with_context(progress)
            })
        })?;
        note(format_args!(
            "written and read back; {}",
            self.how_to_apply()
        ));
        Ok(())
    }
}
