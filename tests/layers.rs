//! Imports in `src/` go down only, so each layer can be read with those below it alone.
#![cfg(not(miri))]

use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Ident, Span, TokenStream, TokenTree};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::visit::{self, Visit};
use syn::{ItemMacro, ItemMod, ItemUse, Token, UseTree};

/// The top-level modules, from the lowest. Each may name itself and those before it.
const LAYERS: &[&str] = &[
    "tuning",
    "error",
    "platform",
    "lock",
    "raw",
    "region",
    "buddy",
    "bins",
    "slab",
    "pool",
    "engine",
    "stats",
    "describe",
    "debugger",
    "heap",
    "magazine",
    "kernel",
    "arena",
    "cache",
    "checked",
    "integrations",
];

/// The modules that may use the crate root's re-exports. Elsewhere those would hide an item's layer.
const USERS_OF_THE_ROOT: &[&str] = &["checked", "integrations"];

/// Collects the names that a file looks up in the crate root, each with its line.
struct RootNames {
    /// How many modules below the root the code that is being visited lies.
    depth: usize,
    found: Vec<(String, usize)>,
}

impl RootNames {
    /// Takes one step of a path from the module at `depth`. Returns the new depth if the step was
    /// `crate`, `super` or `self`. Any other name leads down, and so the rest does not matter.
    fn step(&mut self, name: &Ident, depth: usize) -> Option<usize> {
        match name.to_string().as_str() {
            "crate" => return Some(0),
            "super" => return Some(depth.saturating_sub(1)),
            "self" => return Some(depth),
            other => self.note(other, name.span(), depth),
        }
        None
    }

    fn note(&mut self, name: &str, span: Span, depth: usize) {
        if depth == 0 {
            self.found.push((name.into(), span.start().line));
        }
    }

    fn follow(&mut self, tree: &UseTree, depth: usize) {
        match tree {
            UseTree::Path(path) => {
                if let Some(depth) = self.step(&path.ident, depth) {
                    self.follow(&path.tree, depth);
                }
            }
            UseTree::Name(leaf) => _ = self.step(&leaf.ident, depth),
            UseTree::Rename(leaf) => _ = self.step(&leaf.ident, depth),
            UseTree::Glob(glob) => self.note("*", glob.star_token.span, depth),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.follow(tree, depth)),
        }
    }

    /// Looks for paths among tokens that have no grammar, such as those of a macro.
    fn search(&mut self, input: ParseStream<'_>) -> syn::Result<()> {
        while !input.is_empty() {
            match input.parse()? {
                TokenTree::Group(group) => self.visit_token_stream(&group.stream()),
                TokenTree::Ident(name) => {
                    let mut depth = self.step(&name, self.depth);
                    while let Some(at) = depth
                        && input.parse::<Option<Token![::]>>()?.is_some()
                    {
                        depth = None;
                        if input.peek(Ident::peek_any) {
                            depth = self.step(&input.call(Ident::parse_any)?, at);
                        } else if let Ok(tree) = input.fork().parse() {
                            self.follow(&tree, at);
                        }
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Visit<'_> for RootNames {
    fn visit_item_mod(&mut self, module: &ItemMod) {
        self.depth += 1;
        visit::visit_item_mod(self, module);
        self.depth -= 1;
    }

    /// An exported macro's code ends up in the user's crate, which is above all layers.
    fn visit_item_macro(&mut self, item: &ItemMacro) {
        if !item.attrs.iter().any(|attribute| attribute.path().is_ident("macro_export")) {
            visit::visit_item_macro(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &ItemUse) {
        self.follow(&item.tree, self.depth);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        path.segments.iter().try_fold(self.depth, |depth, part| self.step(&part.ident, depth));
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        let search = |input: ParseStream<'_>| self.search(input);
        search.parse2(tokens.clone()).expect("the search takes any tokens");
    }
}

/// What is wrong with the file at `path`, which is relative to `src/`.
fn faults_of(path: &Path, source: &str) -> Vec<String> {
    let stem = path.with_extension("");
    let mut modules: Vec<_> = stem.iter().map(|part| part.to_str().unwrap()).collect();
    modules.pop_if(|last| *last == "mod");
    let (own, file) = (modules[0], path.display());
    let rank = |name: &str| LAYERS.iter().position(|&layer| layer == name);
    if modules == ["lib"] || modules.contains(&"tests") {
        return Vec::new();
    } else if rank(own).is_none() {
        return vec![format!("{file}: `{own}` is not in the table of layers")];
    }
    let fault = |(name, line): (String, usize)| match rank(&name) {
        Some(_) if rank(&name) <= rank(own) => None,
        Some(_) => Some(format!("{file}:{line}: `{name}` is above `{own}`")),
        None if USERS_OF_THE_ROOT.contains(&own) => None,
        None => Some(format!("{file}:{line}: `{name}` is in the crate root, and is no layer")),
    };
    let mut names = RootNames { depth: modules.len(), found: Vec::new() };
    names.visit_file(&syn::parse_file(source).unwrap_or_else(|error| panic!("{file}: {error}")));
    names.found.into_iter().filter_map(fault).collect()
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(rust_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        }
    }
    files.sort();
    files
}

#[test]
fn imports_go_down_only() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = rust_files(&root);
    assert!(files.len() >= LAYERS.len(), "only {} files were found", files.len());
    let faults = files.iter().flat_map(|path| {
        faults_of(path.strip_prefix(&root).unwrap(), &fs::read_to_string(path).unwrap())
    });
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
}

#[test]
fn each_way_of_naming_a_higher_layer_is_found() {
    let cases = [
        ("pool/mod.rs", "use crate::heap::Heap;", "1: `heap` is above `pool`"),
        ("pool/mod.rs", "use crate::{\nbins::{A, B},\nheap::Heap,\n};", "3: `heap` is above"),
        ("pool/mod.rs", "use super::heap;", "`heap` is above"),
        ("pool/pages.rs", "use super::super::heap;", "`heap` is above"),
        ("pool/pages.rs", "use super::{Pool, super::heap};", "`heap` is above"),
        ("pool.rs", "mod inner { use super::super::heap; }", "`heap` is above"),
        ("pool.rs", "mod inner {} fn f<'a>(c: &'a u8) { super::heap::f('\"') }", "`heap` is above"),
        ("pool.rs", "macro_rules! m { () => { $crate::heap::f() } }", "`heap` is above"),
        ("pool.rs", "const A: &str = \"//\\\"\"; use crate::heap;", "`heap` is above"),
        ("pool.rs", "fn f() { assert!(super::heap::f::<u8>()) }", "`heap` is above"),
        ("pool.rs", "m! { use crate::{bins::A, heap::B}; }", "`heap` is above"),
        ("pool.rs", "type A = Option<crate::heap::Heap>;", "`heap` is above"),
        ("checked/mod.rs", "use crate::integrations::A;", "`integrations` is above"),
        ("pool.rs", "use crate::AllocError;", "`AllocError` is in the crate root"),
        ("pool.rs", "use super::*;", "`*` is in the crate root"),
        ("util/mod.rs", "", "`util` is not in the table"),
    ];
    for (path, source, expected) in cases {
        let faults = faults_of(Path::new(path), source);
        assert!(faults.len() == 1 && faults[0].contains(expected), "{source}: {faults:?}");
    }
}

#[test]
fn lower_layers_comments_strings_and_tests_are_no_faults() {
    let cases = [
        ("pool/mod.rs", "use crate::{bins::{heap, B}, pool::C}; pub(crate) fn f() {}"),
        ("pool/pages.rs", "use super::{heap, Pool}; pub(super) fn f() {}"),
        ("pool.rs", "mod inner { use super::heap; }"),
        ("pool.rs", "/// [`crate::heap`]\n/* /* */ crate::heap */ struct A;"),
        ("pool.rs", "const A: [&str; 2] = [\"crate::heap\", r#\"\" crate::heap\"#];"),
        ("pool.rs", "#[macro_export] macro_rules! m { () => { $crate::Heap::empty() } }"),
        ("pool/tests.rs", "use crate::Heap;"),
        ("pool/tests/model.rs", "use crate::heap::Heap;"),
        ("checked/mod.rs", "use crate::{Heap, cache::Host};"),
        ("lib.rs", "pub use crate::heap::Heap;"),
    ];
    for (path, source) in cases {
        assert_eq!(faults_of(Path::new(path), source), [""; 0], "{source}");
    }
}
