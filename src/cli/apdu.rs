//! `ccid-bridge apdu`, and the same for escapes.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::Channel;
use ccid_bridge::card::ErrorCode;
use ccid_bridge::card::dialect::{Dialect, TWN4};
use ccid_bridge::card::script::{self, Kind, Parser, Statement};
use ccid_bridge::card::status::{READER_CLASS, StatusWord};
use ccid_bridge::springcard::escape;
use ccid_bridge::text::decode_text;
use ccid_bridge::text::spaced_hex;
use pcsc::Protocols;
use serde_json::{Value, json};

use super::choice::Choice;
use super::terminal::{Output, note, wrong_usage};
use super::{arguments, files};
use ccid_bridge::pcsc::{Connection, Exchange};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    commands: Commands,
    /// Insist on this protocol
    #[arg(long, ignore_case = true)]
    protocol: Option<Protocol>,
    /// Wait this long for a card
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    wait: u32,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    choice: Choice,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Protocol {
    #[value(alias = "T=0")]
    T0,
    #[value(alias = "T=1")]
    T1,
}

#[derive(Debug, clap::Args)]
pub struct Commands {
    /// Commands in hexadecimal, one for each argument [default: from standard input]
    #[arg(value_name = "HEX")]
    commands: Vec<String>,
    /// Take the commands from a file in the format of `scriptor`
    #[arg(short, long, conflicts_with = "commands")]
    file: Option<PathBuf>,
    /// Stop and fail at the first answer that is not a success
    #[arg(long)]
    check: bool,
}

pub fn run(args: &Args, config: Option<&Path>) -> Result<()> {
    arguments::hide("apdu", args.wait)?;
    let protocols = match args.protocol {
        Some(Protocol::T0) => Protocols::T0,
        Some(Protocol::T1) => Protocols::T1,
        None => Protocols::ANY,
    };
    let connect = || {
        let reader = args.choice.find(config)?;
        if args.wait > 0 {
            reader.await_card(Duration::from_secs(args.wait.into()))?;
        }
        Ok(Connection::to_card(&reader, protocols))
    };
    let commands = &args.commands;
    commands.run(Kind::Apdus, connect, |connection, statements| {
        connection.transaction(|card| {
            commands.play(statements, args.output, |command| match command {
                Some(apdu) => {
                    let answer = card.transmit(apdu)?;
                    Ok(Report::of(Kind::Apdus, card.dialect, apdu, &answer))
                }
                None => reset(card),
            })
        })
    })
}

/// What came of one statement.
pub struct Report {
    json: Value,
    lines: [String; 2],
    succeeded: bool,
}

impl Commands {
    /// `None` if they are to be typed.
    fn load(&self, kind: Kind) -> Result<Option<Vec<Statement>>> {
        let path = match &self.file {
            _ if !self.commands.is_empty() => {
                let parsed = script::parse_arguments(kind, &self.commands);
                return Ok(Some(parsed.unwrap_or_else(|error| wrong_usage(error))));
            }
            None if io::stdin().is_terminal() => return Ok(None),
            path => path.as_deref().unwrap_or(Path::new("-")),
        };
        let text = decode_text(&files::read(path)?).with_context(|| files::name(path))?;
        let statements = script::parse(kind, &text).with_context(|| files::name(path))?;
        ensure!(
            !statements.is_empty(),
            "{} holds no command",
            files::name(path)
        );
        Ok(Some(statements))
    }

    /// Connects once the commands have been read. `send` gets them all at once, or one by one as
    /// they are typed.
    pub fn run<C>(
        &self,
        kind: Kind,
        connect: impl FnOnce() -> Result<C>,
        send: impl Fn(&mut C, &[Statement]) -> Result<()>,
    ) -> Result<()> {
        let statements = self.load(kind)?;
        let mut connection = connect()?;
        if let Some(statements) = statements {
            return send(&mut connection, &statements);
        }
        note("type one command a line in hexadecimal, and \"exit\" to end");
        let mut parser = Parser::new(kind);
        for line in io::stdin().lines() {
            match parser.line(&line?) {
                Ok(Some(Statement::Exit)) => break,
                Ok(Some(statement)) => send(&mut connection, &[statement])?,
                Ok(None) => {}
                Err(error) => note(error),
            }
        }
        Ok(())
    }

    /// Prints what comes of each statement. `carry_out` gets a command, or `None` for a reset.
    pub fn play(
        &self,
        statements: &[Statement],
        output: Output,
        mut carry_out: impl FnMut(Option<&[u8]>) -> Result<Report>,
    ) -> Result<()> {
        // A closed pipe must not leave a card half written.
        let mut printed = Ok(());
        for (number, statement) in (1..).zip(statements) {
            let report = match statement {
                Statement::Send(command) => carry_out(Some(command)),
                Statement::Reset => carry_out(None),
                Statement::Exit => break,
            };
            let report = report.with_context(|| format!("command {number}"))?;
            printed = printed.and_then(|()| output.print(&report.json, report.lines));
            ensure!(
                report.succeeded || !self.check,
                "command {number} did not succeed"
            );
        }
        Ok(printed?)
    }
}

fn reset(exchange: &mut Exchange) -> Result<Report> {
    exchange.reset()?;
    let atr = exchange.atr()?;
    Ok(Report {
        json: json!({ "command": "reset", "atr": hex::encode_upper(&atr) }),
        lines: ["> reset".into(), format!("< {} : ATR", spaced_hex(&atr))],
        succeeded: true,
    })
}

impl Report {
    pub fn of(kind: Kind, dialect: &Dialect, command: &[u8], answer: &[u8]) -> Self {
        // A coupler hands an escape of its own class to its APDU interpreter.
        let is_apdu = kind == Kind::Apdus || dialect.springcard && command[0] == READER_CLASS;
        let (data, status, meaning, succeeded) = match (StatusWord::split(answer), answer) {
            (Ok((data, word)), _) if is_apdu => {
                let meaning = word.explain(command, dialect);
                (data, &answer[data.len()..], meaning, word.is_success())
            }
            (_, [code, data @ ..]) if kind == Kind::Escapes && *dialect != TWN4 => {
                let meaning = escape::explain(command, ErrorCode(*code));
                (
                    data,
                    &answer[..1],
                    meaning.into(),
                    ErrorCode(*code) == ErrorCode::OK,
                )
            }
            (_, data) => (data, &[][..], "no status".into(), !is_apdu),
        };
        Self {
            json: json!({
                "command": hex::encode_upper(command),
                "data": hex::encode_upper(data),
                "status": hex::encode_upper(status),
                "success": succeeded,
                "meaning": meaning,
            }),
            lines: [
                format!("> {}", spaced_hex(command)),
                format!("< {} : {meaning}", spaced_hex(answer)),
            ],
            succeeded,
        }
    }
}
