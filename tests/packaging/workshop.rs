//! Builds what a user would, from a copy of the source.

use std::path::{Path, PathBuf};
use std::process::Command;

use parking_lot::Mutex;

use crate::common::{is_isolated, run};
use crate::machine::{read, shell};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const FOLDER: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/packaging");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Product {
    /// `make install` with DESTDIR and PREFIX.
    Staged,
    Deb,
    /// The same after one more commit, which changes no file.
    NextDeb,
    /// The package of the last release, from the project's history.
    ReleasedDeb,
    FromGit,
    FromCrate,
}

/// The working tree as a repository of its own. Files keep their times, so
/// that cargo finds little to do on a second run.
const COPY_SOURCE: &str = r#"
    rm -rf source; mkdir source
    tar -C "$CHECKOUT" -c --exclude=.git --exclude-caches-all --exclude=./target . | tar -C source -x
    cd source
    git init --quiet
    git config user.name Packager; git config user.email packager@ccid-bridge.test
    git add --all; git -c commit.gpgsign=false commit --quiet --no-verify --message Copy"#;

impl Product {
    fn recipe(self) -> &'static str {
        // The products share one target folder, where make would take another's program for its own.
        match self {
            Self::Staged => {
                r#"rm -f target/release/ccid-bridge
                make -C source install DESTDIR="$OUT" PREFIX=/run/prefix
                cp target/release/libccid_bridge.so "$OUT/..""#
            }
            Self::Deb => {
                r#"rm -rf target/release/ccid-bridge target/debian
                make -C source deb; mv target/debian "$OUT""#
            }
            Self::NextDeb => {
                r#"rm -rf target/release/ccid-bridge target/debian
                make -C source deb
                git -C source commit --quiet --no-gpg-sign --no-verify --allow-empty --message Next
                make -C source deb; cp -r target/debian "$OUT"
                git -C source gc --quiet
                make -C source install DESTDIR="$OUT/staged" CARGO=false"#
            }
            // It is kept between runs. Its build overwrites the others' rlib, unknown to cargo.
            Self::ReleasedDeb => {
                r#"commit=$(sed -n 's/^RELEASED = //p' "$CHECKOUT/Makefile")
                if [ ! -d "released-$commit" ]; then
                    rm -rf released target/release/ccid-bridge target/debian; mkdir released
                    git -C "$CHECKOUT" archive --output="$PWD/released.tar" "$commit"
                    tar -C released --touch -xf released.tar
                    touch source/src/lib.rs
                    DEBFULLNAME=Packager DEBEMAIL=packager@ccid-bridge.test make -C released deb
                    mv target/debian "released-$commit"
                fi
                cp -r "released-$commit" "$OUT""#
            }
            Self::FromGit => r#"cargo install --locked --root "$OUT" --git "file://$PWD/source""#,
            Self::FromCrate => {
                // The patches stand in for a registry that has the program's own crates.
                r#"rm -rf crates target/package; mkdir -p crates/.cargo
                (cd source; cargo package --locked --no-verify --workspace --exclude ccid-bridge-rig)
                echo '[patch.crates-io]' >crates/.cargo/config.toml
                for crate in target/package/*.crate; do
                    name=$(basename "${crate%-*}"); mkdir "crates/$name"
                    tar -C "crates/$name" --strip-components=1 --touch -xf "$crate"
                    echo '[workspace]' >>"crates/$name/Cargo.toml"
                    [ "$name" = ccid-bridge ] ||
                        echo "$name.path = '$PWD/crates/$name'" >>crates/.cargo/config.toml
                done
                for name in ccid-bridge ccid-bridge-ifd; do
                    (cd "crates/$name"; cargo update --offline --workspace)
                done
                cargo install --locked --root "$OUT" --path crates/ccid-bridge"#
            }
        }
    }

    pub fn path(self) -> PathBuf {
        Path::new(FOLDER).join(format!("products/{self:?}"))
    }

    /// The commit that the copy of the source was at.
    pub fn commit(self) -> String {
        read(self.path().with_extension("commit"))[..7].into()
    }

    /// Once for each run, and before a test moves to its machine.
    pub fn build(self) -> PathBuf {
        static BUILT: Mutex<Vec<Product>> = Mutex::new(Vec::new());
        let mut built = BUILT.lock();
        if !is_isolated() && !built.contains(&self) {
            if built.is_empty() {
                std::fs::create_dir_all(FOLDER).unwrap();
                self.run(COPY_SOURCE);
            }
            self.run(&format!(
                r#"rm -rf "$OUT"; mkdir -p products
                # Or cargo would keep the version of another product, which it takes for the same package.
                rm -rf target/release/.fingerprint/ccid-bridge-????????????????
                {}
                git -C source rev-parse HEAD >"$OUT.commit""#,
                self.recipe()
            ));
            built.push(self);
        }
        self.path()
    }

    fn run(self, script: &str) {
        let mut command = Command::new("sh");
        command.args(["-euc", script]).current_dir(FOLDER);
        // git's own would lead it to the real repository, if a hook runs the tests.
        for variable in ["MAKEFLAGS", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"] {
            command.env_remove(variable);
        }
        run(command
            .env("CHECKOUT", CHECKOUT)
            .env("OUT", self.path())
            .env("CARGO_TARGET_DIR", Path::new(FOLDER).join("target"))
            // The release profile, without the minutes that optimising three copies takes.
            .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0"));
    }
}

/// What the products were built from. The checkout may have been edited since.
pub fn source() -> PathBuf {
    Path::new(FOLDER).join("source")
}

/// The one package in a folder.
pub fn the_deb(folder: impl AsRef<Path>) -> String {
    let found = shell(&format!("ls '{}'/*.deb", folder.as_ref().display()));
    assert_eq!(found.lines().count(), 1, "{found}");
    found.trim().into()
}

/// On a machine: copies the product to where it returns, and hides the source and the build.
pub fn away_from_the_checkout(product: Product) -> String {
    let copy = "/run/product";
    run(Command::new("cp").arg("-r").arg(product.path()).arg(copy));
    for folder in [FOLDER, CHECKOUT] {
        shell(&format!("mount -t tmpfs hidden '{folder}'"));
    }
    copy.into()
}
