//! Puts a dump back: only what differs, and only the user's memory.

use anyhow::{Context, Result, bail, ensure};

use super::blank::blocks_in_use;
use super::classic::{Access, KeyType};
use super::dump::{Dump, Family, Format};
use super::layout::Scheme;
use super::memory::{Block, Contents, Memory};
use super::mirror::{Mirror, Mirroring};
use super::models::Model;

#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    pub trailers: bool,
    /// Whether to draw no conclusions from the dump's bytes: neither its type, nor what was unread.
    pub as_is: bool,
}

/// What a restore would do.
#[derive(Debug, Default)]
pub struct Plan {
    /// In the order of writing: trailers last, since they change the keys.
    pub writes: Vec<(usize, Vec<u8>)>,
    /// Blocks that the file marks as unknown.
    pub unknown: Vec<usize>,
    /// Blocks that differ, but are not the user's.
    pub left: Vec<usize>,
    /// Trailers among the writes whose access bits no key can change again.
    pub final_trailers: Vec<usize>,
    /// Blocks among the writes that hold data, on a card that is not known to be the dump's own.
    pub foreign_data: Vec<usize>,
    /// The dump's mirror, if this tag lacks it and would store the text that it showed.
    pub frozen_mirror: Option<Mirror>,
}

impl Memory<'_> {
    pub fn family(&self) -> Option<Family> {
        match self.layout.scheme {
            Scheme::Classic => Some(Family::Classic),
            Scheme::Type2 => Some(Family::Type2),
            Scheme::Iso15693 => Some(Family::Iso15693(self.block_len())),
            _ => None,
        }
    }

    /// In the order that dumps have it. A contact card has none.
    fn uid(&mut self) -> Result<Option<Vec<u8>>> {
        let mut uid = self.card.uid()?;
        if let Some(uid) = &mut uid
            && self.layout.scheme == Scheme::Iso15693
            && uid[0] != 0xE0
        {
            uid.reverse();
        }
        Ok(uid)
    }

    /// Of all its blocks, as they were read.
    pub fn to_dump(&mut self, blocks: &[Block]) -> Result<Dump> {
        let bytes = blocks.iter().flat_map(|block| match &block.contents {
            Contents::Unreadable { .. } => vec![None; self.block_len()],
            // A password reads as zeros, and no format marks a part of a page.
            Contents::Read { data, hidden } => {
                let is_hidden =
                    |at| block.sector.is_some() && hidden.iter().any(|it| it.bytes.contains(&at));
                Vec::from_iter(
                    data.iter()
                        .enumerate()
                        .map(|(at, byte)| Some(*byte).filter(|_| !is_hidden(at))),
                )
            }
        });
        let bytes = bytes.collect();
        let uid = self.uid()?;
        let version = self.version().and_then(|it| it.try_into().ok());
        Ok(Dump {
            format: Format::Raw,
            family: self.family(),
            bytes,
            uid,
            version,
        })
    }

    /// For a file that does not name its type. Only these two can be told from their bytes.
    fn check_looks(&self, dump: &Dump) -> Result<()> {
        let ours = self
            .family()
            .filter(|it| matches!(it, Family::Classic | Family::Type2));
        let why = match (dump.likely_family(), ours) {
            (theirs, ours) if theirs == ours || dump.family.is_some() => return Ok(()),
            (Some(theirs), _) => {
                format!("looks like a {}'s, and this card is not one", theirs.name())
            }
            // A text file gets edited, and its check bytes forgotten.
            (None, Some(Family::Type2)) if dump.format == Format::Eml => return Ok(()),
            (None, ours) => format!("does not look like a {}'s", ours.map_or("", Family::name)),
        };
        bail!("the dump {why}; --as-is restores it anyway")
    }

    fn check_fit(&self, dump: &Dump) -> Result<()> {
        if let Some(family) = dump.family.filter(|it| Some(*it) != self.family()) {
            bail!(
                "the dump is of a {} with blocks of {} bytes, and this card is not one",
                family.name(),
                family.block_len()
            );
        }
        let (theirs, ours) = (
            dump.version.and_then(|it| Model::of_version(&it)),
            self.version().and_then(Model::of_version),
        );
        if let Some((theirs, ours)) = theirs.zip(ours) {
            // Tools count an NTAG I2C's pages in several ways.
            if theirs == ours && dump.len() >= 4 * ours.user_end {
                return Ok(());
            }
            ensure!(
                theirs.pages == ours.pages,
                "the dump is of a {}, and this is a {}",
                theirs.name,
                ours.name
            );
        }
        let is_padded = self.layout.scheme == Scheme::Classic && dump.is_padded_1k();
        let len = if is_padded { 1024 } else { dump.len() };
        let size = self.blocks() * self.block_len();
        let fits = len == size
            // Other tools add the pages of its key.
            || (self.extent.model == Some(Model::ultralight_c()) && len == size + 16)
            // It leaves out the sectors that it could not read.
            || (dump.format == Format::Mct && len < size);
        let padded = if is_padded { " and padding" } else { "" };
        ensure!(
            fits,
            "the dump has {len} bytes{padded}, and this card has {size}"
        );
        Ok(())
    }

    /// The mirror that the dump's own settings turn on, if this card's can be compared with it.
    fn mirror_in(&self, dump: &Dump) -> Option<Mirror> {
        let model = self.extent.model?;
        let settings = dump.bytes.get(4 * model.mirror_settings()?..)?;
        let settings = Option::<Vec<u8>>::from_iter(settings.iter().copied().take(8))?;
        let theirs = Mirror::of(model, &settings, self.extent.is_open)?;
        (self.extent.mirroring != Mirroring::Unknown).then_some(theirs)
    }

    /// Reads the card, and writes nothing. It fails if anything that is due could not be written safely.
    pub fn plan_restore(
        &mut self,
        dump: &Dump,
        Scope { trailers, as_is }: Scope,
        progress: impl FnMut(usize),
    ) -> Result<Plan> {
        ensure!(
            self.layout.scheme != Scheme::ReadOnly,
            "readers cannot write to an {} card",
            self.layout.name
        );
        self.check_fit(dump)?;
        let dump = &match as_is {
            true => dump.clone(),
            false => self
                .check_looks(dump)
                .map(|()| dump.without_fill(self.block_len()))?,
        };
        let wanted = dump.blocks(self.block_len());
        // A refusal would undo a Type 2 tag's authentication.
        let found = self.read(
            0..wanted.len().min(self.extent.user_end).min(self.blocks()),
            progress,
        )?;
        let in_use = blocks_in_use(self.layout.scheme, &found);
        let mut plan = Plan::default();
        // Under a mirror that both have, differences mean nothing.
        let theirs = self.mirror_in(dump);
        let mirror = theirs
            .clone()
            .filter(|theirs| self.mirror() == Some(theirs));
        for (
            Block {
                number, contents, ..
            },
            wanted,
        ) in found.into_iter().zip(wanted)
        {
            let is_trailer = self.trailer_of(number).is_some();
            let is_ours = self.special(number).is_none();
            let data = Option::<Vec<u8>>::from_iter(wanted.iter().copied());
            let is_same = match (&contents, &data, &mirror) {
                (Contents::Read { data: now, .. }, Some(data), Some(mirror)) => {
                    mirror.hides_difference(number, now, data)
                }
                (Contents::Read { data: now, .. }, Some(data), None) => now == data,
                _ => false,
            };
            match (data, contents) {
                _ if is_same => {}
                _ if wanted.iter().all(Option::is_none) => plan.unknown.push(number),
                (data, _) if is_trailer && trailers => {
                    let data = sound_trailer(dump, number, data)?;
                    if Access::of(&data).is_some_and(Access::is_final) {
                        plan.final_trailers.push(number);
                    }
                    plan.writes.push((number, data));
                }
                (None, _) if is_ours => plan.unknown.push(number),
                (Some(data), Contents::Read { .. }) if is_ours => plan.writes.push((number, data)),
                (_, Contents::Unreadable { why }) if is_ours => {
                    bail!("cannot read block {number}: {why}")
                }
                _ => plan.left.push(number),
            }
        }
        let written: Vec<usize> = plan.writes.iter().map(|(number, _)| *number).collect();
        if mirror.is_none() {
            plan.frozen_mirror =
                theirs.filter(|theirs| written.iter().any(|block| theirs.blocks().contains(block)));
        }
        if !self.uid()?.is_some_and(|uid| dump.has_uid(&uid)) {
            plan.foreign_data = written
                .into_iter()
                .filter(|block| in_use.contains(block))
                .collect();
        }
        plan.writes
            .sort_by_key(|(number, _)| self.trailer_of(*number).is_some());
        Ok(plan)
    }

    /// Each block is verified as it is written.
    pub fn restore(&mut self, plan: &Plan, mut progress: impl FnMut(usize)) -> Result<()> {
        for (done, (number, data)) in plan.writes.iter().enumerate() {
            let written = self.write_block(*number, data);
            written.with_context(|| {
                format!(
                    "cannot write block {number}, after {done} of {}",
                    plan.writes.len()
                )
            })?;
            progress(done + 1);
        }
        Ok(())
    }
}

fn sound_trailer(dump: &Dump, number: usize, data: Option<Vec<u8>>) -> Result<Vec<u8>> {
    let lacks = || {
        format!(
            "the dump lacks a key or the access bits of block {number}, so it cannot restore trailers"
        )
    };
    let data = data.with_context(lacks)?;
    let bits = Access::of(&data)
        .with_context(|| format!("the access bits for block {number} would destroy its sector"))?;
    // Where there is no mark, zeros stand for a key that the card kept to itself.
    let is_hidden = |key_type: KeyType| {
        data[key_type.place()] == [0; 6] && (key_type == KeyType::A || !bits.shows_key_b())
    };
    ensure!(
        dump.format.marks_unknown_bytes() || !KeyType::BOTH.into_iter().any(is_hidden),
        lacks()
    );
    Ok(data)
}
