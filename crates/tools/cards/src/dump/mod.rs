//! Card dumps as other tools save them, told apart by their content.

mod flipper;
mod image;
mod mct;
mod proxmark;

use anyhow::{Context, Result, ensure};

pub use image::{Dump, Family, Format, UNKNOWN_FILL};

use crate::text::decode_any;

impl Dump {
    /// Whatever is in no other format is raw. It fails for a damaged file of a known format.
    pub fn parse(file: &[u8]) -> Result<Self> {
        let (format, dump) = Self::read(file);
        let dump = dump.and_then(|dump| {
            ensure!(!dump.is_empty(), "it holds no memory");
            Ok(Self { format, ..dump })
        });
        dump.with_context(|| format!("it is not a usable {}", format.description()))
    }

    /// However damaged the file is.
    pub fn format_of(file: &[u8]) -> Format {
        Self::read(file).0
    }

    fn read(file: &[u8]) -> (Format, Result<Self>) {
        let text = match decode_any(file) {
            Ok(text) => text,
            Err(error) => return (Format::Raw, Err(error.into())),
        };
        let found = [
            (Format::Flipper, flipper::read(&text)),
            (Format::Mct, mct::read(&text)),
            (Format::Json, proxmark::read_json(&text)),
            (Format::Eml, proxmark::read_eml(&text)),
            (Format::Proxmark, proxmark::read_binary(file)),
        ];
        let known = found
            .into_iter()
            .find_map(|(format, dump)| Some((format, dump?)));
        known.unwrap_or_else(|| (Format::Raw, Ok(Self::of_bytes(None, file))))
    }

    /// It fails if the format has no place for this card.
    pub fn write(&self, format: Format) -> Result<Vec<u8>> {
        let file = match (format, self.family) {
            (Format::Raw, _) => Some(self.filled()),
            (_, None) => None,
            (Format::Proxmark, Some(family)) => proxmark::write_binary(self, family),
            (Format::Eml, Some(family)) => Some(proxmark::write_eml(self, family).into()),
            (Format::Json, Some(family)) => proxmark::write_json(self, family).map(Vec::from),
            (Format::Flipper, Some(family)) => flipper::write(self, family).map(Vec::from),
            (Format::Mct, Some(family)) => {
                (family == Family::Classic).then(|| mct::write(self).into())
            }
        };
        file.with_context(|| {
            format!(
                "a {} has no place for this card; use another --format",
                format.description()
            )
        })
    }
}
