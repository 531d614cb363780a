//! Gives a DESFire an NDEF application. Only one that was selected by NDEF's name is ever written to:
//! any AID may be NDEF's, and the usual one may be someone else's.

use anyhow::{Context, Result, bail, ensure};

use super::type4::{self, APPLICATION, CONTAINER, CONTAINER_LEN, File, MAX_FILE_LEN, Mapping};
use crate::desfire::Version;
use crate::interpreter::Interpreter;
use crate::write::Force;

const MESSAGE: [u8; 2] = [0xE1, 0x04];
const CREATE_APPLICATION: u8 = 0xCA;
const CREATE_FILE: u8 = 0xCD;
const FREE_MEMORY: u8 = 0x6E;
const LIST_FILES: u8 = 0x6F;
const DUPLICATE: u16 = 0x91DE;
/// An EV1 has at most 28 applications, each of which may be in the way with its AID and its ISO identifier.
const TRIES: u8 = 57;

/// Of the cards without the application, only a DESFire as it leaves the factory lets anyone make it.
pub fn format(card: &mut Interpreter, force: Force) -> Result<()> {
    let found = Mapping::select(card)?;
    if let Some(mapping) = found
        && mapping.has_container(card)?
    {
        return File::open(card)?.write(card, &[]);
    }
    let version = Version::ask(card)?.filter(Version::has_iso_files);
    version.context("of the smart cards without an NDEF application, only a DESFire EV1 or later can be given one")?;
    ensure!(
        force == Force::Yes,
        "formatting takes most of the card's free memory until the card is wiped; --force does it"
    );
    card.select_card_level()?;
    let [low, middle, high] = card.desfire(FREE_MEMORY, &[])?[..] else {
        bail!("the card does not tell its free memory")
    };
    let free = usize::try_from(u32::from_le_bytes([low, middle, high, 0]))?;
    // The application, its key and the container need some, and files grow by 32 bytes.
    let size = u16::try_from(free.saturating_sub(256).min(MAX_FILE_LEN - 32) / 32 * 32)?;
    if found != Some(Mapping::Current) {
        ensure!(size > 0, "the card is full");
        create(card)?;
    }
    ensure!(
        Mapping::select(card)? == Some(Mapping::Current),
        "the card does not find its NDEF application by name"
    );
    furnish(card, size)
}

/// With the first AID and ISO identifier that are free. The card says which are, even if it lists none.
fn create(card: &mut Interpreter) -> Result<()> {
    for n in 0..TRIES {
        let settings = [&[1 + n, 0, 0, 0x0F, 0x21, 0x10 + n, 0xE1], &APPLICATION[..]].concat();
        match card.try_desfire(CREATE_APPLICATION, &settings)? {
            Ok(_) => return Ok(()),
            Err(DUPLICATE) => {}
            Err(status) => bail!(
                "cannot make the application, which may need the card's master key ({status:04X})"
            ),
        }
    }
    bail!("the card's AIDs from 1 to {TRIES} are in use; nothing was written")
}

/// The size of a plain data file.
fn size_of_file(card: &mut Interpreter, number: u8) -> Result<u16> {
    // Its type, its way of communication, its access rights and its size.
    match card.file_settings(number)?.as_deref() {
        Some(&[0, _, _, _, low, high, 0, ..]) => Ok(u16::from_le_bytes([low, high])),
        _ => bail!("the card's NDEF application has a file of another kind"),
    }
}

/// Makes the files that a format which was cut short has not made yet. The container is filled last.
fn furnish(card: &mut Interpreter, size: u16) -> Result<()> {
    let wanted = [
        (1, CONTAINER, u16::try_from(CONTAINER_LEN)?),
        (2, MESSAGE, size),
    ];
    let (present, mut ours) = (card.desfire(LIST_FILES, &[])?, Vec::new());
    for (number, id, _) in wanted {
        if Mapping::Current.select_file(card, id)?.is_ok() {
            ours.push(number);
        }
    }
    let is_ours = present.len() == ours.len()
        && ours.iter().all(|number| present.contains(number))
        && (!ours.contains(&1) || size_of_file(card, 1)? == wanted[0].2);
    ensure!(
        is_ours,
        "the card's NDEF application has other files than this program makes; nothing was written"
    );
    for (number, [id_high, id_low], len) in wanted {
        if !ours.contains(&number) {
            ensure!(len > 0, "the card is full");
            // Anyone may read and write it. Only the application's key can change that.
            let [low, high] = len.to_le_bytes();
            card.desfire(
                CREATE_FILE,
                &[number, id_low, id_high, 0, 0xE0, 0xEE, low, high, 0],
            )?;
        }
    }
    let [high, low] = size_of_file(card, 2)?.to_be_bytes();
    let container = [
        0, 15, 0x20, 0, 0x3B, 0, 0x34, 0x04, 6, MESSAGE[0], MESSAGE[1], high, low, 0, 0,
    ];
    for (id, bytes) in [(MESSAGE, &[0, 0][..]), (CONTAINER, &container)] {
        Mapping::Current.select_file(card, id)??;
        type4::update(card, 0, bytes, CONTAINER_LEN)?;
    }
    Ok(())
}
