// SPDX-License-Identifier: GPL-2.0

//! Imports point one way, and each kind of power has one home.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

/// The engine's top-level parts, lowest first. A part uses only those in earlier rows.
const ENGINE: &[&[&str]] = &[
    &["atomic", "error", "macros"],
    &["vector"],
    &["format"],
    &["abi", "seam"],
    &["collections", "stats"],
    &["lock"],
    &["tunables"],
    &["store"],
    &["log", "map"],
    &["fs"],
    &["mkfs", "scan", "tiering"],
    &["volume"],
];

/// The module's, likewise.
const MODULE: &[&[&str]] = &[&["errno"], &["platform"], &["vfs"]];

/// A source file, as words and punctuation.
struct Source {
    /// Within its crate.
    path: PathBuf,
    tokens: Vec<String>,
}

impl Source {
    fn new(path: impl Into<PathBuf>, text: &str) -> Self {
        let mut tokens = Vec::new();
        let is_word = |it: char| it.is_alphanumeric() || it == '_';
        for line in text.lines() {
            let mut rest = line.split("//").next().unwrap_or_default().trim();
            while let Some(first) = rest.chars().next() {
                let len = match rest.find(|it| !is_word(it)) {
                    _ if rest.starts_with("::") => 2,
                    Some(0) => first.len_utf8(),
                    end => end.unwrap_or(rest.len()),
                };
                tokens.push(rest[..len].to_owned());
                rest = rest[len..].trim_start();
            }
        }
        Self {
            path: path.into(),
            tokens,
        }
    }

    /// The modules that lead to it from the root of its crate.
    fn modules(&self) -> Vec<String> {
        let path = self.path.with_extension("");
        let names = path.iter().map(|it| it.to_string_lossy().into_owned());
        names.filter(|it| it != "mod").collect()
    }

    fn part(&self) -> String {
        self.modules().remove(0)
    }

    /// The names that it takes from the root of its crate, through `crate` or enough of `super`.
    fn root_names(&self) -> Vec<&str> {
        // A test module at the end of a file lies one level deeper, and uses only its own file.
        let tests = self.tokens.windows(2).position(|it| it == ["mod", "tests"]);
        let tokens = &self.tokens[..tests.unwrap_or(self.tokens.len())];
        let by_super = ["super", "::"].repeat(self.modules().len());
        let mut names = Vec::new();
        for prefix in [&["crate", "::"][..], &by_super] {
            for (at, window) in tokens.windows(prefix.len()).enumerate() {
                // What a macro names is used where it is expanded.
                if window == prefix && tokens[at - 1] != "$" {
                    names.extend(first_segments(&tokens[at + prefix.len()..]));
                }
            }
        }
        names
    }

    /// Whether it has a block of methods for the type `name`.
    fn implements(&self, name: &str) -> bool {
        let blocks = self.tokens.split(|it| it == "impl").skip(1);
        let mut headers = blocks.filter_map(|it| it.split(|it| it == "{").next());
        headers.any(|header| header.windows(3).any(|it| it == [">", name, "<"]))
    }

    fn mentions(&self, words: &[&str]) -> bool {
        self.tokens.windows(words.len()).any(|it| it == words)
    }
}

/// The first segment of the path that `tokens` start with, or of each path in their braces.
fn first_segments(tokens: &[String]) -> Vec<&str> {
    if tokens[0] != "{" {
        return vec![&tokens[0]];
    }
    let (mut depth, mut segments) = (0, Vec::new());
    for pair in tokens.windows(2) {
        match &*pair[0] {
            "{" => depth += 1,
            "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 {
            break;
        }
        if depth == 1 && matches!(&*pair[0], "{" | ",") && pair[1] != "}" {
            segments.push(&*pair[1]);
        }
    }
    segments
}

/// The root file of the crate in `src/NAME`, and all the others.
fn sources(name: &str, root: &str) -> (Source, Vec<Source>) {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../../src")
        .join(name);
    let (mut pending, mut all) = (vec![top.clone()], Vec::new());
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|it| it.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "rs") {
            let text = fs::read_to_string(&path).unwrap();
            all.push(Source::new(path.strip_prefix(&top).unwrap(), &text));
        }
    }
    let root = all
        .iter()
        .position(|it| it.path == Path::new(root))
        .unwrap();
    (all.swap_remove(root), all)
}

/// A line for each use of a part that is not below its user's.
fn uses_against(layers: &[&[&str]], root: &Source, files: &[Source]) -> BTreeSet<String> {
    let mut exported_by = BTreeMap::new();
    for (at, start) in root.tokens.windows(4).enumerate() {
        if start[0] == "use" && start[2] == "::" {
            for name in first_segments(&root.tokens[at + 3..]) {
                exported_by.insert(name, &*start[1]);
            }
        }
    }
    let level = |part: &str| {
        let row = layers.iter().position(|row| row.contains(&part));
        row.unwrap_or_else(|| panic!("{part} has no place among the layers"))
    };
    let mut wrong = BTreeSet::new();
    for file in files {
        let own = file.part();
        let own_level = level(&own);
        for name in file.root_names() {
            let used = exported_by.get(name).copied().unwrap_or(name);
            if used != own && level(used) >= own_level {
                wrong.insert(format!("{} uses {used}", file.path.display()));
            }
        }
    }
    wrong
}

fn files_that(files: &[Source], test: impl Fn(&Source) -> bool) -> BTreeSet<&str> {
    let found = files.iter().filter(|it| test(it));
    found.map(|it| it.path.to_str().unwrap()).collect()
}

#[test]
fn the_engine_imports_downwards() {
    let (root, files) = sources("engine", "lib.rs");
    assert_eq!(uses_against(ENGINE, &root, &files), BTreeSet::new());
}

#[test]
fn the_module_imports_downwards() {
    let (root, files) = sources("module", "tpfs.rs");
    assert_eq!(uses_against(MODULE, &root, &files), BTreeSet::new());
}

#[test]
fn every_way_to_import_upwards_is_seen() {
    let root = Source::new("lib.rs", "pub use volume::{Media, Volume};");
    for (path, text) in [
        ("log/mod.rs", "use crate::{format::{A, B}, volume::C};"),
        ("log/mod.rs", "fn f(_: &crate::Volume<P>) {}"),
        ("log/mod.rs", "use super::volume;"),
        ("log/tail.rs", "use super::super::{error, Media};"),
    ] {
        let wrong = uses_against(ENGINE, &root, &[Source::new(path, text)]);
        assert_eq!(wrong, [format!("{path} uses volume")].into());
    }
}

/// A method needs no import, so one that a higher part added could be called from below unseen.
#[test]
fn the_central_types_have_methods_only_in_their_own_parts() {
    let (_, files) = sources("engine", "lib.rs");
    for (name, part) in [
        ("Store", "store/"),
        ("Inode", "fs/"),
        ("Tiering", "tiering/"),
        ("Volume", "volume/"),
    ] {
        let homes = files_that(&files, |it| it.implements(name));
        assert!(
            !homes.is_empty() && homes.iter().all(|it| it.starts_with(part)),
            "{homes:?}"
        );
    }
    assert!(files_that(&files, |it| it.implements("Volume")).len() <= 4);
}

#[test]
fn only_the_store_reaches_the_devices() {
    let (_, mut files) = sources("engine", "lib.rs");
    files.retain(|it| it.part() != "seam");
    // Outside `Io`, these take the host, give the platform its own back, or use the superblock's
    // blocks with code that must also work before there is a store.
    let with_media = files_that(&files, |it| it.mentions(&["media", "(", ")"]));
    assert_eq!(
        with_media,
        [
            "store/epochs.rs",
            "store/mod.rs",
            "store/superblock.rs",
            "volume/mod.rs"
        ]
        .into()
    );
    let with_disks = files_that(&files, |it| it.mentions(&["Disks", ","]));
    assert_eq!(with_disks, ["store/io.rs"].into());
}
