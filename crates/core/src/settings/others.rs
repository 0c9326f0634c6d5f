//! ClickHouse's settings that Hothouse does not implement. `others.txt` lists them, and says what each could change.

use super::kinds::SettingKind::{self, Bool, Char, Float, Int64, Milliseconds, Seconds, UInt64};

pub(super) enum Other {
    Setting { kind: SettingKind, default: &'static str, reach: &'static str },
    AliasOf(&'static str),
}

pub(super) fn all() -> impl Iterator<Item = (&'static str, Other)> {
    let kinds =
        [Bool, Char, Float, Int64, Milliseconds, Seconds, UInt64].map(|kind| (format!("{kind:?}"), kind));
    let mut reach = "";
    let lines = include_str!("others.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    lines.filter_map(move |line| {
        if let Some(heading) = line.strip_prefix('[') {
            reach = heading.trim_end_matches(']');
            return None;
        }
        let mut words = line.splitn(3, ' ');
        let [name, second, default] = std::array::from_fn(|_| words.next().unwrap_or_default());
        let kind = kinds.iter().find(|(kind, _)| kind == second).map_or(SettingKind::String, |own| own.1);
        Some((
            name,
            if reach == "=" { Other::AliasOf(second) } else { Other::Setting { kind, default, reach } },
        ))
    })
}

pub(super) fn is_within(reach: &str, words: &[String]) -> bool {
    let occurs = |pattern| words.iter().any(|word| matches(pattern, word));
    reach.split(' ').any(|term| term.split('+').all(occurs))
}

fn matches(pattern: &str, word: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == word };
    let from_anywhere =
        |word: &str| (0..=word.len()).filter_map(|at| word.get(at..)).any(|end| matches(rest, end));
    word.strip_prefix(start).is_some_and(from_anywhere)
}
