//! Imports point one way: down the core's layers, and never round in a circle in any crate.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use syn::{ItemMod, ItemUse, UseTree, Visibility, visit::Visit};

const CRATES: [&str; 6] =
    ["proto-core", "shell-common", "shell-mio", "shell-tokio", "shell-sim", "cli"];
/// A layer may import only from those before it. Folders of one layer may not import each other.
const LAYERS: [&[&str]; 8] = [
    &["base"],
    &["wire"],
    &["model"],
    &["link"],
    &["nat", "ring", "directory"],
    &["channel"],
    &["node"],
    &["apps", "internals"],
];
/// A member passes values between these, and none imports another.
const PARTS_OF_A_MEMBER: [&str; 5] = ["overlay", "broadcast", "guard", "roster", "direct"];

/// A path from the root of a crate. The root itself is empty.
type Module = Vec<String>;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Import {
    by: Module,
    from: Module,
}

/// Collects the paths that one file names, outside its tests.
#[derive(Default)]
struct Paths(Vec<Vec<String>>);

impl Paths {
    fn add_tree(&mut self, mut path: Vec<String>, tree: &UseTree) {
        match tree {
            UseTree::Path(step) => {
                path.push(step.ident.to_string());
                self.add_tree(path, &step.tree);
            }
            UseTree::Group(group) => {
                for tree in &group.items {
                    self.add_tree(path.clone(), tree);
                }
            }
            UseTree::Name(syn::UseName { ident })
            | UseTree::Rename(syn::UseRename { ident, .. }) => {
                path.push(ident.to_string());
                self.0.push(path);
            }
            UseTree::Glob(_) => self.0.push(path),
        }
    }
}

impl Visit<'_> for Paths {
    fn visit_item_use(&mut self, item: &ItemUse) {
        self.add_tree(Vec::new(), &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.0.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }

    // Modules inside a file are its tests.
    fn visit_item_mod(&mut self, _: &ItemMod) {}

    // `pub(super)` imports nothing.
    fn visit_visibility(&mut self, _: &Visibility) {}
}

/// The module that `path` leads into, if that is in the same crate as `by`.
fn resolve(path: &[String], by: &Module, sources: &BTreeMap<Module, String>) -> Option<Module> {
    let mut module = match path.first()?.as_str() {
        "crate" => Module::new(),
        "self" | "super" => by.clone(),
        _ => return None,
    };
    for segment in path {
        match segment.as_str() {
            "crate" | "self" => {}
            "super" => module.truncate(module.len() - 1),
            _ => module.push(segment.clone()),
        }
    }
    while !sources.contains_key(&module) {
        module.pop()?;
    }
    Some(module)
}

fn imports(sources: &BTreeMap<Module, String>) -> BTreeSet<Import> {
    let mut imports = BTreeSet::new();
    for (by, text) in sources {
        let mut paths = Paths::default();
        paths.visit_file(&syn::parse_file(text).unwrap());
        for path in paths.0 {
            if let Some(from) = resolve(&path, by, sources).filter(|from| from != by) {
                imports.insert(Import { by: by.clone(), from });
            }
        }
    }
    imports
}

fn read_folder(folder: &Path, module: &Module, sources: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        let child = [&module[..], &[name.to_owned()]].concat();
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            read_folder(&path, &child, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let is_the_folders_own = ["mod", "lib", "main"].contains(&name);
            let module = if is_the_folders_own { module.clone() } else { child };
            sources.insert(module, fs::read_to_string(&path).unwrap());
        }
    }
}

fn imports_of(name: &str) -> BTreeSet<Import> {
    let mut sources = BTreeMap::new();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
    read_folder(&folder, &Module::new(), &mut sources);
    let mut imports = imports(&sources);
    // The applications use the public API, and so come in by the root, as any program does.
    imports.retain(|import| !(import.from.is_empty() && import.by[0] == "apps"));
    imports
}

fn points_down(import: &Import) -> bool {
    let layer = |folder: &str| LAYERS.iter().position(|layer| layer.contains(&folder)).unwrap();
    let is_part = |name: &str| PARTS_OF_A_MEMBER.contains(&name);
    match (&import.by[..], &import.from[..]) {
        ([], _) => true,
        (_, []) => false,
        ([by, ..], [from, ..]) if by != from => layer(from) < layer(by),
        ([folder, part, ..], from) if folder == "channel" && is_part(part) => {
            from.get(1) == Some(part)
        }
        _ => true,
    }
}

/// The imports that are part of a circle. A folder counts as one module to those outside it, and what it
/// holds may not import from its `mod.rs`.
fn circular(imports: &BTreeSet<Import>) -> Vec<&Import> {
    let mut upward = Vec::new();
    let mut between_siblings = Vec::new();
    for import in imports {
        let shared = import.by.iter().zip(&import.from).take_while(|(by, from)| by == from).count();
        if shared == import.from.len() {
            upward.push(import);
        } else if shared < import.by.len() {
            between_siblings.push((&import.by[..=shared], &import.from[..=shared], import));
        }
    }
    // An import of a module that imports no sibling is in no circle. Without it, more may turn out so.
    loop {
        let importers: BTreeSet<_> = between_siblings.iter().map(|&(by, ..)| by).collect();
        let count = between_siblings.len();
        between_siblings.retain(|(_, from, _)| importers.contains(from));
        if between_siblings.len() == count {
            break;
        }
    }
    upward.extend(between_siblings.iter().map(|&(.., import)| import));
    upward
}

#[test]
fn each_layer_of_the_core_imports_only_from_those_below_it() {
    let imports = imports_of("proto-core");
    assert!(imports.len() > 500);
    let wrong: Vec<_> = imports.iter().filter(|import| !points_down(import)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn no_two_modules_of_a_crate_import_each_other() {
    for name in CRATES {
        let imports = imports_of(name);
        let wrong = circular(&imports);
        assert!(wrong.is_empty(), "in {name}: {wrong:#?}");
    }
}

#[test]
fn an_import_that_points_up_or_sideways_or_round_is_noticed() {
    let with = |module: &str, text: &str| {
        let mut sources = BTreeMap::from([(Module::new(), String::new())]);
        let others =
            [("wire", ""), ("nat", ""), ("ring", ""), ("channel", ""), ("channel/guard", "")];
        let link = ("link", "use crate::wire::Frame;");
        for (module, text) in others.into_iter().chain([link, (module, text)]) {
            sources.insert(module.split('/').map(String::from).collect(), text.to_owned());
        }
        imports(&sources)
    };
    assert!(with("nat", "use crate::{link::Links, wire};").iter().all(points_down));
    for (module, text) in [
        ("wire", "use crate::{link::Links};"),
        ("nat", "fn f() { crate::ring::g() }"),
        ("ring", "use crate::Instant;"),
        ("channel/roster", "use super::guard::Guard;"),
    ] {
        assert!(!with(module, text).iter().all(points_down), "{module}: {text}");
    }
    assert_eq!(circular(&with("wire", "")).len(), 0);
    assert_eq!(circular(&with("wire", "use crate::link::Links;")).len(), 2);
    assert_eq!(circular(&with("link/dial", "use super::Lane;")).len(), 1);
}
