//! What the common records say, and what is wrong with those that are malformed.

use encoding_rs::{Encoding, UTF_8, UTF_16BE};

use super::record::{LANGUAGE_LEN, PREFIXES, Record, WELL_KNOWN};

/// The other type name formats.
const EMPTY: u8 = 0;
const MEDIA: u8 = 2;
const ABSOLUTE_URI: u8 = 3;
const EXTERNAL: u8 = 4;
const UNKNOWN: u8 = 5;
const RESERVED: u8 = 7;
const UTF_16: u8 = 0x80;
const ANDROID_PACKAGE: &[u8] = b"android.com:pkg";
const BAD_TEXT: &str = "its text is not valid in its encoding";
const NO_PAYLOAD: &str = "it has no payload";

/// The text in it is the tag's, and not safe to show as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Empty,
    Uri(String),
    Text {
        language: String,
        text: String,
    },
    /// Its own records. A poster inside one is not opened.
    Poster(Vec<Content>),
    /// Of any other type, with the payload as text if the type says that it is.
    Other {
        name: String,
        payload: Vec<u8>,
        text: Option<String>,
        is_package: bool,
    },
    /// What is wrong, and what could still be made of it.
    Malformed(&'static str, Box<Content>),
}

impl Content {
    fn malformed(self, why: &'static str) -> Self {
        Self::Malformed(why, self.into())
    }

    fn malformed_if(self, is_wrong: bool, why: &'static str) -> Self {
        if is_wrong { self.malformed(why) } else { self }
    }

    fn is_uri(&self) -> bool {
        match self {
            Self::Malformed(_, content) => content.is_uri(),
            content => matches!(content, Self::Uri(_)),
        }
    }

    fn is_sound(&self) -> bool {
        match self {
            Self::Poster(parts) => parts.iter().all(Self::is_sound),
            content => !matches!(content, Self::Malformed(..)),
        }
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// `None` unless the media type is one of text, in a character set that is known.
fn encoding_of(media_type: &str) -> Option<&'static Encoding> {
    let lower = media_type.to_ascii_lowercase();
    let mut parts = lower.split(';').map(str::trim);
    let (kind, subtype) = parts.next()?.split_once('/')?;
    let is_text = kind == "text" || matches!(subtype.rsplit('+').next()?, "json" | "xml");
    let label = parts.find_map(|part| part.strip_prefix("charset="));
    match label.map(|it| it.trim_matches('"')) {
        _ if !is_text => None,
        None => Some(UTF_8),
        // The web's default order is the other one.
        Some("utf-16") => Some(UTF_16BE),
        Some(label) => Encoding::for_label_no_replacement(label.as_bytes()),
    }
}

impl Record {
    pub fn content(&self) -> Content {
        if (self.format, &self.kind[..]) != (WELL_KNOWN, b"Sp") {
            return self.plain_content();
        }
        let Ok(records) = Self::parse_all(&self.payload) else {
            return self.as_data(None).malformed("its payload is no message");
        };
        let parts = Vec::from_iter(records.iter().map(Self::plain_content));
        let uris = parts.iter().filter(|part| part.is_uri()).count();
        Content::Poster(parts).malformed_if(uris != 1, "it does not have exactly one URI")
    }

    fn is_package(&self) -> bool {
        self.format == EXTERNAL && self.kind.eq_ignore_ascii_case(ANDROID_PACKAGE)
    }

    fn as_data(&self, text: Option<String>) -> Content {
        let kind = lossy(&self.kind);
        Content::Other {
            name: match self.format {
                WELL_KNOWN => format!("urn:nfc:wkt:{kind}"),
                EXTERNAL => format!("urn:nfc:ext:{kind}"),
                MEDIA | ABSOLUTE_URI => kind,
                _ => "unknown".into(),
            },
            payload: self.payload.clone(),
            text,
            is_package: self.is_package(),
        }
    }

    /// A byte-order mark overrules the encoding, here and in a text record.
    fn as_text(&self, encoding: &'static Encoding) -> Content {
        match encoding.decode(&self.payload) {
            (text, _, false) => self.as_data(Some(text.into())),
            _ => self.as_data(None).malformed(BAD_TEXT),
        }
    }

    fn plain_content(&self) -> Content {
        let malformed = |why| self.as_data(None).malformed(why);
        let not_empty = "it is marked as empty, and is not";
        match (self.format, &self.kind[..], &self.payload[..]) {
            (EMPTY, kind, []) => {
                Content::Empty.malformed_if(!kind.is_empty() || !self.id.is_empty(), not_empty)
            }
            (EMPTY, ..) => malformed(not_empty),
            (WELL_KNOWN..=EXTERNAL, [], _) => malformed("it has no type"),
            (UNKNOWN, [_, ..], _) => malformed("it has a type, and is marked as having none"),
            (RESERVED, ..) => malformed("its type name format is reserved"),
            (ABSOLUTE_URI, uri, []) => {
                Content::Uri(lossy(uri)).malformed_if(str::from_utf8(uri).is_err(), BAD_TEXT)
            }
            (WELL_KNOWN, b"U" | b"T", []) => malformed(NO_PAYLOAD),
            (WELL_KNOWN, b"U", [code, rest @ ..]) => {
                match PREFIXES.split(' ').nth(usize::from(*code)) {
                    Some(prefix) => Content::Uri(prefix.to_owned() + &lossy(rest))
                        .malformed_if(str::from_utf8(rest).is_err(), BAD_TEXT),
                    None => Content::Uri(lossy(rest)).malformed("its prefix code is not defined"),
                }
            }
            (WELL_KNOWN, b"T", [status, rest @ ..]) => {
                let Some((language, text)) = rest.split_at_checked((status & LANGUAGE_LEN).into())
                else {
                    return malformed("its language is longer than its payload");
                };
                let encoding = if status & UTF_16 != 0 {
                    UTF_16BE
                } else {
                    UTF_8
                };
                let (text, _, is_bad) = encoding.decode(text);
                let (language, text) = (lossy(language), text.into());
                Content::Text { language, text }.malformed_if(is_bad, BAD_TEXT)
            }
            (.., []) if self.is_package() => malformed(NO_PAYLOAD),
            _ if self.is_package() => self.as_text(UTF_8),
            (MEDIA, kind, _) if let Some(encoding) = encoding_of(&lossy(kind)) => {
                self.as_text(encoding)
            }
            _ => self.as_data(None),
        }
    }
}

/// Whether a message still has its records, and each its meaning, when a tag shows it with a mirror over it.
pub fn survives(written: &[u8], shown: &[u8]) -> bool {
    let form = |message| {
        let records = Record::parse_all(message).ok()?;
        Some(Vec::from_iter(records.into_iter().map(|it| {
            // It says how to read a URI or a text.
            let first = it.payload.first().filter(|_| it.format == WELL_KNOWN);
            let shape = (it.id.len(), it.payload.len(), first.copied());
            (it.content().is_sound(), it.format, it.kind, shape)
        })))
    };
    written == shown || form(shown).is_some_and(|it| Some(it) == form(written))
}
