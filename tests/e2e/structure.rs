//! Keeps the shape of `src/`: which file may import which, and where methods stand. Test code is left out.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use regex_lite::Regex;
use syn::{Item, Type, UseTree, visit::Visit};

use super::manual::read;
use crate::prelude::*;

#[test]
fn no_files_import_each_other_in_a_circle() {
    let imports = Source::read().imports();
    let files: BTreeSet<&str> = imports.keys().map(|(file, _)| file.as_str()).collect();
    let circles = files.into_iter().filter_map(|file| shortest_circle(&imports, file));
    assert_none("These files import each other in a circle", circles);
}

#[test]
fn folders_import_one_way_and_the_planner_is_pure() {
    let source = Source::read();
    let wrong_way = source.imports().into_iter().filter(|((from, to), _)| !may_import(folder(from), folder(to)));
    let wrong_way = wrong_way.map(|((from, to), path)| format!("{from} imports {path} from {to}"));
    let impure = Regex::new(r"\b((Timestamp|Instant)::now|tokio|parking_lot|fastrand|async fn)\b|\.elapsed\(").unwrap();
    let planner = source.modules.values().filter(|module| folder(&module.file) == "plan");
    let effects = planner.flat_map(|module| {
        impure.find_iter(&module.code).map(|found| format!("{} names {}", module.file, found.as_str()))
    });
    assert_none("These break the layers", wrong_way.chain(effects));
}

#[test]
fn methods_stand_in_the_file_of_their_type() {
    let source = Source::read();
    let blocks = source.modules.values().flat_map(|module| module.impls.iter().map(move |type_| (module, type_)));
    let strays = blocks.filter_map(|(module, type_)| {
        let home = source.file_of(module, type_).filter(|home| *home != module.file)?;
        Some(format!("{} has an impl of {type_}, which {home} defines", module.file))
    });
    assert_none("These methods are away from their type", strays);
}

fn may_import(from: &str, to: &str) -> bool {
    let allowed: &[&str] = match from {
        "lib.rs" | "cli" => return true,
        "controller" => return !["cli", "manifests"].contains(&to),
        "runtime" => &["api", "keys", "plan", "gitlab", "cluster"],
        "manifests" => &["api", "keys", "plan"],
        "plan" | "gitlab" | "cluster" => &["api", "keys"],
        "api" => &["keys"],
        _ => &[],
    };
    from == to || allowed.contains(&to)
}

fn folder(file: &str) -> &str {
    file.split('/').next().unwrap()
}

#[track_caller]
fn assert_none(heading: &str, offenders: impl Iterator<Item = String>) {
    let offenders = Vec::from_iter(offenders.collect::<BTreeSet<_>>());
    assert!(offenders.is_empty(), "{heading}:\n{}", offenders.join("\n"));
}

/// For each importing and defining file, one of the paths that link them.
type Imports = BTreeMap<(String, String), String>;

fn shortest_circle(imports: &Imports, start: &str) -> Option<String> {
    let (mut trails, mut seen) = (VecDeque::from([(start, Vec::new())]), BTreeSet::new());
    while let Some((file, trail)) = trails.pop_front() {
        for ((_, to), path) in imports.iter().filter(|((from, to), _)| from == file && seen.insert(to)) {
            let mut trail = [trail.clone(), vec![format!("{file} (uses {path})")]].concat();
            if to == start {
                // A circle then reads the same from each of its files, and is listed once.
                let first = (0..trail.len()).min_by_key(|index| &trail[*index])?;
                trail.rotate_left(first);
                return Some(trail.join(" -> "));
            }
            trails.push_back((to, trail));
        }
    }
    None
}

#[derive(Default)]
struct Module {
    /// Such as `crate::api::names`.
    path: String,
    /// Relative to `src/`.
    file: String,
    items: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    uses: BTreeMap<String, String>,
    globs: Vec<String>,
    /// The types of its inherent `impl` blocks.
    impls: Vec<String>,
    /// Its text with no comments or literals, and each `use` spelt out. As text, it shows paths in macros too.
    code: String,
}

impl Module {
    fn add_use(&mut self, prefix: &str, tree: &UseTree) {
        let (name, alias) = match tree {
            UseTree::Path(path) => return self.add_use(&format!("{prefix}{}::", path.ident), &path.tree),
            UseTree::Group(group) => return group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
            UseTree::Glob(_) => return self.globs.push(prefix.trim_end_matches(':').into()),
            UseTree::Name(name) => (&name.ident, None),
            UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        let path = format!("{prefix}{name}").trim_end_matches("::self").to_owned();
        self.code += &format!(" {path};");
        self.uses.insert(alias.unwrap_or_else(|| path.rsplit("::").next().unwrap().into()), path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        match item {
            Item::Use(item) => self.add_use("", &item.tree),
            Item::Impl(block) if block.trait_.is_none() => {
                if let Type::Path(type_) = &*block.self_ty {
                    let names = type_.path.segments.iter().map(|segment| segment.ident.to_string());
                    self.impls.push(Vec::from_iter(names).join("::"));
                }
            }
            Item::Const(syn::ItemConst { ident, .. })
            | Item::Enum(syn::ItemEnum { ident, .. })
            | Item::Fn(syn::ItemFn { sig: syn::Signature { ident, .. }, .. })
            | Item::Macro(syn::ItemMacro { ident: Some(ident), .. })
            | Item::Static(syn::ItemStatic { ident, .. })
            | Item::Struct(syn::ItemStruct { ident, .. })
            | Item::Trait(syn::ItemTrait { ident, .. })
            | Item::Type(syn::ItemType { ident, .. }) => _ = self.items.insert(ident.to_string()),
            _ => {}
        }
        syn::visit::visit_item(self, item);
    }
}

fn text_of(tokens: TokenStream) -> String {
    let text = |token| match token {
        TokenTree::Group(group) => format!("({})", text_of(group.stream())),
        TokenTree::Literal(_) => " ".into(),
        TokenTree::Ident(word) => format!("{word} "),
        TokenTree::Punct(mark) => mark.to_string(),
    };
    tokens.into_iter().map(text).collect::<String>().replace(" ::", "::").replace(" (", "(")
}

#[derive(Default)]
struct Source {
    modules: BTreeMap<String, Module>,
}

enum Target<'a> {
    Module(&'a Module),
    ItemOf(&'a Module),
}

impl Source {
    fn read() -> Self {
        let mut source = Self::default();
        source.add_file("crate", "lib.rs");
        source
    }

    fn add_file(&mut self, path: &str, file: &str) {
        self.add_module(path, file, &syn::parse_file(&read(&format!("src/{file}"))).unwrap().items);
    }

    fn add_module(&mut self, path: &str, file: &str, items: &[Item]) {
        let mut module = Module { path: path.into(), file: file.into(), ..Module::default() };
        for item in items {
            let code = text_of(item.to_token_stream());
            match item {
                Item::Mod(child) if child.attrs.iter().any(is_for_tests) => {}
                Item::Mod(child) => {
                    let path = format!("{path}::{}", child.ident);
                    let stem = path["crate::".len()..].replace("::", "/");
                    match &child.content {
                        Some((_, items)) => self.add_module(&path, file, items),
                        None if root().join(format!("src/{stem}.rs")).exists() => self.add_file(&path, &(stem + ".rs")),
                        None => self.add_file(&path, &(stem + "/mod.rs")),
                    }
                }
                Item::Use(_) => module.visit_item(item),
                _ => {
                    module.visit_item(item);
                    module.code += &code;
                }
            }
        }
        self.modules.insert(path.into(), module);
    }

    fn imports(&self) -> Imports {
        let (paths, mut imports) = (Regex::new(r"\w+(::\w+)*").unwrap(), Imports::new());
        for module in self.modules.values() {
            for path in paths.find_iter(&module.code).map(|found| found.as_str()) {
                if let Some(home) = self.file_of(module, path).filter(|home| *home != module.file) {
                    imports.entry((module.file.clone(), home.into())).or_insert_with(|| path.into());
                }
            }
        }
        imports
    }

    /// The file that defines the item which `path` names in `module`. Modules and other crates' items have none.
    fn file_of<'a>(&'a self, module: &'a Module, path: &str) -> Option<&'a str> {
        match self.resolve(module, path, &[])? {
            Target::ItemOf(home) => Some(&home.file),
            Target::Module(_) => None,
        }
    }

    /// `open` has the look-ups under way, since globs can lead back to where they began.
    fn resolve<'a>(&'a self, module: &'a Module, path: &str, open: &[String]) -> Option<Target<'a>> {
        let (name, rest) = path.split_once("::").map_or((path, None), |(name, rest)| (name, Some(rest)));
        let look_up = format!("{}::{name}", module.path);
        if open.contains(&look_up) {
            return None;
        }
        let (child, deeper) = (self.modules.get(&look_up), [open, &[look_up]].concat());
        let in_glob = |glob: &String| self.resolve(module, &format!("{glob}::{name}"), &deeper);
        let target = match name {
            "crate" => Target::Module(&self.modules["crate"]),
            "self" => Target::Module(module),
            "super" => Target::Module(&self.modules[module.path.rsplit_once("::")?.0]),
            // A function may share its module's name, and only the module has a path go on.
            _ if child.is_some() && rest.is_some() => Target::Module(child?),
            _ if module.items.contains(name) => Target::ItemOf(module),
            _ if module.uses.contains_key(name) => self.resolve(module, &module.uses[name], &deeper)?,
            _ => child.map(Target::Module).or_else(|| module.globs.iter().find_map(in_glob))?,
        };
        match (target, rest) {
            (Target::Module(inner), Some(rest)) => self.resolve(inner, rest, open),
            (target, _) => Some(target),
        }
    }
}

fn is_for_tests(attribute: &syn::Attribute) -> bool {
    attribute.meta.to_token_stream().to_string().replace(' ', "") == "cfg(test)"
}
