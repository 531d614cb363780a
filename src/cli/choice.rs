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
    /// A name from the configuration, or part of a PC/SC name [default: the only reader]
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

pub fn filter(text: Option<&str>, slot: Option<u8>, config: Option<&Path>) -> Filter {
    let config = match text.map(|_| Startup::load(config.unwrap_or(&config::default_path()))) {
        Some(Ok(startup)) => startup.config,
        // A USB reader needs no configuration.
        Some(Err(error)) if error.cause.kind() != ErrorKind::NotFound => {
            note(format_args!("{error}; going by PC/SC names alone"));
            Config::default()
        }
        _ => Config::default(),
    };
    Filter::new(text, slot, &config)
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
