//! Every file of an installation. `install`, `make install` and the package
//! all come from this one list.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap_complete::Shell;

use super::files::{EXECUTABLE, READABLE};
use super::systemd::SERVICE;
use super::{Host, library, reader_conf};

const NAME: &str = "ccid-bridge";
/// Where a package puts the program, and so what the unit says.
pub const PACKAGED_PROGRAM: &str = "/usr/bin/ccid-bridge";
const UNIT: &str = include_str!("../../systemd/ccid-bridge.service");
pub const METRICS_TIMER: &str = "ccid-bridge-metrics.timer";
const METRICS_UNIT: &str = include_str!("../../systemd/ccid-bridge-metrics.service");
const METRICS_TIMER_UNIT: &str = include_str!("../../systemd/ccid-bridge-metrics.timer");
const ALERTS: &str = include_str!("../../config/alerts.yml");
const SYSUSERS: &str = include_str!("../../systemd/ccid-bridge.sysusers");
const UDEV_EXAMPLE: &str = include_str!("../../ifd-bundle/70-ccid-bridge.rules");
const MANUAL_END: &str = include_str!("../../packaging/manual-end.roff");

#[derive(Debug)]
pub struct File {
    /// As the running system knows it.
    pub path: PathBuf,
    pub contents: Vec<u8>,
    pub mode: u32,
}

impl File {
    pub fn readable(path: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) -> Self {
        Self {
            path: path.into(),
            contents: contents.into(),
            mode: READABLE,
        }
    }
}

pub fn files(host: &Host, prefix: &Path, command: clap::Command) -> Result<Vec<File>> {
    reader_conf::libpath(&host.library())?;
    let program = prefix.join("bin").join(NAME);
    let unit = UNIT.replace(PACKAGED_PROGRAM, &program.to_string_lossy());
    let metrics_unit = METRICS_UNIT.replace(PACKAGED_PROGRAM, &program.to_string_lossy());
    let own = std::env::current_exe().and_then(std::fs::read);
    // systemd looks under these two prefixes only.
    let lib = Path::new(if prefix == Path::new("/usr") {
        "/usr/lib"
    } else {
        "/usr/local/lib"
    });
    let share = prefix.join("share");
    let examples = share.join("doc").join(NAME).join("examples");
    let mut files = vec![
        File::readable(host.library(), library::CONTENTS),
        // The service could not run a copy in somebody's home, where cargo puts it.
        File {
            path: program,
            contents: own.context("cannot read this program")?,
            mode: EXECUTABLE,
        },
        File::readable(lib.join("systemd/system").join(SERVICE), unit),
        File::readable(
            lib.join("systemd/system/ccid-bridge-metrics.service"),
            metrics_unit,
        ),
        File::readable(
            lib.join("systemd/system").join(METRICS_TIMER),
            METRICS_TIMER_UNIT,
        ),
        // Prometheus loads this one, so it is not among the documents, which a system may leave out.
        File::readable(share.join(NAME).join("alerts.yml"), ALERTS),
        File::readable(lib.join("sysusers.d/ccid-bridge.conf"), SYSUSERS),
        File::readable(examples.join("70-ccid-bridge.rules"), UDEV_EXAMPLE),
        File::readable(
            examples.join("config.toml"),
            super::document::STARTING_CONFIG,
        ),
    ];
    for (shell, path) in [
        (Shell::Bash, "bash-completion/completions/ccid-bridge"),
        (Shell::Zsh, "zsh/site-functions/_ccid-bridge"),
        (Shell::Fish, "fish/vendor_completions.d/ccid-bridge.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), NAME, &mut script);
        files.push(File::readable(share.join(path), script));
    }
    let mut command = command.disable_help_subcommand(true);
    command.build();
    add_man_pages(&command, &share.join("man/man1"), &mut files)?;
    Ok(files)
}

fn add_man_pages(command: &clap::Command, folder: &Path, files: &mut Vec<File>) -> Result<()> {
    let page = clap_mangen::Man::new(command.clone())
        .source(concat!("ccid-bridge ", env!("CARGO_PKG_VERSION")))
        .manual("ccid-bridge manual");
    let mut text = Vec::new();
    page.render(&mut text)?;
    text.extend(MANUAL_END.bytes());
    files.push(File::readable(folder.join(page.get_filename()), text));
    let mut shown = command.get_subcommands().filter(|it| !it.is_hide_set());
    shown.try_for_each(|command| add_man_pages(command, folder, files))
}
