//! pcscd's reader.conf files: writes ours and reads everyone's. One bad token
//! in any of them keeps pcscd from starting, whatever reader it is about.

use std::collections::BTreeSet;
use std::fs;
use std::hash::Hasher;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::{Host, library};
use crate::config::{Config, DEVICENAME_PREFIX, Device, ReaderConfig};
use crate::text::read_limited;

const FILE_NAME: &str = "ccid-bridge";
const TEMPLATE: &str = include_str!("../../ifd-bundle/reader.conf.in");
/// Tells our file from one that somebody else gave the same name.
const MARK: &str = "# Written by `ccid-bridge apply`, which will undo any change made here.\n";

fn is_bare(c: char) -> bool {
    c.is_ascii_alphanumeric() || "=\\/-._@:".contains(c)
}

/// pcscd takes quotes off a FRIENDLYNAME only, so a LIBPATH has to do without.
pub fn libpath(library: &Path) -> Result<&str> {
    let text = library.to_str().filter(|text| text.chars().all(is_bare));
    text.with_context(|| {
        format!(
            "pcscd cannot load a driver from {}: it takes only letters, digits and / - . _ @ : =",
            library.display()
        )
    })
}

/// The label must be one from `ReaderConfig::pcsc_name`, or as plain.
pub fn entry(label: &str, device: &str, library: &str) -> String {
    let channel = channel_id(device).to_string();
    // In one pass, since a value may itself look like a placeholder.
    let parts = TEMPLATE.split('@').map(|part| match part {
        "LABEL" => label,
        "DEVICE" => device,
        "CHANNEL" => &channel,
        "LIBRARY" => library,
        text => text,
    });
    parts.collect()
}

/// When one reader fails to open, pcscd removes all that have its label and its CHANNELID, which
/// is 0 by default. So each reader gets a number of its own, which does not depend on the others.
/// pcscd keeps it in a C `int`, and has no other use for it beside a DEVICENAME.
fn channel_id(device: &str) -> u64 {
    let mut hash = fnv::FnvHasher::default();
    hash.write(device.as_bytes());
    1 + hash.finish() % 0x7FFF_FFFF
}

pub fn our_path(host: &Host) -> PathBuf {
    host.on_disk(&host.pcscd.reader_confs).join(FILE_NAME)
}

pub fn is_ours(contents: &[u8]) -> bool {
    contents.starts_with(MARK.as_bytes())
}

/// Our file's contents; `None` if there are no readers to list.
pub fn render(host: &Host, config: &Config) -> Result<Option<String>> {
    if config.readers.is_empty() {
        return Ok(None);
    }
    let library = host.library();
    let library = libpath(&library)?;
    let mut text = String::from(MARK);
    for reader in &config.readers {
        let device = format!("{DEVICENAME_PREFIX}{}", reader.name);
        text = text + "\n" + &entry(&reader.pcsc_name(), &device, library);
    }
    Ok(Some(text))
}

/// Another order of the tables is no reason to restart pcscd, and no comment is.
pub fn lists_the_same(found: Option<&[u8]>, wanted: Option<&str>) -> bool {
    let entries =
        |text: &str| BTreeSet::from_iter(text.split("\n\n").skip(1).map(|it| it.trim().to_owned()));
    let found = found.filter(|it| is_ours(it)).map(String::from_utf8_lossy);
    found.as_deref().map(entries) == wanted.map(entries)
}

/// Whether pcscd runs with another list than this configuration gives.
pub fn is_newer_than_pcscd(host: &Host, config: &Config) -> bool {
    let path = our_path(host);
    let (found, wanted) = (fs::read(&path).ok(), render(host, config).ok().flatten());
    // Not the time of its last `chmod`.
    let written = fs::metadata(&path).and_then(|file| file.modified());
    match lists_the_same(found.as_deref(), wanted.as_deref()) {
        true => {
            found.is_some_and(|it| is_ours(&it)) && host.pcscd.started_before_time(written.ok())
        }
        false => host.pcscd.is_running(),
    }
}

/// A reader in somebody else's file.
#[derive(Debug, Default)]
pub struct Entry {
    pub file: PathBuf,
    label: Option<String>,
    device_name: Option<String>,
    library: Option<PathBuf>,
    has_channel: bool,
}

impl Entry {
    pub fn uses_our_library(&self) -> bool {
        (self.library.as_ref()).is_some_and(|path| path.ends_with(library::FILE_NAME))
    }

    pub fn loads(&self, library: &Path) -> bool {
        self.library.as_deref() == Some(library)
    }

    pub fn device(&self) -> Option<Device> {
        let name = self.device_name.as_ref()?;
        name.trim_matches(['"', '\'']).parse().ok()
    }

    /// The reader that our library makes of an entry that needs no configuration.
    pub fn direct_reader(&self) -> Option<ReaderConfig> {
        let device = self.device().filter(|_| self.uses_our_library())?;
        Some(ReaderConfig {
            label: self.label.clone(),
            ..ReaderConfig::new(&device.to_string(), device)
        })
    }
}

/// What the files other than ours hold.
#[derive(Debug, Default)]
pub struct Others {
    pub entries: Vec<Entry>,
    /// What would keep pcscd from starting, each with its file and line.
    pub errors: Vec<String>,
}

impl Others {
    pub fn read(host: &Host) -> Self {
        let folder = fs::read_dir(host.on_disk(&host.pcscd.reader_confs));
        let files = folder.into_iter().flatten().flatten().filter(|file| {
            let hidden = file.file_name().as_encoded_bytes().starts_with(b".");
            // pcscd does not follow links.
            !hidden && file.file_type().is_ok_and(|kind| kind.is_file())
        });
        let mut paths = Vec::from_iter(files.map(|file| file.path()));
        paths.sort();
        let mut others = Self::default();
        for path in paths {
            match read_limited(&path) {
                Ok(bytes) if !(is_ours(&bytes) && path.ends_with(FILE_NAME)) => {
                    others.parse(host, &path, &String::from_utf8_lossy(&bytes));
                }
                _ => {}
            }
        }
        others
    }

    fn parse(&mut self, host: &Host, file: &Path, text: &str) {
        let mut entry = Entry::default();
        for (number, line) in (1..).zip(text.split('\n')) {
            let read = tokens(line).and_then(|tokens| {
                tokens.chunks(2).try_for_each(|pair| {
                    take(host, &mut entry, pair)?;
                    // pcscd makes a reader the moment that it has enough for one.
                    let has_place = entry.device_name.is_some() || entry.has_channel;
                    if has_place && entry.label.is_some() && entry.library.is_some() {
                        entry.file = file.into();
                        self.entries.push(std::mem::take(&mut entry));
                    }
                    Ok(())
                })
            });
            if let Err(error) = read {
                return self
                    .errors
                    .push(format!("{}:{number}: {error}", file.display()));
            }
        }
    }
}

/// As pcscd's configfile.l splits a line.
fn tokens(mut line: &str) -> Result<Vec<&str>, String> {
    let mut tokens = Vec::new();
    loop {
        line = line.trim_start_matches([' ', '\t']);
        let end = match line.chars().next() {
            None | Some('#') => return Ok(tokens),
            Some(quote @ ('"' | '\'')) => line[1..].find(quote).map_or(line.len(), |at| at + 2),
            Some(c) if is_bare(c) => line.find(|c| !is_bare(c)).unwrap_or(line.len()),
            Some('\r') => return Err("the line ends in CR LF".into()),
            Some(c) => return Err(format!("{c:?} is not allowed outside quotes")),
        };
        tokens.push(&line[..end]);
        line = &line[end..];
    }
}

fn take(host: &Host, entry: &mut Entry, pair: &[&str]) -> Result<(), String> {
    let exists = |key: &str, path: &str| match host.on_disk(path).try_exists() {
        Ok(false) => Err(format!("{key} {path} does not exist")),
        _ => Ok(()),
    };
    let repeated = match *pair {
        ["FRIENDLYNAME", label] => entry.label.replace(label.replace('"', "")).is_some(),
        [key @ "DEVICENAME", name] => {
            // A staged root has no devices yet.
            if !name.contains(':') && host.root.is_none() {
                exists(key, name)?;
            }
            entry.device_name.replace(name.into()).is_some()
        }
        [key @ "LIBPATH", path] => {
            exists(key, path)?;
            entry.library.replace(path.into()).is_some()
        }
        ["CHANNELID", _] => std::mem::replace(&mut entry.has_channel, true),
        _ => {
            return Err(format!(
                "\"{}\" is no keyword with its value",
                pair.join(" ")
            ));
        }
    };
    match repeated {
        true => Err(format!(
            "{} comes again before its reader is complete",
            pair[0]
        )),
        false => Ok(()),
    }
}

/// The configured readers, then those that a reader.conf gives our library directly.
pub fn all_readers(host: &Host, config: &Config) -> Vec<ReaderConfig> {
    let mut readers = config.readers.clone();
    for direct in Others::read(host)
        .entries
        .iter()
        .filter_map(|it| it.direct_reader())
    {
        if readers.iter().all(|known| known.device != direct.device) {
            readers.push(direct);
        }
    }
    readers
}
