//! The manual can be followed in the checkout, and where the package puts it.

use std::path::Path;
use std::process::Command;

use regex_lite::Regex;

use crate::common::*;
use crate::machine::*;
use crate::workshop::{Product, source, the_deb};

const PAGES: &str = "*.md docs/*/*.md";

/// Each heading as a link names it.
fn anchors(page: &Path) -> Vec<String> {
    let is_kept = |it: &char| it.is_alphanumeric() || "-_".contains(*it);
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        words.replace(' ', "-").chars().filter(is_kept).collect()
    };
    let text = read(page);
    let prose = text.split("```").step_by(2).flat_map(str::lines);
    prose.filter(|it| it.starts_with('#')).map(anchor).collect()
}

/// Returns how many links the pages have.
fn assert_links_work(folder: &Path, pages: &str) -> usize {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]*))?\)").unwrap();
    let (mut count, mut broken) = (0, Vec::new());
    for name in shell(&format!("cd '{}'; ls {pages}", folder.display())).lines() {
        let page = folder.join(name);
        for found in link.captures_iter(&read(&page)) {
            let target = match &found[1] {
                "" => page.clone(),
                path => page.with_file_name(path),
            };
            let has = |anchor: &str| anchors(&target).iter().any(|it| it == anchor);
            if !target.exists() || found.get(2).is_some_and(|it| !has(it.as_str())) {
                broken.push(format!("{name}: {}", &found[0]));
            }
            count += 1;
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    count
}

#[test]
fn every_link_works_in_the_checkout() {
    assert!(assert_links_work(env!("CARGO_MANIFEST_DIR").as_ref(), PAGES) > 50);
}

#[test]
fn every_link_works_in_the_package() {
    let (deb, root) = (the_deb(Product::Deb.build()), tempfile::tempdir().unwrap());
    run(Command::new("dpkg-deb").args(["-x", &deb]).arg(root.path()));
    let share = root.path().join("usr/share");
    // Every Debian system has them.
    std::os::unix::fs::symlink("/usr/share/common-licenses", share.join("common-licenses"))
        .unwrap();
    assert_eq!(
        assert_links_work(&share.join("doc/ccid-bridge"), "*.md"),
        assert_links_work(&source(), PAGES)
    );
}
