//! Reads registers, and changes them with as few writes as possible: the
//! memory is good for about 100.

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::format::{Format, TEXT_FIELD};
use super::{Family, Register, Secrets, Trait};
use crate::card::ErrorCode;
use crate::proto::Generation;
use crate::springcard::Control;
use crate::springcard::escape::{CONTROL, READ_REGISTER, ask};
use crate::text::{parse_hex, printable};

/// To a SpringCore coupler this means "leave USB suspend".
const PUSH_REGISTER: u8 = 0x8D;

/// The instructions that read and write a register.
fn instructions(generation: Generation) -> (u8, u8) {
    match generation {
        Generation::Classic => (READ_REGISTER, 0x0D),
        Generation::SpringCore => (0x81, 0x82),
    }
}

fn command(instruction: u8, register: &Register, data: &[u8]) -> Vec<u8> {
    [&[CONTROL, instruction], &register.address_bytes()[..], data].concat()
}

/// What the non-volatile memory holds; `None` if the default applies.
pub fn read(coupler: &mut dyn Control, register: &Register) -> Result<Option<Vec<u8>>> {
    let (read, _) = instructions(register.generation);
    let stored = match ask(coupler, &command(read, register, &[])) {
        // SpringCore says so with an empty answer, and this code would be a refusal.
        Ok(Err(ErrorCode::NOT_SET)) if register.generation == Generation::Classic => Ok(Vec::new()),
        answer => answer.and_then(|answer| Ok(answer?)),
    };
    let stored = stored.with_context(|| format!("cannot read {}", register.name()))?;
    Ok((!stored.is_empty()).then_some(stored))
}

impl Register {
    pub fn ensure_pushable(&self) -> Result<()> {
        ensure!(
            self.generation == Generation::Classic,
            "a SpringCore coupler has no temporary registers; nothing was changed"
        );
        Ok(())
    }
}

/// A value as the user gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Wanted {
    Default,
    Bytes(Vec<u8>),
    /// Names and values; the other fields stay as they are.
    Fields(Vec<(String, String)>),
}

impl Wanted {
    pub fn hex(text: &str) -> Result<Self> {
        // It may be a password, so the message does not repeat it.
        match parse_hex(text) {
            Ok(bytes) if !bytes.is_empty() => Ok(Self::Bytes(bytes)),
            _ => bail!("give the bytes in hexadecimal, with two digits each"),
        }
    }

    /// Takes `field=value` pairs, values that can only be meant for one field,
    /// or else all the bytes in hexadecimal.
    pub fn parse(register: &Register, text: &str) -> Result<Self> {
        if let Format::Text(_) = register.format {
            return Ok(Self::Fields(vec![(TEXT_FIELD.into(), text.into())]));
        }
        let words = text.split(|c: char| c.is_whitespace() || c == ',');
        let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
        let pair = |word: &&str| match word.split_once('=') {
            Some((field, value)) => Some((field.into(), value.into())),
            None => (register.format.guess(word)).map(|(field, value)| (field.into(), value)),
        };
        let spaced_bytes = words.len() > 1 && Self::hex(text).is_ok();
        match words.iter().map(pair).collect::<Option<Vec<_>>>() {
            Some(pairs) if !pairs.is_empty() && !spaced_bytes => Ok(Self::Fields(pairs)),
            _ => Self::hex(text).map_err(|error| {
                let fields = register.fields().into_iter();
                let fields: Vec<_> = fields
                    .map(|(name, of)| format!("\n  {name}: {of}"))
                    .collect();
                match fields.is_empty() {
                    true => error,
                    false => anyhow!(
                        "\"{}\" is neither hexadecimal nor FIELD=VALUE with one of these:{}",
                        printable(text),
                        fields.concat()
                    ),
                }
            }),
        }
    }

    /// What to store, with the fields that are not named taken from `base`.
    pub fn resolve(&self, register: &Register, base: Option<&[u8]>) -> Result<Option<Vec<u8>>> {
        let bytes = match self {
            Self::Default => Vec::new(),
            Self::Bytes(bytes) => bytes.clone(),
            Self::Fields(pairs) => {
                let mut bytes = register.effective(base);
                if !register.format.fits(bytes.len()) {
                    bytes = register.effective(None);
                }
                for (field, value) in pairs {
                    register.format.set(&mut bytes, field, value)?;
                }
                bytes
            }
        };
        // A blank left in a template must not bring back the factory password.
        ensure!(
            !bytes.is_empty() || *self == Self::Default || !register.is(Trait::Secret),
            "it cannot be empty"
        );
        Ok((!bytes.is_empty()).then_some(bytes))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub register: Register,
    pub from: Option<Vec<u8>>,
    pub to: Option<Vec<u8>>,
}

impl Change {
    /// Storing the default in an empty register, say, would only wear the memory.
    pub fn has_effect(&self) -> bool {
        self.register.effective(self.from.as_deref()) != self.register.effective(self.to.as_deref())
    }

    /// Why the manuals advise against it. A flaw that the register has already is no reason.
    pub fn objections(&self, family: Option<Family>) -> Vec<String> {
        let register = &self.register;
        let unlisted = match family {
            _ if register.families.is_empty() => Some("it is undocumented".into()),
            Some(family) if register.families.contains(&family) => None,
            Some(family) => Some(format!("it is undocumented for {} couplers", family.name())),
            None => Some("this coupler's registers are unknown (see --family)".into()),
        };
        let old = register.effective(self.from.as_deref());
        let flaws = |bytes: &[u8]| register.format.flaws(bytes, &[register.default, &old]);
        let (before, after) = (flaws(&old), flaws(&register.effective(self.to.as_deref())));
        let new = after.into_iter().filter(|flaw| !before.contains(flaw));
        let risk = (register.is(Trait::LocksOut))
            .then(|| "a wrong value can lock you out of the coupler".into());
        unlisted.into_iter().chain(risk).chain(new).collect()
    }

    fn send(&self, coupler: &mut dyn Control, opcode: u8) -> Result<()> {
        let command = command(
            opcode,
            &self.register,
            self.to.as_deref().unwrap_or_default(),
        );
        Ok(ask(coupler, &command)?.map(drop)?)
    }

    /// Writes the non-volatile memory once, and reads it back.
    pub fn store(&self, coupler: &mut dyn Control) -> Result<()> {
        let (register, name) = (&self.register, self.register.name());
        // The user may have taken a while to agree.
        ensure!(
            read(coupler, register)? == self.from,
            "something else has just changed {name}, so it was left alone"
        );
        self.send(coupler, instructions(register.generation).1)
            .with_context(|| format!("cannot write {name}"))?;
        let found = read(coupler, register).context("written, but not confirmed")?;
        ensure!(
            found == self.to,
            "{name} reads back as {} after writing; the memory may be worn out",
            register.describe(found.as_deref(), Secrets::Hide)
        );
        Ok(())
    }

    /// Applies the value at once, until the next reset. No command reads it back.
    pub fn push(&self, coupler: &mut dyn Control) -> Result<()> {
        self.register.ensure_pushable()?;
        self.send(coupler, PUSH_REGISTER)
            .with_context(|| format!("cannot set {} temporarily", self.register.name()))
    }
}
