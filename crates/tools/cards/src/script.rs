//! Lists of commands, in the format of pcsc-tools' `scriptor`.
//!
//! Unlike `scriptor`, this takes a comment after a command, and does not act
//! on the words "reset" and "exit" inside a comment.

use anyhow::{Context, Result, anyhow, ensure};

use super::{significant_lines, without_comment};
use crate::text::parse_hex;

pub(super) const APDU_HEADER_LEN: usize = 4;

/// What a list holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Apdus,
    Escapes,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Statement {
    Send(Vec<u8>),
    Reset,
    Exit,
}

#[derive(Debug)]
pub struct Parser {
    kind: Kind,
    /// The lines so far of a command that goes on.
    pending: Option<Vec<u8>>,
}

impl Parser {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            pending: None,
        }
    }

    /// Returns the statement that this line completes, if any.
    pub fn line(&mut self, line: &str) -> Result<Option<Statement>> {
        let line = without_comment(line);
        if line.is_empty() {
            return Ok(None);
        }
        let pending = self.pending.take();
        if pending.is_none() && line.eq_ignore_ascii_case("exit") {
            return Ok(Some(Statement::Exit));
        }
        if pending.is_none() && line.eq_ignore_ascii_case("reset") {
            ensure!(
                self.kind == Kind::Apdus,
                "\"reset\" is for cards, not for escapes"
            );
            return Ok(Some(Statement::Reset));
        }
        let continued = line.strip_suffix('\\');
        let mut bytes = pending.unwrap_or_default();
        bytes.extend(parse_hex(continued.unwrap_or(line)).map_err(|error| anyhow!(error))?);
        if continued.is_some() {
            self.pending = Some(bytes);
            return Ok(None);
        }
        ensure!(!bytes.is_empty(), "there are no bytes in it");
        ensure!(
            self.kind == Kind::Escapes || bytes.len() >= APDU_HEADER_LEN,
            "an APDU has at least {APDU_HEADER_LEN} bytes, and this has {}",
            bytes.len()
        );
        Ok(Some(Statement::Send(bytes)))
    }
}

/// A whole list, up to any `exit`, so that a mistake is found before anything is sent.
pub fn parse(kind: Kind, text: &str) -> Result<Vec<Statement>> {
    let (mut parser, mut statements) = (Parser::new(kind), Vec::new());
    for (number, line) in significant_lines(text) {
        match parser
            .line(line)
            .with_context(|| format!("line {number}"))?
        {
            Some(Statement::Exit) => break,
            statement => statements.extend(statement),
        }
    }
    ensure!(
        parser.pending.is_none(),
        "the last command ends in \\, but nothing follows"
    );
    Ok(statements)
}

/// One statement for each argument, unless each is a single byte: that is one
/// command, typed without quotes.
pub fn parse_arguments(kind: Kind, arguments: &[String]) -> Result<Vec<Statement>> {
    let is_byte = |argument: &String| parse_hex(argument).is_ok_and(|bytes| bytes.len() == 1);
    let joined = [arguments.join(" ")];
    let commands = match arguments.iter().all(is_byte) {
        true => &joined[..],
        false => arguments,
    };
    let one = |(number, command): (usize, &String)| {
        let statement = Parser::new(kind).line(command);
        statement
            .and_then(|statement| statement.context("it is not a whole command"))
            .with_context(|| format!("command {number}"))
    };
    (1..).zip(commands).map(one).collect()
}
