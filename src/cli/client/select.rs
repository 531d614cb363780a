//! From `--reader` and `--slot` to a PC/SC name.

use std::ffi::{CStr, CString};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use ccid_bridge::card::dialect::Dialect;
use ccid_bridge::config::{self, Config};
use ccid_bridge::text::printable;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use pcsc::{Context, Error, ReaderState, Scope, State};

use super::explain;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reader")]
pub struct Choice {
    /// A name from the configuration, or part of a PC/SC name [default: the only reader]
    #[arg(short, long, global = true, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    reader: Option<String>,
    /// The slot, counted from 0 [default: the first]
    #[arg(long, global = true)]
    slot: Option<u8>,
    /// The vendor whose commands the reader takes [default: by its name]
    #[arg(long, global = true, ignore_case = true, value_parser = dialect())]
    dialect: Option<&'static Dialect>,
}

fn dialect() -> impl TypedValueParser<Value = &'static Dialect> {
    // The name of each is one of its marks.
    PossibleValuesParser::new(Dialect::ALL.map(|dialect| dialect.name))
        .map(|name| Dialect::of_reader(&name))
}

/// pcscd calls a slot "LABEL RR SS", with the reader's and the slot's numbers in hexadecimal.
struct Parts<'a> {
    label: &'a str,
    reader: &'a str,
    slot: u8,
}

fn parts(name: &str) -> Parts<'_> {
    let numbered = || {
        let (reader, slot) = name.rsplit_once(' ')?;
        let (label, _) = reader.rsplit_once(' ')?;
        let slot = u8::from_str_radix(slot, 16).ok()?;
        Some(Parts {
            label,
            reader,
            slot,
        })
    };
    numbered().unwrap_or(Parts {
        label: name,
        reader: name,
        slot: 0,
    })
}

pub fn list_readers(context: &Context) -> Result<Vec<CString>, Error> {
    match context.list_readers_owned() {
        Err(Error::NoReadersAvailable) => Ok(Vec::new()),
        other => other,
    }
}

/// Which slots the user means.
#[derive(Debug)]
pub struct Filter {
    text: Option<String>,
    /// The label of the configured reader that has the name.
    label: Option<String>,
    slot: Option<u8>,
}

impl Filter {
    pub fn new(text: Option<&str>, slot: Option<u8>, config: Option<&Path>) -> Self {
        let default = config::default_path();
        let label = match text.map(|text| (text, Config::load(config.unwrap_or(&default)))) {
            Some((text, Ok(config))) => config.reader(text).map(|reader| reader.pcsc_name()),
            // A USB reader needs no configuration.
            Some((_, Err(error))) if error.cause.kind() != std::io::ErrorKind::NotFound => {
                super::terminal::note(format_args!("{error}; going by PC/SC names alone"));
                None
            }
            _ => None,
        };
        let text = text.map(str::to_lowercase);
        Self { text, label, slot }
    }

    /// A configured name means that reader alone, and a whole name comes before a part of one.
    pub fn apply(&self, mut names: Vec<CString>) -> Vec<CString> {
        let lower = |name: &CString| name.to_string_lossy().to_lowercase();
        if let Some(label) = &self.label {
            names.retain(|name| parts(&name.to_string_lossy()).label == label);
        } else if let Some(text) = &self.text {
            let whole = |name: &CString| lower(name) == *text || parts(&lower(name)).label == text;
            match names.iter().any(whole) {
                true => names.retain(whole),
                false => names.retain(|name| lower(name).contains(text)),
            }
        }
        names.retain(|name| {
            self.slot
                .is_none_or(|slot| parts(&lower(name)).slot == slot)
        });
        names
    }
}

fn listed(names: &[CString]) -> String {
    let line = |name: &CString| format!("\n  {}", printable(&name.to_string_lossy()));
    names.iter().map(line).collect()
}

impl Choice {
    pub fn find(&self, config: Option<&Path>) -> Result<Reader> {
        let filter = Filter::new(self.reader.as_deref(), self.slot, config);
        let context = Context::establish(Scope::System).map_err(explain)?;
        let all = list_readers(&context).map_err(explain)?;
        let mut names = filter.apply(all.clone());
        names.sort();
        let reader_of = |name: &CStr| parts(&name.to_string_lossy()).reader.to_owned();
        let name = match &names[..] {
            [] if all.is_empty() => bail!("pcscd has no readers"),
            [] if let Some(slot) = self.slot
                && !(Filter {
                    slot: None,
                    ..filter
                })
                .apply(all.clone())
                .is_empty() =>
            {
                bail!(
                    "there is no slot {slot}, counting from 0; pcscd has:{}",
                    listed(&all)
                )
            }
            [] => bail!("no reader matches; pcscd has:{}", listed(&all)),
            [first, rest @ ..] if rest.iter().all(|name| reader_of(name) == reader_of(first)) => {
                first
            }
            _ => bail!("choose one with --reader:{}", listed(&names)),
        };
        let by_name = || Dialect::of_reader(&name.to_string_lossy());
        Ok(Reader {
            dialect: self.dialect.unwrap_or_else(by_name),
            ..Reader::new(context, name.clone())
        })
    }
}

/// One slot of one reader.
#[derive(Clone)]
pub struct Reader {
    pub context: Context,
    pub pcsc_name: CString,
    pub dialect: &'static Dialect,
}

impl Reader {
    pub fn new(context: Context, pcsc_name: CString) -> Self {
        Self {
            context,
            dialect: Dialect::of_reader(&pcsc_name.to_string_lossy()),
            pcsc_name,
        }
    }

    pub fn name(&self) -> String {
        self.pcsc_name.to_string_lossy().into()
    }

    pub fn slot(&self) -> u8 {
        parts(&self.name()).slot
    }

    pub fn state(&self) -> Result<ReaderState, Error> {
        let mut states = [ReaderState::new(self.pcsc_name.clone(), State::UNAWARE)];
        self.context
            .get_status_change(Duration::ZERO, &mut states)?;
        let [state] = states;
        Ok(state)
    }

    pub fn await_card(&self, patience: Duration) -> Result<()> {
        let start = Instant::now();
        let mut states = [self.state().map_err(explain)?];
        while !states[0].event_state().contains(State::PRESENT) {
            let left = patience.checked_sub(start.elapsed());
            let left = left.with_context(|| format!("no card came to {}", self.name()))?;
            states[0].sync_current_state();
            match self
                .context
                .get_status_change(left.min(Duration::from_secs(1)), &mut states)
            {
                Ok(()) | Err(Error::Timeout) => {}
                Err(error) => return Err(explain(error)),
            }
        }
        Ok(())
    }
}
