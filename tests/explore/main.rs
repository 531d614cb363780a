//! Searches every interleaving of pcscd's threads for a breach of promise C.
//!
//! The model is built by rustc with optimisation, around the driver's own source
//! or around a copy that lacks one guard.

#![allow(clippy::unwrap_used)]

// Built here too, so that the linter sees it.
#[expect(dead_code, reason = "it runs as a program of its own")]
mod model;
#[path = "../../crates/driver/ifd/src/presence/mod.rs"]
#[expect(dead_code, reason = "the rest of the driver is not here")]
mod presence;

mod guards;
mod waits;

use std::fs;
use std::path::Path;
use std::process::Command;

/// In a file of `crates/driver/ifd/src/presence`: some text, and what takes its place.
type Change = (&'static str, &'static str, &'static str);

/// Returns what the search prints.
fn search(change: Option<Change>, scenarios: &[impl AsRef<str>]) -> String {
    let (root, folder) = (
        Path::new(env!("CARGO_MANIFEST_DIR")),
        tempfile::tempdir().unwrap(),
    );
    let copy = folder.path().join("presence");
    fs::create_dir(&copy).unwrap();
    for file in fs::read_dir(root.join("crates/driver/ifd/src/presence"))
        .unwrap()
        .flatten()
    {
        fs::copy(file.path(), copy.join(file.file_name())).unwrap();
    }
    if let Some((file, text, replacement)) = change {
        let source = fs::read_to_string(copy.join(file)).unwrap();
        assert_eq!(
            source.matches(text).count(),
            1,
            "{file} must have this once: {text}"
        );
        fs::write(copy.join(file), source.replace(text, replacement)).unwrap();
    }
    let model = root.join("tests/explore/model/mod.rs");
    let main =
        format!("#[path = {model:?}] mod model; mod presence; fn main() {{ model::main() }}");
    fs::write(folder.path().join("main.rs"), main).unwrap();
    let mut rustc = Command::new("rustc");
    rustc.args(["--edition=2024", "-O", "--cap-lints=allow", "--out-dir"]);
    run(rustc.arg(folder.path()).arg(folder.path().join("main.rs")));
    run(Command::new(folder.path().join("main")).args(scenarios.iter().map(AsRef::as_ref)))
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// `EXPLORE=all` takes every pair of clients, and `EXPLORE=till+raw/sound` just one.
#[test]
fn no_interleaving_breaks_the_promise() {
    let scenarios = match std::env::var("EXPLORE").as_deref() {
        Ok("all") => model::scenarios::all(),
        Ok(name) => vec![name.into()],
        Err(_) => model::scenarios::usual(),
    };
    let printed = search(None, &scenarios);
    print!("{printed}");
    assert_eq!(printed.matches("without a fault").count(), scenarios.len());
}
