//! Finds the folder in which cargo leaves the program, such as target/debug. cargo names it only to
//! the tests of the program's own package.

use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // It is FOLDER/build/PACKAGE/out.
    let out = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let folder = out
        .ancestors()
        .nth(3)
        .expect("OUT_DIR is three folders deep");
    println!("cargo::rustc-env=BUILT={}", folder.display());
}
