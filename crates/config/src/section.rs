//! Typed reading of a config tree. Errors name the file and the key, but never the value, which may be
//! a secret. What nobody reads is reported as unknown.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use hothouse_core::{Error, Result, err};

use super::tree::Element;

#[derive(Clone)]
pub struct Section<'a> {
    element: &'a Element,
    /// The dotted path from the root.
    key: String,
}

impl<'a> Section<'a> {
    pub fn root(element: &'a Element) -> Self {
        Self { element, key: String::new() }
    }

    pub fn name(&self) -> &'a str {
        &self.element.name
    }

    /// The element at a dotted path.
    pub fn get(&self, path: &str) -> Option<Self> {
        path.split('.').try_fold(self.clone(), |section, name| {
            let found = section.element.children.iter().find(|child| child.name == name)?;
            Some(section.enter(found))
        })
    }

    /// Every element of this name.
    pub fn all(&self, name: &str) -> Vec<Self> {
        self.element
            .children
            .iter()
            .filter(|child| child.name == name)
            .map(|child| self.enter(child))
            .collect()
    }

    pub fn children(&self) -> Vec<Self> {
        self.element.children.iter().map(|child| self.enter(child)).collect()
    }

    /// The children of the element at a path, if it is there.
    pub fn children_of(&self, path: &str) -> Vec<Self> {
        self.get(path).map(|section| section.children()).unwrap_or_default()
    }

    pub fn text(&self) -> Result<String> {
        if !self.element.children.is_empty() {
            return Err(self.error("it must be a single value"));
        }
        if let Some(source) =
            ["incl", "from_zk"].iter().find(|name| self.element.attributes.contains_key(**name))
        {
            return Err(self.error(format_args!("substitution by `{source}` is not supported")));
        }
        let Some(variable) = self.element.attributes.get("from_env") else {
            return Ok(self.element.text.clone());
        };
        let has_default = !self.element.text.is_empty() || self.element.attributes.contains_key("replace");
        match std::env::var(variable) {
            Ok(value) => Ok(value),
            Err(_) if has_default => Ok(self.element.text.clone()),
            Err(_) => Err(self.error(format_args!("the environment variable {variable} is not set"))),
        }
    }

    pub fn parse<T: FromStr<Err: Display>>(&self) -> Result<T> {
        self.text()?.parse().map_err(|error| self.error(error))
    }

    /// The value at a dotted path, if it is there.
    pub fn value<T: FromStr<Err: Display>>(&self, path: &str) -> Result<Option<T>> {
        self.get(path).map(|section| section.parse()).transpose()
    }

    pub fn required(&self, path: &str) -> Result<String> {
        let text = self.value(path)?.filter(|text: &String| !text.is_empty());
        text.ok_or_else(|| self.error(format_args!("it needs a value for `{path}`")))
    }

    /// Passes this element's scalar children as a map to a reader, which removes the keys that it knows.
    pub fn read_leaves<T>(&self, read: impl FnOnce(&mut BTreeMap<String, String>) -> Result<T>) -> Result<T> {
        let leaves: Vec<_> = self.element.children.iter().filter(|child| child.children.is_empty()).collect();
        let pair = |leaf: &&'a Element| Ok((leaf.name.clone(), self.enter(leaf).text()?));
        let mut keys = leaves.iter().map(pair).collect::<Result<_>>()?;
        let value = read(&mut keys).map_err(|error| self.error(error.message()))?;
        leaves.iter().for_each(|leaf| leaf.was_read.set(!keys.contains_key(&leaf.name)));
        Ok(value)
    }

    /// Copies the element and marks all of it as read. The caller must report its unknown keys.
    pub fn take(&self) -> Element {
        let copy = self.element.clone();
        self.children().iter().for_each(|child| drop(child.take()));
        copy
    }

    pub fn error(&self, cause: impl Display) -> Error {
        err!(InvalidConfigParameter, "{}: key `{}`: {cause}", self.element.file, self.key)
    }

    /// Adds this section's file and key to an error.
    pub fn locate<T>(&self, result: Result<T>) -> Result<T> {
        result.map_err(|error| self.error(error.message()))
    }

    /// A warning for each outermost element that has not been read.
    pub fn unknown_keys(&self) -> Vec<String> {
        let warnings = |child: &'a Element| match child.was_read.get() {
            true => self.enter(child).unknown_keys(),
            false => vec![format!("{}: unknown key `{}` is ignored", child.file, self.key_of(child))],
        };
        self.element.children.iter().flat_map(warnings).collect()
    }

    fn enter(&self, child: &'a Element) -> Self {
        child.was_read.set(true);
        Self { element: child, key: self.key_of(child) }
    }

    fn key_of(&self, child: &Element) -> String {
        if self.key.is_empty() { child.name.clone() } else { format!("{}.{}", self.key, child.name) }
    }
}

/// A switch. An element without text is on.
pub struct Flag(pub bool);

impl FromStr for Flag {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "" | "1" | "true" | "yes" | "on" => Ok(Self(true)),
            "0" | "false" | "no" | "off" => Ok(Self(false)),
            _ => Err("it must be 0, 1, true or false"),
        }
    }
}
