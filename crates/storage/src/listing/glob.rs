//! ClickHouse's globs: `*`, `**`, `?`, `{a,b}` and `{N..M}`.

use hothouse_core::{Result, bail};

const MAX_PATTERN_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub struct Glob(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(String),
    /// `?`
    Character,
    /// `*`
    Run,
    /// `**`
    DeepRun,
    /// `**/`, which also matches no folder at all.
    Folders,
    Choice(Vec<String>),
    /// Padded with zeros to `width`.
    Numbers {
        low: u64,
        high: u64,
        width: usize,
    },
}

impl Glob {
    pub fn parse(pattern: &str) -> Result<Self> {
        if pattern.len() > MAX_PATTERN_BYTES {
            bail!(BadArguments, "A path may have at most {MAX_PATTERN_BYTES} bytes");
        }
        let (mut pieces, mut rest) = (Vec::new(), pattern);
        while let Some(next) = rest.chars().next() {
            let starts_name =
                pattern[..pattern.len() - rest.len()].chars().next_back().is_none_or(|last| last == '/');
            let (piece, length) = match next {
                '*' if starts_name && rest.starts_with("**/") => (Piece::Folders, 3),
                '*' if rest.starts_with("**") => (Piece::DeepRun, 2),
                '*' => (Piece::Run, 1),
                '?' => (Piece::Character, 1),
                _ => braces(rest).unwrap_or((Piece::Text(next.into()), next.len_utf8())),
            };
            match (pieces.last_mut(), piece) {
                (Some(Piece::Text(text)), Piece::Text(more)) => text.push_str(&more),
                (_, piece) => pieces.push(piece),
            }
            rest = &rest[length..];
        }
        Ok(Self(pieces))
    }

    pub fn is_plain(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Text(_)))
    }

    /// The paths that it spells out, if it has only `{a,b}` globs and those give at most `max_names`.
    pub fn names(&self, max_names: u64) -> Option<Vec<String>> {
        const MAX_NAMES: u64 = 10_000;
        self.0.iter().try_fold(vec![String::new()], |names, piece| {
            let endings = match piece {
                Piece::Text(text) => std::slice::from_ref(text),
                Piece::Choice(choices) => choices,
                _ => return None,
            };
            let joined =
                names.iter().flat_map(|name| endings.iter().map(move |ending| format!("{name}{ending}")));
            ((names.len() * endings.len()) as u64 <= max_names.clamp(1, MAX_NAMES)).then(|| joined.collect())
        })
    }

    /// Whether a file that it matches is one that Spark, Hadoop and their kin leave beside the data. A pattern that
    /// spells such a name out still finds it.
    pub fn passes_over(&self, path: &str, size: u64) -> bool {
        let is_spelled =
            |mark: &str| self.0.iter().any(|piece| matches!(piece, Piece::Text(text) if text.contains(mark)));
        let has_wildcards = self.0.iter().any(|piece| matches!(piece, Piece::Run | Piece::DeepRun));
        let name = path.rsplit('/').next().unwrap_or(path);
        let starts = ["_SUCCESS", "_committed_", "_started_", "_metadata", "_common_metadata", ".DS_Store"];
        let folders = ["_temporary/", "_spark_metadata", "_delta_log", ".spark-staging", ".hive-staging"];
        let marks = starts.into_iter().filter(|mark| name.starts_with(mark));
        let mut marks = marks
            .chain([".crc", "_$folder$"].into_iter().filter(|mark| name.ends_with(mark)))
            .chain(folders.into_iter().filter(|mark| path.contains(&format!("/{mark}"))));
        let is_empty_marker = size == 0 && (name.starts_with(['_', '.']) || !name.contains('.'));
        has_wildcards && (is_empty_marker || marks.any(|mark| !is_spelled(mark)))
    }

    /// The texts that the braces in `pattern` spell out. Any other character stands for itself.
    pub fn expand(pattern: &str, max_names: u64) -> Result<Vec<String>> {
        let (mut names, mut rest) = (vec![String::new()], pattern);
        while let Some(next) = rest.chars().next() {
            let (endings, length) = match braces(rest) {
                Some((Piece::Choice(choices), length)) if choices.len() > 1 => (choices, length),
                Some((Piece::Numbers { low, high, width }, length)) => {
                    let numbers = (low..=high).take(max_names as usize + 1);
                    (numbers.map(|number| format!("{number:0width$}")).collect(), length)
                }
                _ => (vec![next.into()], next.len_utf8()),
            };
            if (names.len() * endings.len()) as u64 > max_names.max(1) {
                bail!(
                    BadArguments,
                    "The braces give more than {max_names} addresses; see glob_expansion_max_elements"
                );
            }
            names = names
                .iter()
                .flat_map(|name| endings.iter().map(move |ending| format!("{name}{ending}")))
                .collect();
            rest = &rest[length..];
        }
        Ok(names)
    }

    /// The text before the first glob.
    pub fn prefix(&self) -> &str {
        if let Some(Piece::Text(text)) = self.0.first() { text } else { "" }
    }

    /// The folder before the first glob, with its last slash, and the most levels that a match can lie
    /// below it.
    pub fn folder(&self) -> (&str, Option<usize>) {
        let folder = &self.prefix()[..self.prefix().rfind('/').map_or(0, |slash| slash + 1)];
        let slashes = |text: &str| text.matches('/').count();
        let levels = self.0.iter().map(|piece| match piece {
            Piece::DeepRun | Piece::Folders => None,
            Piece::Text(text) => Some(slashes(text)),
            Piece::Choice(choices) => choices.iter().map(|choice| slashes(choice)).max(),
            _ => Some(0),
        });
        (folder, levels.sum::<Option<usize>>().map(|levels| levels + 1 - slashes(folder)))
    }

    /// Follows all ways to match at once, so that no pattern takes exponential time.
    pub fn matches(&self, path: &str) -> bool {
        let mut positions = vec![0];
        for piece in &self.0 {
            let mut reached = vec![false; path.len() + 1];
            for start in positions {
                piece.match_lengths(&path[start..], |length| reached[start + length] = true);
            }
            positions = (0..=path.len()).filter(|&end| reached[end] && path.is_char_boundary(end)).collect();
            if positions.is_empty() {
                return false;
            }
        }
        positions.last() == Some(&path.len())
    }
}

impl Piece {
    /// Reports the length of each start of `text` that this piece matches.
    fn match_lengths(&self, text: &str, found: impl FnMut(usize)) {
        match self {
            Self::Text(start) => text.starts_with(start).then_some(start.len()).into_iter().for_each(found),
            Self::Character => {
                text.chars().take(1).filter(|&next| next != '/').map(char::len_utf8).for_each(found)
            }
            Self::Run => (0..=text.find('/').unwrap_or(text.len())).for_each(found),
            Self::DeepRun => (0..=text.len()).for_each(found),
            Self::Folders => text.match_indices('/').map(|(slash, _)| slash + 1).chain([0]).for_each(found),
            Self::Choice(choices) => {
                choices.iter().filter(|choice| text.starts_with(*choice)).map(String::len).for_each(found);
            }
            Self::Numbers { low, high, width } => {
                let is_member = |digits: &str| {
                    let number = digits.parse::<u64>().ok().filter(|number| (low..=high).contains(&number));
                    number.is_some_and(|number| format!("{number:0width$}") == digits)
                };
                let digits = text.bytes().take_while(u8::is_ascii_digit).count();
                (1..=digits).filter(|&length| is_member(&text[..length])).for_each(found);
            }
        }
    }
}

/// The glob in the braces that `text` starts with, and its length. Other braces are plain text.
fn braces(text: &str) -> Option<(Piece, usize)> {
    let inside = text.strip_prefix('{')?;
    let inside = &inside[..inside.find(['{', '}']).filter(|&end| inside[end..].starts_with('}'))?];
    let numbers = inside.split_once("..").and_then(|(first, last)| {
        let (from, to): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
        let is_padded = |digits: &str| digits.len() > 1 && digits.starts_with('0');
        let width = if is_padded(first) || is_padded(last) { first.len().max(last.len()) } else { 0 };
        Some(Piece::Numbers { low: from.min(to), high: from.max(to), width })
    });
    let choice = || {
        let is_choice = !inside.is_empty() && !inside.contains('*');
        is_choice.then(|| Piece::Choice(inside.split(',').map(String::from).collect()))
    };
    Some((numbers.or_else(choice)?, inside.len() + 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_as_clickhouse_does() {
        for (pattern, matching, others) in [
            ("d/*.csv", "d/a.csv d/.csv", "d/e/a.csv d/a.csvx a.csv"),
            ("d/**/*.csv", "d/a.csv d/e/f/a.csv", "da.csv e/a.csv"),
            ("d/**.csv", "d/a.csv d/e/a.csv", "d/a.tsv"),
            ("?x", "ax éx", "x /x aax"),
            ("{a,b/c}{1,}", "a1 b/c a", "b1 a11"),
            ("f{8..11}", "f8 f11", "f7 f08 f12"),
            ("f{011..008}", "f008 f011", "f8 f012"),
            ("f{0..99999999999}0", "f00 f123450", "f0 f010"),
            ("a{b", "a{b", "ab"),
        ] {
            let glob = Glob::parse(pattern).unwrap();
            assert!(matching.split(' ').all(|path| glob.matches(path)), "{pattern}");
            assert!(!others.split(' ').any(|path| glob.matches(path)), "{pattern}");
        }
    }

    #[test]
    fn knows_where_to_look() {
        let folder = |pattern| {
            let glob = Glob::parse(pattern).unwrap();
            (glob.folder().0.to_owned(), glob.folder().1)
        };
        assert_eq!(folder("a/b/c*.csv"), ("a/b/".into(), Some(1)));
        assert_eq!(folder("*/x/{a,b/c}"), (String::new(), Some(4)));
        assert_eq!(folder("a/**"), ("a/".into(), None));
    }

    #[test]
    fn expansion_is_bounded() {
        assert_eq!(Glob::parse("{b,a}.{x,y}").unwrap().names(4).unwrap(), ["b.x", "b.y", "a.x", "a.y"]);
        assert_eq!(Glob::parse(&"{a,b}".repeat(60)).unwrap().names(u64::MAX), None);
        assert!(!Glob::parse(&"*a".repeat(100)).unwrap().matches(&format!("{}b", "a".repeat(200))));
    }
}
