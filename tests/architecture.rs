//! The source has the shape that `docs/architecture.md` and `CONTRIBUTING.md` describe.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use syn::visit::Visit;

/// The path of a module below the crate's root, such as `["net", "udp"]`.
type ModulePath = Vec<String>;

/// What one file imports and defines.
#[derive(Default)]
struct SourceFile {
    /// Every path that the file mentions, in a `use` or elsewhere.
    paths: Vec<Vec<String>>,
    /// The paths of the file's own `use` items.
    imports: Vec<Vec<String>>,
    types: Vec<String>,
    has_module_comment: bool,
}

impl Visit<'_> for SourceFile {
    fn visit_item(&mut self, item: &syn::Item) {
        match item {
            syn::Item::Mod(module) if module.ident == "tests" => return,
            syn::Item::Use(item) => flatten(&item.tree, Vec::new(), &mut self.imports),
            syn::Item::Struct(syn::ItemStruct { ident, .. })
            | syn::Item::Enum(syn::ItemEnum { ident, .. })
            | syn::Item::Trait(syn::ItemTrait { ident, .. })
            | syn::Item::Type(syn::ItemType { ident, .. }) => self.types.push(ident.to_string()),
            _ => {}
        }
        syn::visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        syn::visit::visit_path(self, path);
    }
}

fn flatten(tree: &syn::UseTree, mut path: Vec<String>, paths: &mut Vec<Vec<String>>) {
    match tree {
        syn::UseTree::Path(next) => {
            path.push(next.ident.to_string());
            flatten(&next.tree, path, paths);
        }
        syn::UseTree::Name(syn::UseName { ident })
        | syn::UseTree::Rename(syn::UseRename { ident, .. }) => {
            path.push(ident.to_string());
            paths.push(path);
        }
        syn::UseTree::Group(group) => {
            group.items.iter().for_each(|tree| flatten(tree, path.clone(), paths));
        }
        syn::UseTree::Glob(_) => paths.push(path),
    }
}

/// Every module of the library but those that only hold tests.
fn modules() -> BTreeMap<ModulePath, SourceFile> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let files = glob::glob(&format!("{}/**/*.rs", glob::Pattern::escape(root.to_str().unwrap())));
    let mut modules = BTreeMap::new();
    for file in files.unwrap().map(Result::unwrap) {
        let relative = file.strip_prefix(&root).unwrap().with_extension("");
        let names = relative.iter().map(|name| name.to_str().unwrap().to_owned());
        let path: ModulePath = names.filter(|name| name != "mod").collect();
        if path.iter().any(|name| ["lib", "main", "tests"].contains(&name.as_str())) {
            continue;
        }
        let text = fs::read_to_string(&file).unwrap();
        let mut source =
            SourceFile { has_module_comment: text.starts_with("//! "), ..SourceFile::default() };
        source.visit_file(&syn::parse_file(&text).unwrap());
        source.paths.extend(source.imports.clone());
        modules.insert(path, source);
    }
    assert!(modules.len() > 100);
    modules
}

#[test]
fn a_module_imports_only_from_the_rows_above_its_own() {
    let (_, table) = include_str!("../docs/architecture.md").split_once("\n## Modules").unwrap();
    let rows = table.lines().filter_map(|line| line.strip_prefix("| `")?.split_once("` |"));
    let row_of: BTreeMap<_, _> = (0..)
        .zip(rows)
        .flat_map(|(row, (names, _))| names.split("`, `").map(move |name| (name, row)))
        .collect();
    let modules = modules();
    let top_level = BTreeSet::from_iter(modules.keys().map(|path| path[0].as_str()));
    assert_eq!(top_level, row_of.keys().copied().collect());

    for (module, source) in &modules {
        for path in source.paths.iter().filter(|path| path[0] == "crate" && path.len() > 1) {
            let is_above = row_of[path[1].as_str()] < row_of[module[0].as_str()];
            assert!(is_above || path[1] == module[0], "{module:?} imports {path:?}");
        }
    }
}

#[test]
fn the_files_of_a_module_import_each_other_one_way() {
    let modules = modules();
    let mut siblings_of = BTreeMap::<&ModulePath, BTreeSet<ModulePath>>::new();
    for (module, source) in modules.iter().filter(|(module, _)| module.len() > 1) {
        let parent = &module[..module.len() - 1];
        for path in source.paths.iter().filter(|path| path[0] == "super" && path.len() > 1) {
            // The parent may pass on a name that a sibling defines.
            let passed_on =
                modules[parent].imports.iter().find(|import| import.last() == Some(&path[1]));
            let name =
                passed_on.map_or(&path[1], |import| &import[usize::from(import[0] == "self")]);
            let sibling = [parent, std::slice::from_ref(name)].concat();
            if modules.contains_key(&sibling) && sibling != *module {
                siblings_of.entry(module).or_default().insert(sibling);
            }
        }
    }
    assert!(siblings_of.len() > 50);

    // Taking away each file that imports none of those left, again and again, leaves only cycles.
    loop {
        let left = BTreeSet::from_iter(siblings_of.keys().copied());
        siblings_of.retain(|_, imported| imported.iter().any(|sibling| left.contains(sibling)));
        if siblings_of.len() == left.len() {
            break;
        }
    }
    assert!(siblings_of.is_empty(), "these are in or above a cycle: {siblings_of:?}");
}

#[test]
fn a_type_name_has_one_meaning() {
    // All but the first have one definition for Linux, and one for other systems.
    let repeated = [
        "Error",
        "BatchReceiver",
        "BatchSender",
        "InterceptionClaim",
        "InterceptionHandle",
        "PollTimer",
        "RunningInterception",
    ];
    let mut defined_in = BTreeMap::<String, Vec<String>>::new();
    for (module, source) in modules() {
        for name in source.types.into_iter().filter(|name| !repeated.contains(&name.as_str())) {
            defined_in.entry(name).or_default().push(module.join("::"));
        }
    }
    defined_in.retain(|_, modules| modules.len() > 1);
    assert!(defined_in.is_empty(), "{defined_in:?}");
}

#[test]
fn every_module_opens_with_what_it_is_for() {
    let mut modules = modules();
    modules.retain(|_, source| !source.has_module_comment);
    assert!(modules.is_empty(), "{:?}", modules.keys());
}
