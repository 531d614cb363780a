//! Builds the two libraries that the program carries, and works out its version.

use std::env;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

#[path = "packaging/revision.rs"]
mod revision;

const LIBRARY: &str = "libccid_bridge.so";
/// `apply` tells builds apart by it, and not every linker adds one unasked.
const BUILD_ID: &str = "-Wl,--build-id=sha1";
/// pcscd unloads the library with its last reader. A name lookup that hangs or a thread-local
/// destructor may still run then, so the code must stay.
const STAY_LOADED: &str = "-Wl,-z,nodelete";

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-link-arg={BUILD_ID}");
    println!(
        "cargo::rustc-env=EMBEDDED_LIBRARY={}",
        build_library().display()
    );
    build_confinement();
    // Whenever this script runs, the whole crate is compiled again. So only a release build
    // follows the commit.
    let mut suffix = String::from("+debug");
    if variable("PROFILE") == "release" {
        for source in revision::SOURCES {
            // cargo takes a missing path for changed at every build.
            if Path::new(source).exists() {
                println!("cargo::rerun-if-changed={source}");
            }
        }
        suffix = version_suffix();
    }
    let version = variable("CARGO_PKG_VERSION");
    println!("cargo::rustc-env=PROGRAM_VERSION={version}{suffix}");
}

fn version_suffix() -> String {
    let found = revision::of(Path::new(&variable("CARGO_MANIFEST_DIR"))).unwrap_or_else(|error| {
        println!("cargo::warning=the version will name no commit: {error}");
        None
    });
    for path in found.iter().flat_map(|it| &it.witnesses) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    found.map(|it| it.suffix).unwrap_or_default()
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// With the C compiler that Rust links with, so that a cross build needs nothing more.
fn build_confinement() {
    let source = "src/pcsc/private/confine.c";
    println!("cargo::rerun-if-changed={source}");
    let compiler = env::var_os("RUSTC_LINKER").unwrap_or("cc".into());
    let status = Command::new(&compiler)
        .args([
            "-shared", "-fPIC", "-O2", "-s", "-Wall", "-Wextra", source, "-ldl", "-o",
        ])
        .arg(Path::new(&variable("OUT_DIR")).join("confine.so"))
        .status();
    let is_built = status.is_ok_and(|status| status.success());
    assert!(is_built, "cannot compile {source} with {compiler:?}");
}

/// A second cargo builds the driver library. Stable cargo cannot make a program wait for a cdylib,
/// and in one build the library would get the features that only the program asks of tokio.
///
/// The library is left beside the program, as in target/release.
fn build_library() -> PathBuf {
    // A packaged crate has the driver as a dependency, which never changes.
    if Path::new("crates/driver").exists() {
        println!("cargo::rerun-if-changed=crates/driver");
    }
    // It is FOLDER/build/PACKAGE/out. Clippy has another, and can share the work this way.
    let out = PathBuf::from(variable("OUT_DIR"));
    let beside_program = out.ancestors().nth(3).unwrap_or(&out);
    let folder = beside_program.join("library");

    // Whether the outer cargo may use the network is not known here. It has all
    // the crates already, unless it ignored Cargo.lock as `cargo install` does.
    let is_built = ["--frozen", "--locked"].into_iter().any(|mode| {
        let status = cargo_for_library(&folder, mode).status();
        status.expect("cannot run cargo").success()
    });
    assert!(is_built, "cannot build the driver library");

    let profile = folder.join(variable("TARGET")).join(variable("PROFILE"));
    let built = profile.join("libccid_bridge_ifd.so");
    // A running pcscd may have the old file mapped, so that one must not be written to.
    let library = beside_program.join(LIBRARY);
    let _ = fs::remove_file(&library);
    fs::hard_link(&built, &library).expect("cannot put the driver library in place");
    built
}

fn cargo_for_library(folder: &Path, mode: &str) -> Command {
    let target = variable("TARGET");
    let mut cargo = Command::new(variable("CARGO"));
    cargo
        .args(["rustc", "--lib", "--crate-type=cdylib", mode])
        .args(["--manifest-path", &variable("DEP_CCID_BRIDGE_MANIFEST")])
        .args(["--target", &target])
        .args((variable("PROFILE") == "release").then_some("--release"))
        .arg("--")
        .args([BUILD_ID, STAY_LOADED].map(|option| format!("-Clink-arg={option}")))
        // The outer cargo holds the locks on its own folders.
        .env("CARGO_TARGET_DIR", folder)
        .env("CARGO_BUILD_BUILD_DIR", folder)
        // Under clippy this is the linter.
        .env_remove("RUSTC_WORKSPACE_WRAPPER");
    // It may come from `--config` or another folder's settings, which are not inherited.
    if let Some(linker) = env::var_os("RUSTC_LINKER") {
        let target = target.to_uppercase().replace(['-', '.'], "_");
        cargo.env(format!("CARGO_TARGET_{target}_LINKER"), linker);
    }
    cargo
}
