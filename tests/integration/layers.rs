//! The modules of each folder form layers: none imports itself by way of its siblings.
//!
//! A name that a `lib.rs` or `mod.rs` re-exports counts as the module that declares it. A name that it
//! declares itself may be used by all below it. Comments, string literals and test code are not looked at.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use regex::Regex;

/// The text of each source file, by its path below `src`.
type Sources = BTreeMap<PathBuf, String>;

/// For each module, the siblings that it imports, each with one import as an example.
type Graph = BTreeMap<String, BTreeMap<String, String>>;

#[test]
fn the_modules_of_each_folder_form_layers() {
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
            ("a/mod.rs", "use crate::b::Three; pub use glob::*; use deep::Deep; pub struct Two;"),
            ("a/glob.rs", "use super::inner::One; pub struct Globbed;"),
            ("a/inner.rs", "pub struct One;"),
            ("a/deep/mod.rs", "pub use x::Deep;"),
            ("a/deep/x.rs", "use super::y::f; use crate::Renamed; pub struct Deep;"),
            ("a/deep/y.rs", "pub fn f() {}"),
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
        ("a/inner.rs", "use super::glob::Globbed;"),
        ("a/inner.rs", "use super::Globbed;"),
        ("a/inner.rs", "use crate::Globbed;"),
        ("a/inner.rs", "use super::Deep;"),
        ("a/inner.rs", "use crate::a::{self}; fn f(_: a::Deep) {}"),
        ("a/deep/y.rs", "use crate::a::Deep;"),
    ] {
        assert!(has_cycle(path, text), "{text}");
    }
    for (path, text) in [
        ("b/mod.rs", "use crate::Root;"),
        ("b/child.rs", "use super::Two;"),
        ("b/mod.rs", "/// See [`crate::Two`].\nconst TEXT: &str = r#\"\" crate::Two\"#;"),
        ("b/mod.rs", "#[cfg(test)] mod tests { fn f() {} use crate::Two; }"),
        ("b/checks.rs", "use crate::Two;"),
        ("a/inner.rs", "use super::Two; use crate::{Root, Two};"),
        ("a/inner.rs", "use glob::glob; fn f() { glob::Globbed }"),
        ("a/deep/y.rs", "use super::super::Globbed;"),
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

/// For each module and imported name, as one path, where the name comes from: a path to read in that module.
type Imports<'a> = BTreeMap<Vec<&'a str>, Vec<&'a str>>;

fn graph(sources: &Sources) -> Graph {
    let files = product_files(sources);
    let modules: BTreeSet<_> = files.iter().map(|file| &file.module[..]).collect();
    let mut imports = imports(&files);
    // A function may have the name of its module.
    imports.retain(|name, _| !modules.contains(&name[..]));
    let mut graph = Graph::new();
    for file in &files {
        let mut rest = &file.tokens[..];
        while let Some(start) = rest.windows(2).position(|pair| pair[1] == "::" && pair[0] != ">") {
            rest = &rest[start..];
            for path in paths(&mut rest) {
                let target = resolve(&imports, &file.module, &path);
                let Some(fork) = file.module.iter().zip(&target).position(|(a, b)| a != b) else { continue };
                let (from, to) = (&file.module[..=fork], &target[..=fork]);
                if modules.contains(to) {
                    let example = format!("{} uses {}", file.path.display(), path.join("::"));
                    graph.entry(from.join("::")).or_default().entry(to.join("::")).or_insert(example);
                }
            }
        }
    }
    graph
}

/// Follows a path that stands in `module` to its declaration, through all imports on the way.
fn resolve<'a>(imports: &Imports<'a>, module: &[&'a str], path: &[&'a str]) -> Vec<&'a str> {
    let mut target = module.to_vec();
    for &name in path {
        match name {
            "crate" => target.clear(),
            "super" => drop(target.pop()),
            "self" => {}
            _ => target.push(name),
        }
        if let Some(source) = imports.get(&target) {
            target = resolve(imports, &target[..target.len() - 1], source);
        }
    }
    target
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

fn imports<'a>(files: &[File<'a>]) -> Imports<'a> {
    let mut imports = Imports::new();
    for File { module, tokens, .. } in files {
        for after_use in tokens.split(|&token| token == "use").skip(1) {
            for mut path in paths(&mut &after_use[..]) {
                path.retain(|&name| name != "self");
                let mut add = |name, source| imports.insert([module, &[name][..]].concat(), source);
                match path[..] {
                    [ref parent @ .., "*"] => {
                        let parent = resolve(&Imports::new(), module, parent);
                        let others = files.iter().filter(|file| file.module != *module);
                        for file in others.filter(|file| file.module.starts_with(&parent)) {
                            for name in public_names(file) {
                                add(name, [&["crate"], &file.module[..], &[name]].concat());
                            }
                        }
                    }
                    [first, .., name] if first != name => drop(add(name, path)),
                    _ => {}
                }
            }
        }
    }
    imports
}

fn public_names<'a>(file: &File<'a>) -> Vec<&'a str> {
    let name = |window: &[&'a str]| match *window {
        ["pub", "struct" | "enum" | "trait" | "type" | "const" | "static" | "fn", name] => Some(name),
        _ => None,
    };
    file.tokens.windows(3).filter_map(name).collect()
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
