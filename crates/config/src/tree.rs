//! Config files as one tree of elements, whatever their syntax, merged by ClickHouse's rules.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use hothouse_core::{Error, Result, err};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

const MAX_DEPTH: usize = 64;
const MAX_YAML_ELEMENTS: usize = 1_000_000;

#[derive(Clone, Debug, Default)]
pub struct Element {
    pub name: String,
    pub text: String,
    pub attributes: BTreeMap<String, String>,
    pub children: Vec<Element>,
    /// The file that last gave it a value.
    pub file: Rc<str>,
    pub was_read: Cell<bool>,
}

impl Element {
    /// Reads a file, and merges in those of `<its stem>.d` and of `usual_folder` beside it, by name.
    pub fn load(path: &Path, usual_folder: &str) -> Result<Self> {
        let mut root = Self::read(path)?;
        let folders = Self::sources(path, usual_folder);
        let is_config = |file: &PathBuf| {
            file.extension().is_some_and(|kind| ["xml", "yaml", "yml"].iter().any(|known| kind == *known))
                && file.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
        };
        for folder in folders.iter().filter(|folder| folder.is_dir()) {
            let files = std::fs::read_dir(folder).and_then(|entries| {
                entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
            });
            let mut files = files.map_err(|error| unreadable(folder.display(), error))?;
            files.sort();
            for file in files.into_iter().filter(is_config) {
                root.merge(Self::read(&file)?);
            }
        }
        Ok(root)
    }

    /// The file, and the folders whose files are merged into it.
    pub fn sources(path: &Path, usual_folder: &str) -> Vec<PathBuf> {
        let mut sources = vec![path.to_owned(), path.with_extension("d"), path.with_file_name(usual_folder)];
        sources.dedup();
        sources
    }

    /// Hashes the text of each element without children, under its dotted name.
    pub fn add_leaves(&self, prefix: &str, leaves: &mut BTreeMap<String, u64>) {
        for child in &self.children {
            let name = format!("{prefix}{}", child.name);
            child.add_leaves(&format!("{name}."), leaves);
            if child.children.is_empty() {
                let hash = leaves.entry(name).or_default();
                *hash = BuildHasherDefault::<DefaultHasher>::default().hash_one((
                    *hash,
                    &child.text,
                    &child.attributes,
                ));
            }
        }
    }

    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path).map_err(|error| unreadable(path.display(), error))?;
        Self::parse(&text, &path.display().to_string())
    }

    pub fn parse(text: &str, file: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}');
        let name = Rc::from(file);
        if file.ends_with(".xml") || text.trim_start().starts_with('<') {
            let document = roxmltree::Document::parse(text).map_err(|error| unreadable(file, error))?;
            Self::from_xml(document.root_element(), &name, 0)
        } else {
            let parser = Parser::new_from_str(text);
            Yaml { parser, file: name, anchors: HashMap::new(), elements: 0 }.document()
        }
    }

    fn from_xml(node: roxmltree::Node, file: &Rc<str>, depth: usize) -> Result<Self> {
        if depth > MAX_DEPTH {
            return Err(unreadable(file, "its elements are nested too deeply"));
        }
        let text: String =
            node.children().filter(|child| child.is_text()).filter_map(|child| child.text()).collect();
        let children = node.children().filter(|child| child.is_element());
        Ok(Self {
            name: node.tag_name().name().to_owned(),
            text: text.trim().to_owned(),
            attributes: node
                .attributes()
                .map(|each| (each.name().to_owned(), each.value().to_owned()))
                .collect(),
            children: children.map(|child| Self::from_xml(child, file, depth + 1)).collect::<Result<_>>()?,
            file: file.clone(),
            was_read: Cell::new(false),
        })
    }

    /// Each element of `other` pairs with the first unpaired one of its name, or else is added.
    pub fn merge(&mut self, other: Self) {
        self.attributes.remove("from_env");
        self.attributes.extend(other.attributes);
        (self.text, self.file) = (other.text, other.file);
        let mut earlier: Vec<_> = self.children.drain(..).map(|child| (child, false)).collect();
        for child in other.children {
            let partner = earlier.iter().position(|(each, is_paired)| !is_paired && each.name == child.name);
            match partner {
                _ if child.attributes.contains_key("remove") => {
                    drop(partner.map(|index| earlier.remove(index)))
                }
                Some(index) if child.attributes.contains_key("replace") => earlier[index] = (child, true),
                Some(index) => {
                    earlier[index].0.merge(child);
                    earlier[index].1 = true;
                }
                None => earlier.push((child, true)),
            }
        }
        self.children = earlier.into_iter().map(|(child, _)| child).collect();
    }

    fn count(&self) -> usize {
        1 + self.children.iter().map(Self::count).sum::<usize>()
    }
}

fn unreadable(file: impl std::fmt::Display, cause: impl std::fmt::Display) -> Error {
    err!(CannotLoadConfig, "Cannot read {file}: {cause}")
}

/// Works on the parser's events, so that a password such as `007` keeps its spelling.
struct Yaml<'a> {
    parser: Parser<std::str::Chars<'a>>,
    file: Rc<str>,
    anchors: HashMap<usize, Vec<Element>>,
    elements: usize,
}

impl Yaml<'_> {
    fn document(mut self) -> Result<Element> {
        let mut event = self.next()?;
        while matches!(event, Event::StreamStart | Event::DocumentStart) {
            event = self.next()?;
        }
        if event == Event::StreamEnd {
            return Ok(self.element());
        }
        let mut root = match <[_; 1]>::try_from(self.value(event, 0)?) {
            Ok([root]) if root.text.is_empty() => root,
            _ => return Err(unreadable(&self.file, "it must be a mapping of keys to values")),
        };
        while self.next()? != Event::StreamEnd {}
        match root.children.as_slice() {
            [only] if only.name == "clickhouse" => Ok(root.children.remove(0)),
            _ => Ok(root),
        }
    }

    /// The unnamed elements of a value: one, or for a sequence one for each item.
    fn value(&mut self, event: Event, depth: usize) -> Result<Vec<Element>> {
        if depth > MAX_DEPTH || self.elements > MAX_YAML_ELEMENTS {
            return Err(unreadable(&self.file, "it is nested too deeply, or its aliases make it too large"));
        }
        let (anchor, elements) = match event {
            Event::Scalar(text, style, anchor, _) => {
                let is_null = style == TScalarStyle::Plain && ["~", "null"].contains(&text.as_str());
                (anchor, vec![Element { text: if is_null { String::new() } else { text }, ..self.element() }])
            }
            Event::MappingStart(anchor, _) => (anchor, vec![self.mapping(depth)?]),
            Event::SequenceStart(anchor, _) => (anchor, self.sequence(depth)?),
            Event::Alias(anchor) => {
                let elements = self.anchors.get(&anchor).cloned().unwrap_or_default();
                self.elements += elements.iter().map(Element::count).sum::<usize>();
                (0, elements)
            }
            _ => return Err(unreadable(&self.file, "a value is missing")),
        };
        if anchor != 0 {
            self.anchors.insert(anchor, elements.clone());
        }
        Ok(elements)
    }

    fn sequence(&mut self, depth: usize) -> Result<Vec<Element>> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                Event::SequenceEnd => return Ok(items),
                event => items.extend(self.value(event, depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Element> {
        let mut mapping = self.element();
        loop {
            let key = match self.next()? {
                Event::MappingEnd => return Ok(mapping),
                Event::Scalar(key, ..) => key,
                _ => return Err(unreadable(&self.file, "a key must be plain text")),
            };
            let event = self.next()?;
            for value in self.value(event, depth + 1)? {
                match key.strip_prefix('@') {
                    Some(attribute) => drop(mapping.attributes.insert(attribute.to_owned(), value.text)),
                    None if key == "#text" => mapping.text = value.text,
                    None => mapping.children.push(Element { name: key.clone(), ..value }),
                }
            }
        }
    }

    fn element(&self) -> Element {
        Element { file: self.file.clone(), ..Element::default() }
    }

    fn next(&mut self) -> Result<Event> {
        self.parser.next_token().map(|(event, _)| event).map_err(|error| unreadable(&self.file, error))
    }
}
