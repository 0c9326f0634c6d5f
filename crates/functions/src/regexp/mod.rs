//! Regular expressions in RE2's syntax, whose searches stay within a query's memory and time.
//!
//! At worst a search takes a step for each byte of the text and each part of the pattern, and the engines
//! cannot be interrupted. So short searches look for a cancellation between them, and long ones are stepped by us.

mod plain;
mod stepper;
mod syntax;

use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use arrow::array::BooleanArray;
use hothouse_core::{Result, Settings, bail, err, memory};
use plain::Plain;
use regex_automata::meta::{Builder, Regex};
use regex_automata::util::captures::Captures;
use regex_automata::util::primitives::NonMaxUsize;
use regex_automata::{Anchored, Input, PatternID};
use regex_syntax::hir::{Dot, Hir, HirKind, Look, Repetition};
use stepper::Stepper;

use crate::columns::{bits, count_steps, reserve_result};

/// About a second at worst.
const LONG_SEARCH: u64 = 1 << 27;
/// About what one part of a pattern takes, parsed or compiled.
const PARSED_BYTES: u64 = 256;

/// A copy has scratch space of its own, so each batch should search with one.
pub struct Regexp {
    regex: Regex,
    plain: Option<Arc<Plain>>,
    head: Option<Head>,
    tree: Arc<Hir>,
    /// The maximum number of steps for one byte of text.
    weight: u64,
    max_group_steps: u64,
    stepper: Mutex<Option<Box<Stepper>>>,
}

/// A pattern without the `.*` or `.*$` at its end, through which a search for groups would step byte by byte.
#[derive(Clone)]
struct Head {
    regex: Regex,
    /// Whether the dot stands for a character, and so stops at invalid UTF-8.
    is_unicode: bool,
}

impl Head {
    fn of(tree: &Hir, builder: &Builder) -> Option<Self> {
        let HirKind::Concat(parts) = tree.kind() else { return None };
        let (last, head) = parts.strip_suffix(&[Hir::look(Look::End)]).unwrap_or(parts).split_last()?;
        let HirKind::Repetition(Repetition { min: 0, max: None, greedy: true, sub }) = last.kind() else {
            return None;
        };
        let is_unicode = **sub == Hir::dot(Dot::AnyChar);
        let pays =
            (is_unicode || **sub == Hir::dot(Dot::AnyByte)) && tree.properties().explicit_captures_len() > 0;
        Some(Self {
            regex: pays.then(|| builder.build_from_hir(&Hir::concat(head.to_vec())).ok())??,
            is_unicode,
        })
    }

    /// Gives the groups of the whole pattern, unless it returns false.
    fn search(&self, input: &Input, groups: &mut Captures) -> bool {
        self.regex.search_captures(input, groups);
        let Some(found) = groups.get_match() else { return true };
        groups.slots_mut()[1] = NonMaxUsize::new(input.end());
        !self.is_unicode || str::from_utf8(&input.haystack()[found.end()..]).is_ok()
    }
}

impl Clone for Regexp {
    fn clone(&self) -> Self {
        Self {
            regex: self.regex.clone(),
            plain: self.plain.clone(),
            head: self.head.clone(),
            tree: self.tree.clone(),
            stepper: Mutex::default(),
            ..*self
        }
    }
}

impl Regexp {
    pub fn new(pattern: &[u8], settings: &Settings) -> Result<Self> {
        let refuse = |reason: String| {
            let shown = String::from_utf8_lossy(&pattern[..pattern.len().min(200)]);
            err!(CannotCompileRegexp, "Cannot compile the regular expression {shown}: {reason}")
        };
        let limit = |setting: u64| if setting == 0 { u64::MAX } else { setting };
        if pattern.len() as u64 > limit(settings.max_regexp_length) {
            return Err(refuse(format!(
                "it is longer than max_regexp_length ({})",
                settings.max_regexp_length
            )));
        }
        memory::reserve(pattern.len() as u64 * PARSED_BYTES)?;
        let tree = syntax::parse(pattern).map_err(refuse)?;
        let (weight, largest) = (weight(&tree), limit(settings.max_regexp_program_size));
        // The program is built forwards and backwards, and copied.
        memory::reserve(weight.saturating_mul(PARSED_BYTES).min(largest).saturating_mul(3))?;
        let config = Regex::config().utf8_empty(false).nfa_size_limit(Some(largest.min(1 << 30) as usize));
        let mut builder = Regex::builder();
        let regex = builder.configure(config).build_from_hir(&tree).map_err(|error| {
            refuse(match error.size_limit() {
                Some(size) => format!("its program is larger than max_regexp_program_size allows ({size})"),
                None => error.to_string(),
            })
        })?;
        let max_group_steps = limit(settings.max_regexp_group_steps);
        let head = Head::of(&tree, &builder);
        let regexp = Self {
            regex,
            plain: Plain::of(&tree).map(Arc::new),
            head,
            tree: Arc::new(tree),
            weight,
            max_group_steps,
            stepper: Mutex::default(),
        };
        regexp.check_scratch_space().map(|()| regexp)
    }

    /// The slowest engine keeps the ends of every group for every state, twice.
    fn check_scratch_space(&self) -> Result<()> {
        const STATE_BYTES: usize = 24;
        reserve_result((self.bytes() / STATE_BYTES * self.groups()) as u128, 4 * size_of::<usize>())
    }

    pub fn bytes(&self) -> usize {
        self.regex.memory_usage()
    }

    /// The whole match counts as one.
    pub fn groups(&self) -> usize {
        self.regex.captures_len()
    }

    #[inline]
    pub fn is_match(&self, text: &[u8]) -> Result<bool> {
        if is_short(text.len(), self.weight)? {
            return Ok(self.regex.is_match(text));
        }
        self.stepped(|stepper| stepper.is_match(text))
    }

    pub fn matching_rows<'a>(&self, rows: usize, text: impl Fn(usize) -> &'a [u8]) -> Result<BooleanArray> {
        let (regexp, mut failure) = (self.clone(), None);
        let matching = bits(rows, |row| {
            failure.is_none() && regexp.is_match(text(row)).map_err(|error| failure = Some(error)) == Ok(true)
        });
        failure.map_or(Ok(matching), Err)
    }

    /// The first match that starts at `start` or later.
    #[inline]
    pub fn find(&self, text: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        if is_short(text.len() - start, self.weight)? {
            if let Some(Ok(found)) = self.plain.as_ref().map(|plain| plain.find(text, start, &mut [])) {
                return Ok(found);
            }
            return Ok(self.regex.search(&Input::new(text).range(start..)).map(|found| found.range()));
        }
        self.stepped(|stepper| stepper.find(text, start))
    }

    fn find_groups(&self, text: &[u8], start: usize, groups: &mut Captures) -> Result<Option<Range<usize>>> {
        let weight = self.weight * self.groups().div_ceil(8) as u64;
        let mut input = Input::new(text).range(start..);
        let too_many_steps = |bytes: usize| weight.saturating_mul(bytes as u64) > self.max_group_steps;
        if !is_short(text.len() - start, weight)? || too_many_steps(text.len() - start) {
            let Some(whole) = self.find(text, start)? else { return Ok(None) };
            if too_many_steps(whole.len()) {
                bail!(
                    TooSlow,
                    "Finding the groups of a match of {} bytes may need more than max_regexp_group_steps ({})",
                    whole.len(),
                    self.max_group_steps
                );
            }
            input = input.range(whole).anchored(Anchored::Yes);
        } else if let Some(Ok(found)) =
            self.plain.as_ref().map(|plain| plain.find(text, start, groups.slots_mut()))
        {
            groups.set_pattern(found.is_some().then_some(PatternID::ZERO));
            return Ok(found);
        } else if self.head.as_ref().is_some_and(|head| head.search(&input, groups)) {
            return Ok(groups.get_match().map(|found| found.range()));
        }
        self.regex.search_captures(&input, groups);
        Ok(groups.get_match().map(|found| found.range()))
    }

    #[cold]
    fn stepped<T>(&self, search: impl FnOnce(&mut Stepper) -> Result<T>) -> Result<T> {
        let mut slot = self.stepper.lock().unwrap_or_else(PoisonError::into_inner);
        let stepper = match slot.take() {
            Some(stepper) => stepper,
            None => {
                memory::reserve(4 * self.bytes() as u64)?;
                Box::new(Stepper::new(&self.tree, self.weight)?)
            }
        };
        search(slot.insert(stepper))
    }
}

#[inline]
fn is_short(length: usize, weight: u64) -> Result<bool> {
    let steps = weight.saturating_mul(length as u64 + 1);
    count_steps(steps).map(|()| steps <= LONG_SEARCH)
}

/// How many parts of a pattern can be at work on one byte. The parser bounds the depth.
fn weight(tree: &Hir) -> u64 {
    let parts = tree.kind().subs().iter().map(weight).fold(1, u64::saturating_add);
    match tree.kind() {
        HirKind::Literal(literal) => literal.0.len() as u64,
        HirKind::Repetition(times) => parts.saturating_mul(times.max.unwrap_or(times.min).max(1).into()),
        _ => parts,
    }
}

/// Searches the rows of one batch, and finds groups only if they are wanted.
pub struct Matcher {
    regexp: Regexp,
    groups: Option<Captures>,
    whole: Range<usize>,
}

impl Matcher {
    pub fn new(regexp: &Regexp, wants_groups: bool) -> Result<Self> {
        regexp.check_scratch_space()?;
        let groups = wants_groups.then(|| regexp.regex.create_captures());
        Ok(Self { regexp: regexp.clone(), groups, whole: 0..0 })
    }

    /// `None` also if `start` is past the end.
    #[inline]
    pub fn find(&mut self, text: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        let found = match &mut self.groups {
            _ if start > text.len() => None,
            Some(groups) => self.regexp.find_groups(text, start, groups)?,
            None => self.regexp.find(text, start)?,
        };
        Ok(found.inspect(|found| self.whole = found.clone()))
    }

    /// Passes over an empty match that touches the one before it.
    pub fn each_match(&mut self, text: &[u8], mut visit: impl FnMut(&Self) -> Result<()>) -> Result<()> {
        let (mut start, mut last_end) = (0, None);
        while let Some(found) = self.find(text, start)? {
            if last_end != Some(found.end) {
                visit(self)?;
            }
            (start, last_end) = (found.end + usize::from(found.is_empty()), Some(found.end));
        }
        Ok(())
    }

    /// A group of the latest match in `text`; empty if it took no part.
    #[inline]
    pub fn group<'a>(&self, text: &'a [u8], group: usize) -> &'a [u8] {
        match &self.groups {
            Some(groups) => groups.get_group(group).map_or(&[], |span| &text[span]),
            None => &text[self.whole.clone()],
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(1500))]

        #[test]
        fn a_stepped_search_finds_what_a_short_one_does(
            pattern in r"(\(\?m\))?\^?(([ab.é]|\(a\|b*\)|\[\^a\]|\(ab?\))(\*|\+\?|\?|\{2\})?|\^|\$|\\b|\|){0,6}(\.\*\$?)?",
            text in "[abé \n]{0,12}|[ab ]{0,12}",
            cut in 0..2usize,
        ) {
            let short = Regexp::new(pattern.as_bytes(), &Settings::default()).unwrap();
            let long = Regexp { weight: LONG_SEARCH + 1, max_group_steps: u64::MAX, ..short.clone() };
            // It may end inside a character.
            let text = &text.as_bytes()[..text.len().saturating_sub(cut)];
            prop_assert_eq!(long.is_match(text).unwrap(), short.is_match(text).unwrap());
            for start in 0..=text.len() {
                let [by_steps, at_once] = [&long, &short].map(|regexp| {
                    let mut groups = regexp.regex.create_captures();
                    let whole = regexp.find_groups(text, start, &mut groups).unwrap();
                    whole.map(|whole| (whole, groups.iter().collect::<Vec<_>>()))
                });
                prop_assert_eq!(by_steps, at_once);
            }
        }
    }
}
