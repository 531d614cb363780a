//! The options that choose a reader, for the commands that go through PC/SC.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::Result;
use ccid_bridge::card::dialect::Dialect;
use ccid_bridge::config::applied::Startup;
use ccid_bridge::config::{self, Config};
use ccid_bridge::pcsc::{Filter, Reader};
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};

use super::terminal::note;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Reader")]
pub struct Choice {
    /// A reader's name or label, or whole words of one [default: the only reader]
    #[arg(short, long, global = true, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    reader: Option<String>,
    /// The slot, counted from 0 [default: the first]
    #[arg(long, global = true)]
    pub slot: Option<u8>,
    /// The vendor whose commands the reader takes [default: by its driver or its name]
    #[arg(long, global = true, ignore_case = true, value_parser = dialect())]
    dialect: Option<&'static Dialect>,
}

fn dialect() -> impl TypedValueParser<Value = &'static Dialect> {
    // The name of each is one of its marks.
    PossibleValuesParser::new(Dialect::ALL.map(|dialect| dialect.name))
        .map(|name| Dialect::of_reader(&name))
}

pub fn filter(text: Option<&str>, slot: Option<u8>, path: Option<&Path>) -> Filter {
    let path = path.map_or_else(config::default_path, Path::to_owned);
    let config = text.map(|_| running_config(&path)).unwrap_or_default();
    Filter::new(text, slot, &config)
}

/// The readers that run, and the names of those that only a faulty file has.
fn running_config(path: &Path) -> Config {
    let startup = match Startup::load(path) {
        Ok(startup) => startup,
        // A USB reader needs no configuration.
        Err(error) if error.cause.kind() == ErrorKind::NotFound => return Config::default(),
        Err(error) => {
            note(format_args!("{error}; going by PC/SC names alone"));
            return Config::default();
        }
    };
    let file = startup.is_copy().then(|| Config::load(path));
    let mut config = startup.config;
    if let Some(Ok(file)) = file {
        config.names.extend(file.names);
        config.problems = file.problems;
    }
    config
}

impl Choice {
    pub fn find(&self, config: Option<&Path>) -> Result<Reader> {
        let reader = filter(self.reader.as_deref(), self.slot, config).find()?;
        Ok(Reader {
            dialect: self.dialect.unwrap_or(reader.dialect),
            dialect_is_given: self.dialect.is_some(),
            ..reader
        })
    }
}
