//! The files that declare executable functions.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hothouse_core::{DataType, NamedType, Result};
use hothouse_formats::Format;

use super::section::{Flag, Section};
use super::tree::Element;

#[derive(Clone, Debug)]
pub struct ExecutableFunction {
    pub arguments: Vec<NamedType>,
    pub result: NamedType,
    pub format: Format,
    /// In `user_scripts_path`, or a shell.
    pub program: PathBuf,
    /// The program's arguments.
    pub words: Vec<Vec<Fragment>>,
    /// The `{name:Type}` in the command, in the order in which a call gives them.
    pub parameters: Vec<NamedType>,
    /// For `executable_pool`, the most processes. Otherwise each block gets a new one.
    pub pool_size: Option<usize>,
    pub sends_chunk_header: bool,
    pub is_deterministic: bool,
    pub checks_exit_code: bool,
    pub fails_on_stderr: bool,
    pub read_timeout: Duration,
    pub write_timeout: Duration,
    /// For one block, with the wait for a process of the pool.
    pub max_execution_time: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fragment {
    Text(String),
    /// A position in [`ExecutableFunction::parameters`].
    Parameter(usize),
}

/// `folder` holds the config file.
pub(super) fn read(
    root: &Section,
    folder: &Path,
    scripts: &Path,
    warnings: &mut Vec<String>,
) -> Result<BTreeMap<String, Arc<ExecutableFunction>>> {
    let mut files = Vec::new();
    for pattern in root.all("user_defined_executable_functions_config") {
        files.extend(matching(&folder.join(pattern.text()?)));
    }
    files.sort();
    files.dedup();
    let mut functions = BTreeMap::new();
    for file in files {
        let tree = Element::read(&file)?;
        let root = Section::root(&tree);
        let nested = root.all("functions").into_iter().flat_map(|functions| functions.all("function"));
        for section in root.all("function").into_iter().chain(nested) {
            let name = section.required("name")?;
            if functions.insert(name.clone(), Arc::new(function(&section, scripts)?)).is_some() {
                return Err(section.error(format_args!("there are two functions named {name}")));
            }
        }
        warnings.extend(root.unknown_keys());
    }
    Ok(functions)
}

/// The files that exist. Their name, but not their folder, may have `*`.
fn matching(pattern: &Path) -> Vec<PathBuf> {
    fn fits(pattern: &[u8], name: &[u8]) -> bool {
        match pattern.split_first() {
            None => name.is_empty(),
            Some((b'*', rest)) => (0..=name.len()).any(|skipped| fits(rest, &name[skipped..])),
            Some((first, rest)) => name.first() == Some(first) && fits(rest, &name[1..]),
        }
    }
    let (Some(folder), Some(name)) = (pattern.parent(), pattern.file_name()) else { return Vec::new() };
    let entries = std::fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    let entries = entries.filter(|entry| fits(name.as_encoded_bytes(), entry.file_name().as_encoded_bytes()));
    entries.map(|entry| entry.path()).collect()
}

fn function(section: &Section, scripts: &Path) -> Result<ExecutableFunction> {
    let flag = |key, default| Result::<_>::Ok(section.value(key)?.map_or(default, |Flag(is_on)| is_on));
    let number = |key, default: u64| Result::<_>::Ok(section.value(key)?.unwrap_or(default));
    let pool_size = match section.required("type")?.as_str() {
        "executable" => None,
        "executable_pool" => Some(number("pool_size", 16)?.clamp(1, 1 << 16) as usize),
        _ => return Err(section.error("its `type` must be executable or executable_pool")),
    };
    let format = section.locate(Format::from_name(&section.required("format")?))?;
    if !format.is_input() || !format.is_output() {
        return Err(section.error("its `format` must be one that is both read and written"));
    }
    let typed = |section: &Section, name_key, default_name: String, type_key| {
        let data_type: DataType = section.locate(section.required(type_key)?.parse())?;
        Result::<_>::Ok(NamedType::new(section.value(name_key)?.unwrap_or(default_name), data_type))
    };
    let arguments = (1..).zip(section.all("argument"));
    let arguments =
        arguments.map(|(number, argument)| typed(&argument, "name", format!("c{number}"), "type"));

    let (command, mut parameters) = (section.required("command")?, Vec::new());
    let words = split(&command, &mut parameters);
    let is_direct = flag("execute_direct", true)?;
    if !parameters.is_empty() && (pool_size.is_some() || !is_direct) {
        return Err(
            section.error("a command with parameters needs the type executable, and `execute_direct`")
        );
    }
    let (program, words) = match words.split_first().map(|(name, words)| (&name[..], words)) {
        _ if !is_direct => {
            ("/bin/sh".into(), ["-c", &command].map(|word| vec![Fragment::Text(word.into())]).into())
        }
        Some(([Fragment::Text(name)], words)) if is_inside(&scripts.join(name), scripts) => {
            (scripts.join(name), words.to_vec())
        }
        _ => return Err(section.error("its `command` must start with a file in `user_scripts_path`")),
    };
    // These tune what Hothouse does in one way only.
    for key in ["lifetime", "command_termination_timeout"] {
        section.get(key).as_ref().map(Section::take);
    }
    let max_seconds = number("max_command_execution_time", if pool_size.is_some() { 10 } else { 0 })?;
    Ok(ExecutableFunction {
        arguments: arguments.collect::<Result<_>>()?,
        result: typed(section, "return_name", "result".into(), "return_type")?,
        format,
        program,
        words,
        parameters,
        pool_size,
        sends_chunk_header: flag("send_chunk_header", false)?,
        is_deterministic: flag("deterministic", false)?,
        checks_exit_code: flag("check_exit_code", true)?,
        fails_on_stderr: section
            .value::<String>("stderr_reaction")?
            .is_some_and(|reaction| reaction == "throw"),
        read_timeout: Duration::from_millis(number("command_read_timeout", 10_000)?),
        write_timeout: Duration::from_millis(number("command_write_timeout", 10_000)?),
        max_execution_time: (max_seconds > 0).then(|| Duration::from_secs(max_seconds)),
    })
}

fn is_inside(path: &Path, folder: &Path) -> bool {
    path.strip_prefix(folder).is_ok_and(|rest| rest.components().all(|part| part != Component::ParentDir))
}

/// Splits a command into words before any value is put in, so that a value is never more than a part of one word.
fn split(mut command: &str, parameters: &mut Vec<NamedType>) -> Vec<Vec<Fragment>> {
    let mut words = vec![Vec::new()];
    while let Some(next) = command.chars().next() {
        let (parameter, last) = (parameter_at(command), words.len() - 1);
        let word = &mut words[last];
        command = parameter.as_ref().map_or(&command[next.len_utf8()..], |(_, rest)| rest);
        match (parameter, word.last_mut()) {
            (Some((parameter, _)), _) => {
                let known = parameters.iter().position(|known| known.name == parameter.name);
                word.push(Fragment::Parameter(known.unwrap_or(parameters.len())));
                parameters.extend(known.is_none().then_some(parameter));
            }
            _ if next.is_whitespace() => words.push(Vec::new()),
            (None, Some(Fragment::Text(text))) => text.push(next),
            (None, _) => word.push(Fragment::Text(next.into())),
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

/// The `{name:Type}` that `text` starts with, and what follows it.
fn parameter_at(text: &str) -> Option<(NamedType, &str)> {
    let (inside, rest) = text.strip_prefix('{')?.split_once('}')?;
    let (name, data_type) = inside.split_once(':')?;
    Some((NamedType::new(name.trim(), data_type.trim().parse().ok()?), rest))
}
