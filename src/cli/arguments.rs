//! Takes the program's arguments out of `/proc`, where any user can read them.
//!
//! A key may be in an option, in an APDU or in the data for a block, so all of them go.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

/// Leaves only the program's name and `command`. It fails only if the command may wait for a card,
/// since otherwise the arguments are gone again within moments.
pub fn hide(command: &str, wait: u32) -> Result<()> {
    match overwrite(command) {
        Err(error) if wait > 0 => {
            Err(error.context("cannot hide the arguments from other users, as --wait needs"))
        }
        _ => Ok(()),
    }
}

fn overwrite(command: &str) -> Result<()> {
    let stat = procfs::process::Process::myself()?.stat()?;
    let place = stat.arg_start.zip(stat.arg_end);
    let (start, end) = place.context("the kernel does not say where they are")?;
    let program = std::env::args_os().next().unwrap_or_default();
    let mut title = [program.as_encoded_bytes(), b"\0", command.as_bytes()].concat();
    title.resize(usize::try_from(end - start)?, 0);
    let memory = File::options().write(true).open("/proc/self/mem")?;
    Ok(memory.write_all_at(&title, start)?)
}
