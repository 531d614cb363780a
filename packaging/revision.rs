//! For `build.rs`: which commit a source tree is at.

use std::path::{Path, PathBuf};
use std::process::Command;

/// What goes into the program. The Makefile has the same list.
pub const SOURCES: [&str; 10] = [
    "Cargo.toml",
    "Cargo.lock",
    "build.rs",
    "src",
    "crates/driver",
    "crates/tools",
    "config",
    "ifd-bundle",
    "packaging",
    "systemd",
];

#[derive(Debug)]
pub struct Revision {
    /// `+TIME.COUNT.gCOMMIT`, which SemVer and dpkg both take after a version.
    pub suffix: String,
    /// One of these changes when the commit does.
    pub witnesses: Vec<PathBuf>,
}

/// `None` if the tree is no checkout, even if it lies within another project's.
pub fn of(tree: &Path) -> Result<Option<Revision>, String> {
    if !tree.join(".git").exists() {
        return Ok(None);
    }
    // A shallow clone has no true count, so the time comes first. A rebase gives many commits
    // one time, and a wrong clock an earlier one, so it is the latest, and the count follows.
    let log = "log --no-show-signature --format=%cd --date=format-local:%Y%m%d%H%M%S";
    let times = git(tree, log)?;
    let (time, count) = (times.lines().max().unwrap_or("0"), times.lines().count());
    let commit = git(tree, "rev-parse HEAD")?;
    let status = "status --porcelain --untracked-files=no --";
    let changes = git(tree, &format!("{status} {}", SOURCES.join(" ")))?;
    let dirty = if changes.is_empty() { "" } else { ".dirty" };
    Ok(Some(Revision {
        suffix: format!("+{time}.{count}.g{commit:.7}{dirty}"),
        witnesses: witnesses(tree)?,
    }))
}

/// Only paths that exist, since cargo takes a missing one for changed at every build.
fn witnesses(tree: &Path) -> Result<Vec<PathBuf>, String> {
    let path = |name: &str| git(tree, &format!("rev-parse --git-path {name}"));
    let mut paths = Vec::new();
    for name in ["HEAD", "shallow", "reftable"] {
        paths.push(tree.join(path(name)?));
    }
    // A packed branch has no file until its next commit.
    let branch = tree.join(path(&git(tree, "rev-parse --symbolic-full-name HEAD")?)?);
    paths.extend(branch.ancestors().find(|it| it.exists()).map(Into::into));
    paths.retain(|it| it.exists());
    Ok(paths)
}

fn git(tree: &Path, words: &str) -> Result<String, String> {
    let mut git = Command::new("git");
    git.arg("--no-optional-locks").args(words.split(' '));
    // Under a hook, they may name another repository.
    for variable in ["GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"] {
        git.env_remove(variable);
    }
    let output = git.current_dir(tree).env("TZ", "UTC0").output();
    let output = output.map_err(|error| format!("cannot run git: {error}"))?;
    let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(text(&output.stderr).replace('\n', " ")),
    }
}
