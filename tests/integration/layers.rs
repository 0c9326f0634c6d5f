//! The top-level modules of each crate form layers: none imports itself by way of its siblings.
//!
//! A name that the crate's root re-exports counts as the module that declares it. A name that the root
//! declares itself may be used by all. Comments, string literals and test code are not looked at.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;

/// The text of each source file, by its path below `src`.
type Sources = BTreeMap<PathBuf, String>;

/// For each module, the modules that it imports, each with one import as an example.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

#[test]
fn the_modules_of_each_crate_form_layers() {
    let crates = entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates"));
    assert!(!crates.is_empty());
    let mut found = Vec::new();
    for source in crates.iter().map(|folder| folder.join("src")).filter(|source| source.is_dir()) {
        let name = source.parent().unwrap().file_name().unwrap().display();
        let cycles = cycles(&graph(&read_sources(&source, &source)));
        found.extend(cycles.iter().map(|cycle| format!("crates/{name}: {cycle}")));
    }
    assert!(found.is_empty(), "These modules import each other:\n\n{}", found.join("\n\n"));
}

#[test]
fn a_cycle_is_found_however_it_is_spelled() {
    let has_cycle = |path: &str, text: &str| {
        let root =
            "mod a; mod b; pub use a::{inner::{One as Renamed}, Two}; pub use self::a::glob::*; struct Root;";
        let files = [
            ("lib.rs", root),
            ("a/mod.rs", "use crate::b::Three;"),
            ("a/glob.rs", "pub struct Globbed;"),
            ("b/mod.rs", "#[cfg(test)] mod checks;"),
            (path, text),
        ];
        !cycles(&graph(&files.map(|(path, text)| (path.into(), text.into())).into())).is_empty()
    };
    for (path, text) in [
        ("b/mod.rs", "use crate::a::Two;"),
        ("b/mod.rs", "use crate::{Root, a::{self, Two}};"),
        ("b/mod.rs", "use crate::Renamed;"),
        ("b/mod.rs", "use crate::Globbed;"),
        ("b/mod.rs", "use super::Two;"),
        ("b/child.rs", "use super::super::Two;"),
        ("b/mod.rs", "fn f<'a>() { g('\"', \"//\"); crate::a::f(); g('\"') }"),
        ("b/mod.rs", "#[cfg(test)] mod tests { fn f() {} } use crate::Two;"),
    ] {
        assert!(has_cycle(path, text), "{text}");
    }
    for (path, text) in [
        ("b/mod.rs", "use crate::Root;"),
        ("b/child.rs", "use super::Two;"),
        ("b/mod.rs", "/// See [`crate::Two`].\nconst TEXT: &str = r#\"\" crate::Two\"#;"),
        ("b/mod.rs", "#[cfg(test)] mod tests { fn f() {} use crate::Two; }"),
        ("b/checks.rs", "use crate::Two;"),
    ] {
        assert!(!has_cycle(path, text), "{text}");
    }
}

fn entries(folder: &Path) -> BTreeSet<PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn read_sources(root: &Path, folder: &Path) -> Sources {
    let mut sources = Sources::new();
    for path in entries(folder) {
        if path.is_dir() {
            sources.extend(read_sources(root, &path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(path.strip_prefix(root).unwrap().into(), std::fs::read_to_string(&path).unwrap());
        }
    }
    sources
}

/// A source file without its test code.
struct File<'a> {
    path: &'a Path,
    /// Empty for the crate's root.
    module: Vec<&'a str>,
    tokens: Vec<&'a str>,
}

fn graph(sources: &Sources) -> Graph {
    let files = product_files(sources);
    let owners = owners(&files);
    let mut graph = Graph::new();
    for file in &files {
        let Some(&module) = file.module.first() else { continue };
        for name in names_from_root(file) {
            if let Some(&owner) = owners.get(name).filter(|&&owner| owner != module) {
                let example = format!("{} uses crate::{name}", file.path.display());
                graph.entry(module.into()).or_default().entry(owner.into()).or_insert(example);
            }
        }
    }
    graph
}

fn product_files(sources: &Sources) -> Vec<File<'_>> {
    const TEST_ONLY: [&str; 7] = ["#", "[", "cfg", "(", "test", ")", "]"];
    let (mut files, mut test_modules) = (Vec::new(), Vec::new());
    for (path, text) in sources {
        let mut module: Vec<_> =
            path.iter().map(|name| name.to_str().unwrap().trim_end_matches(".rs")).collect();
        if matches!(module[..], ["lib" | "main"] | [.., "mod"]) {
            module.pop();
        }
        let mut tokens = tokens(text);
        while let Some(start) = tokens.windows(TEST_ONLY.len()).position(|window| window == TEST_ONLY) {
            let item: Vec<_> = tokens.drain(start..start + item_length(&tokens[start..])).collect();
            if let [.., "mod", name, ";"] = item[..] {
                test_modules.push([&module[..], &[name]].concat());
            }
        }
        files.push(File { path, module, tokens });
    }
    files.retain(|file| !test_modules.iter().any(|module| file.module.starts_with(module)));
    files
}

/// Words and punctuation, without comments and literals.
fn tokens(text: &str) -> Vec<&str> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let skipped =
            r###"//[^\n]*|/\*.*?\*/|b?r##".*?"##|b?r#".*?"#|b?r".*?"|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'"###;
        Regex::new(&format!(r"(?s){skipped}|([A-Za-z0-9_]+|::|\S)")).unwrap()
    });
    TOKEN.captures_iter(text).filter_map(|found| Some(found.get(1)?.as_str())).collect()
}

/// An item ends with its first `;` or `}` outside all brackets, or with the brackets around it.
fn item_length(tokens: &[&str]) -> usize {
    let mut depth = 0;
    for (index, &token) in tokens.iter().enumerate() {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth == 0 => return index,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        if depth == 0 && matches!(token, ";" | "}") {
            return index + 1;
        }
    }
    tokens.len()
}

/// The top-level module behind each name in the crate's root.
fn owners<'a>(files: &[File<'a>]) -> BTreeMap<&'a str, &'a str> {
    let modules: BTreeSet<_> = files.iter().filter_map(|file| file.module.first().copied()).collect();
    let mut owners = BTreeMap::new();
    let roots = files.iter().filter(|file| file.module.is_empty());
    for after_use in roots.flat_map(|root| root.tokens.split(|&token| token == "use").skip(1)) {
        for mut path in paths(&mut &after_use[..]) {
            path.retain(|&name| name != "self" && name != "crate");
            match path[..] {
                [module, ..] if !modules.contains(module) => {}
                [module, .., "*"] => {
                    let inside = files.iter().filter(|file| file.module.starts_with(&path[..path.len() - 1]));
                    owners.extend(inside.flat_map(public_names).map(|name| (name, module)));
                }
                [module, .., name] => drop(owners.insert(name, module)),
                _ => {}
            }
        }
    }
    owners.extend(modules.iter().map(|&module| (module, module)));
    owners
}

fn public_names<'a>(file: &File<'a>) -> Vec<&'a str> {
    let name = |window: &[&'a str]| match *window {
        ["pub", "struct" | "enum" | "trait" | "type" | "const" | "static" | "fn", name] => Some(name),
        _ => None,
    };
    file.tokens.windows(3).filter_map(name).collect()
}

/// The `x` of each `crate::x` in a file, and of each `super::x` that reaches the root.
fn names_from_root<'a>(file: &File<'a>) -> Vec<&'a str> {
    let (mut rest, mut names) = (&file.tokens[..], Vec::new());
    while let Some(start) = rest.iter().position(|&token| token == "crate" || token == "super") {
        rest = &rest[start..];
        for path in paths(&mut rest) {
            let supers = path.iter().take_while(|&&name| name == "super").count();
            if path[0] == "crate" || supers == file.module.len() {
                names.extend(path.get(supers.max(1)));
            }
        }
    }
    names
}

/// Reads `a::{b, c::d as e}` as `[a, b]` and `[a, c, d, e]`.
fn paths<'a>(tokens: &mut &[&'a str]) -> Vec<Vec<&'a str>> {
    let Some(&first) = tokens.split_off_first() else { return Vec::new() };
    match (first, tokens.first()) {
        ("{", _) => {
            let mut all = Vec::new();
            while tokens.first().is_some_and(|&token| token != "}") {
                all.extend(paths(tokens));
            }
            tokens.split_off_first();
            all
        }
        (",", _) => Vec::new(),
        (_, Some(&("::" | "as"))) => {
            tokens.split_off_first();
            paths(tokens).iter().map(|rest| [&[first], &rest[..]].concat()).collect()
        }
        _ => vec![vec![first]],
    }
}

/// Describes the shortest cycle through each module that is on one.
fn cycles(graph: &Graph) -> BTreeSet<String> {
    let describe = |mut cycle: Vec<&str>| {
        // The same cycle reads the same from each of its modules.
        let first = (0..cycle.len()).min_by_key(|&index| cycle[index]).unwrap();
        cycle.rotate_left(first);
        cycle.push(cycle[0]);
        let examples: Vec<_> = cycle.windows(2).map(|pair| graph[pair[0]][pair[1]].as_str()).collect();
        format!("{}\n  {}", cycle.join(" -> "), examples.join("\n  "))
    };
    graph.keys().filter_map(|module| shortest_cycle(graph, module)).map(describe).collect()
}

fn shortest_cycle<'a>(graph: &'a Graph, start: &'a str) -> Option<Vec<&'a str>> {
    let (mut queue, mut seen) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(path) = queue.pop_front() {
        for next in graph.get(*path.last()?).into_iter().flat_map(BTreeMap::keys) {
            if next == start {
                return Some(path);
            }
            if seen.insert(next) {
                queue.push_back([&path[..], &[next.as_str()]].concat());
            }
        }
    }
    None
}
