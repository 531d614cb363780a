//! Type 2 tags: which one it is, and where its user's pages end.

mod secret;

use anyhow::{Context, Result};

pub use secret::{Secret, triple_des};

use super::atr::Atr;
use super::extent::{End, Extent, find_end, read_one};
use super::interpreter::Interpreter;
use super::mirror::{Mirror, Mirroring};
use super::models::{MODELS, Model};
use super::tlv;

pub const PAGE_LEN: usize = 4;
pub const HEADER_PAGES: usize = 4;
/// Every Type 2 tag has these pages, and no lock bytes after its header in them.
const STATIC_PAGES: usize = 16;
const SECTOR_PAGES: usize = 256;
/// The last place at which any known tag has its lock bytes in the first sector.
const LAST_USER_END: usize = 226;
pub const NDEF_MAGIC: u8 = 0xE1;
const MAKER_NXP: u8 = 0x04;
const ULTRALIGHT_C: u16 = 0x003A;
const GET_VERSION: u8 = 0x60;
/// A radio error must not pass for a tag that has no version.
const VERSION_TRIES: usize = 2;

/// What is known of a tag besides its answers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Clues<'a> {
    /// Whether its ATR names it an Ultralight C.
    pub is_large: bool,
    /// Whether to send nothing that begins an authentication.
    pub only_looks: bool,
    pub secret: Option<&'a Secret>,
}

impl Clues<'_> {
    pub fn of(atr: &Atr) -> Self {
        Self {
            is_large: atr.pix().is_some_and(|pix| pix.name == ULTRALIGHT_C),
            ..Self::default()
        }
    }
}

/// `declared` is a count of pages from the user. It moves no guard.
pub(super) fn measure(
    card: &mut Interpreter,
    declared: Option<usize>,
    clues: Clues,
) -> Result<Extent> {
    // A password may cover page 0 too.
    let maker = match read_one(card, 0, PAGE_LEN)? {
        Ok(page) => page[0],
        Err(refusal) => card.uid()?.ok_or(refusal).context("cannot read block 0")?[0],
    };
    let version = match maker {
        MAKER_NXP => ask_version(card)?,
        _ => Version::OtherMaker,
    };
    let mut extent = match &version {
        Version::Given(bytes) if let Some(model) = Model::of_version(bytes) => {
            Extent::of_model(model)
        }
        _ => by_reading(card, &version, clues)?,
    };
    if let Version::Given(bytes) = version {
        extent.version = Some(bytes);
    }
    if let Some(secret) = clues.secret {
        secret.present(card, &extent)?;
        extent.is_open = true;
    }
    if !clues.only_looks {
        extent.reserved = reserved_by_tlvs(card, extent.user_end)?;
        extent.mirroring = mirroring(card, &extent)?;
    }
    if let Some(pages) = declared {
        (extent.blocks, extent.burst_end, extent.doubt) = (pages, 0, None);
    }
    Ok(extent)
}

fn mirroring(card: &mut Interpreter, extent: &Extent) -> Result<Mirroring> {
    let Some(model) = extent.model else {
        return Ok(Mirroring::Unknown);
    };
    let Some(first) = model.mirror_settings() else {
        return Ok(Mirroring::Off);
    };
    let mut settings = Vec::new();
    for page in first..first + 2 {
        let Ok(bytes) = read_one(card, page, PAGE_LEN)? else {
            return Ok(Mirroring::Unknown);
        };
        settings.extend(bytes);
    }
    Ok(Mirror::of(model, &settings, extent.is_open).map_or(Mirroring::Off, Mirroring::On))
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Version {
    Given(Vec<u8>),
    /// The tag is too old to have one.
    None,
    /// The reader does not pass the question on.
    NotAsked,
    /// To its tags the command could mean anything.
    OtherMaker,
}

fn ask_version(card: &mut Interpreter) -> Result<Version> {
    if !card.dialect.asks_version {
        return Ok(Version::NotAsked);
    }
    for _ in 0..VERSION_TRIES {
        match card.try_type_a_frame(&[GET_VERSION])? {
            None => return Ok(Version::NotAsked),
            Some(Ok(version)) if version.len() == 8 => return Ok(Version::Given(version)),
            Some(_) => wake(card)?,
        }
    }
    Ok(Version::None)
}

/// A tag that has refused a frame hears nothing until it is selected again. That a
/// failed READ BINARY makes the reader do so is a guess, so a reset stands behind it.
fn wake(card: &mut Interpreter) -> Result<()> {
    match read_one(card, 0, PAGE_LEN)? {
        Ok(_) => Ok(()),
        Err(_) => card.reset(),
    }
}

/// Where the user's pages end at the latest, if a known tag is protected from page `pages` on.
fn known_end_before(pages: usize) -> usize {
    let known_ends = MODELS.iter().map(|model| model.user_end);
    known_ends
        .filter(|end| *end <= pages)
        .max()
        .unwrap_or(pages)
}

/// Pages behind a password are refused just like pages that do not exist, so
/// the size that the tag declares for itself is the least that it has.
fn by_reading(card: &mut Interpreter, version: &Version, clues: Clues) -> Result<Extent> {
    let end = find_end(card, PAGE_LEN, SECTOR_PAGES, true)?;
    let (End::Certain(pages) | End::Refused(pages)) = end;
    let is_certain = end == End::Certain(pages);
    let may_be_known = matches!(version, Version::None | Version::NotAsked);
    if may_be_known
        && !is_certain
        && let Some(extent) = as_ultralight_c(card, pages, version, clues)?
    {
        return Ok(extent);
    }
    let capacity = match read_one(card, 3, PAGE_LEN)?.as_deref() {
        Ok([NDEF_MAGIC, _, capacity, _]) => Some(*capacity),
        _ => None,
    };
    // The capacity counts eight bytes, or two pages, at a time.
    let data_end = capacity.map_or(STATIC_PAGES, |capacity| {
        HEADER_PAGES + 2 * usize::from(capacity)
    });
    let smallest = capacity
        .and_then(Model::of_capacity)
        .filter(|_| may_be_known);
    let least = smallest.map_or(data_end.min(SECTOR_PAGES), |model| model.pages);
    let declared_end = smallest.map_or(data_end, |model| model.user_end);
    let measured = Model::of_size(pages);

    let mut extent = Extent::new(PAGE_LEN, pages);
    if pages >= least || is_certain {
        extent.model = measured.filter(|_| may_be_known);
        extent.user_end = extent.model.map_or(declared_end, |model| model.user_end);
    } else {
        // Either may be the one that is wrong, so the last pages that can be read may be special.
        (extent.blocks, extent.user_end) = (least, known_end_before(pages).min(declared_end));
    }
    // Other makers copy NXP's maps.
    let copied_end = measured.map_or(LAST_USER_END, |model| model.user_end);
    extent.user_end = extent.user_end.min(copied_end).min(extent.blocks);
    // With no version, an Ultralight or NTAG203 has no password to hide anything behind.
    let is_sure =
        is_certain || (*version == Version::None && extent.model.is_some() && !clues.only_looks);
    extent.doubt = (!is_sure).then_some(Extent::READ_UNTIL_REFUSED);
    Ok(extent)
}

/// Its protected pages may begin anywhere, so its size does not tell.
fn as_ultralight_c(
    card: &mut Interpreter,
    pages: usize,
    version: &Version,
    clues: Clues,
) -> Result<Option<Extent>> {
    let (model, of_that_size) = (Model::ultralight_c(), Model::of_size(pages));
    let sure = Extent::of_model(model);
    Ok(match version {
        _ if pages > model.pages => None,
        // It counts no attempts, and the tags that do have a version.
        Version::None if card.dialect.springcard && !clues.only_looks => {
            secret::takes_triple_des(card)?.then_some(sure)
        }
        _ if !clues.is_large => None,
        // A uFR gives that ATR to no other tag.
        Version::None if !card.dialect.springcard => Some(sure),
        // With a key, the authentication will show.
        _ if pages == model.pages || matches!(clues.secret, Some(Secret::TripleDes(_))) => {
            Some(sure)
        }
        // Other readers give it to any large tag.
        _ if of_that_size.is_some() && pages > STATIC_PAGES => None,
        _ => Some(Extent {
            user_end: known_end_before(pages),
            doubt: Some(Extent::READ_UNTIL_REFUSED),
            ..sure
        }),
    })
}

fn reserved_by_tlvs(
    card: &mut Interpreter,
    user_end: usize,
) -> Result<Vec<std::ops::Range<usize>>> {
    let (mut last, mut broke) = (None::<(usize, Vec<u8>)>, None);
    let mut byte = |at: usize| {
        if last.as_ref().is_none_or(|(page, _)| *page != at / PAGE_LEN) {
            let page = read_one(card, at / PAGE_LEN, PAGE_LEN).map_err(|error| broke = Some(error));
            // What cannot be read ends the scan.
            let page = page.ok().and_then(Result::ok);
            last = Some((
                at / PAGE_LEN,
                page.unwrap_or(vec![tlv::TERMINATOR; PAGE_LEN]),
            ));
        }
        Ok(last.as_ref().map_or(0, |(_, page)| page[at % PAGE_LEN]))
    };
    // Control TLVs come first.
    let area = HEADER_PAGES * PAGE_LEN..user_end.min(STATIC_PAGES) * PAGE_LEN;
    let reserved = match byte(3 * PAGE_LEN)? {
        NDEF_MAGIC => tlv::scan(area, byte)?.reserved,
        _ => Vec::new(),
    };
    broke.map_or(Ok(reserved), Err)
}
