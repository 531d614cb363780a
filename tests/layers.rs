//! Dependencies point one way: between the folders of src, and between the files of each.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::Visit;
use syn::{Item, ItemUse, UseTree};

/// A module's path from the crate's root.
type Module = Vec<String>;

/// What a file names of this package.
#[derive(Default)]
struct Source {
    module: Module,
    mentions: Vec<Module>,
    /// For each name that it imports, where that is from.
    imports: BTreeMap<String, Module>,
    children: BTreeSet<String>,
}

impl Source {
    fn absolute(&self, path: &[String]) -> Option<Module> {
        let ups = path.iter().take_while(|part| *part == "super").count();
        match path.first()?.as_str() {
            "crate" | "ccid_bridge" => Some(path[1..].into()),
            "self" => Some([&self.module, &path[1..]].concat()),
            first if ups > 0 || self.children.contains(first) => {
                Some([&self.module[..self.module.len() - ups], &path[ups..]].concat())
            }
            _ => None,
        }
    }

    fn import(&mut self, mut path: Module, tree: &UseTree) {
        match tree {
            UseTree::Path(it) => {
                path.push(it.ident.to_string());
                return self.import(path, &it.tree);
            }
            UseTree::Group(it) => {
                return it
                    .items
                    .iter()
                    .for_each(|tree| self.import(path.clone(), tree));
            }
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                path.push(ident.to_string());
            }
            UseTree::Glob(_) => {}
        }
        if let Some(target) = self.absolute(&path) {
            self.imports.insert(path.pop().unwrap(), target.clone());
            self.mentions.push(target);
        }
    }
}

impl Visit<'_> for Source {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.import(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        let parts = Vec::from_iter(path.segments.iter().map(|it| it.ident.to_string()));
        if parts.len() > 1 {
            self.mentions.extend(self.absolute(&parts));
        }
        syn::visit::visit_path(self, path);
    }

    /// The only modules inside a file are its tests.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}
}

fn read_tree(folder: &Path, module: Module, sources: &mut BTreeMap<Module, Source>) {
    for path in fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = match name {
            "lib" | "main" | "tests" => continue,
            _ if path.extension().is_some_and(|it| it != "rs") => continue,
            "mod" => module.clone(),
            name => [&module[..], &[name.into()]].concat(),
        };
        if path.is_dir() {
            read_tree(&path, own, sources);
            continue;
        }
        let file = syn::parse_file(&fs::read_to_string(&path).unwrap()).unwrap();
        let children = file.items.iter().filter_map(|item| match item {
            Item::Mod(child) => Some(child.ident.to_string()),
            _ => None,
        });
        let mut source = Source {
            module: own.clone(),
            children: children.collect(),
            ..Source::default()
        };
        source.visit_file(&file);
        sources.insert(own, source);
    }
}

/// The file that defines what `path` names, through any re-exports.
fn home(sources: &BTreeMap<Module, Source>, path: &[String]) -> Module {
    let mut lengths = (1..=path.len()).rev();
    let length = lengths
        .find(|it| sources.contains_key(&path[..*it]))
        .unwrap();
    let source = &sources[&path[..length]];
    match path.get(length).and_then(|name| source.imports.get(name)) {
        Some(target) if target != path && target.last().unwrap() != "self" => home(sources, target),
        _ => source.module.clone(),
    }
}

/// Which file or folder uses which other one in the same folder.
fn uses_between_siblings() -> BTreeSet<(String, String)> {
    let mut sources = BTreeMap::new();
    read_tree("src".as_ref(), Vec::new(), &mut sources);
    let mut uses = BTreeSet::new();
    for (from, source) in &sources {
        for to in source.mentions.iter().map(|path| home(&sources, path)) {
            if let Some(fork) = from.iter().zip(&to).position(|(a, b)| a != b) {
                uses.insert((from[..=fork].join("/"), to[..=fork].join("/")));
            }
        }
    }
    uses
}

#[test]
fn each_folder_uses_only_those_above_it_in_the_manual() {
    let rows = include_str!("../docs/structure.md").lines();
    let rows = rows.filter_map(|row| row.strip_prefix("| `src/")?.split(['`', '.']).next());
    let layers = Vec::from_iter(rows);
    let rank = |name: &str| {
        let found = layers.iter().position(|layer| *layer == name);
        found.unwrap_or_else(|| panic!("docs/structure.md does not list src/{name}"))
    };
    let uses = uses_between_siblings();
    assert!(uses.contains(&("session".into(), "proto".into())));
    for (from, to) in uses.iter().filter(|(from, _)| !from.contains('/')) {
        assert!(rank(to) < rank(from), "src/{from} uses src/{to}");
    }
}

#[test]
fn no_files_use_each_other_in_a_circle() {
    let mut uses = uses_between_siblings();
    assert!(uses.contains(&("session/wire".into(), "session/error".into())));
    // Whatever uses nothing, or is used by nothing, is in no circle.
    loop {
        let before = uses.clone();
        let is_inside = |name: &String| {
            before.iter().any(|(from, _)| from == name) && before.iter().any(|(_, to)| to == name)
        };
        uses.retain(|(from, to)| is_inside(from) && is_inside(to));
        if uses == before {
            break;
        }
    }
    assert!(uses.is_empty(), "{uses:#?}");
}

/// The compiler refuses it wherever it is not allowed by name. docs/security.md gives these places.
#[test]
fn unsafe_code_is_confined() {
    let mut grep = std::process::Command::new("grep");
    grep.args(["-rl", "unsafe_code", "src"]);
    let found = grep.current_dir(env!("CARGO_MANIFEST_DIR")).output();
    let files = String::from_utf8(found.unwrap().stdout).unwrap();
    let outside_the_abi = files.lines().filter(|file| !file.starts_with("src/ifd/"));
    assert_eq!(
        BTreeSet::from_iter(outside_the_abi),
        [
            "src/cli/child_signal.rs",
            "src/link/tty.rs",
            "src/link/watched.rs",
            "src/reader/monitor/build.rs"
        ]
        .into()
    );
}
