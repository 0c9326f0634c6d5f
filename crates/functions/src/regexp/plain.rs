//! Matches the patterns that are a row of literals, runs of a class and optional parts, as those for URLs and logs mostly
//! are. It scans a run in one loop, where the general engines take a step for each byte.
//!
//! It gives up on text beyond ASCII, and where it would backtrack much.

use std::ops::Range;

use regex_automata::util::primitives::NonMaxUsize;
use regex_syntax::hir::{Class, Hir, HirKind, Look, Repetition};

const MAX_STEPS: usize = 32;

type Slots = [Option<NonMaxUsize>];

pub(super) struct Plain(Vec<Step>);

enum Step {
    Literal(Box<[u8]>),
    /// As many bytes as possible, and then fewer.
    Run {
        members: Box<[bool; 256]>,
        takes_all: bool,
        min: usize,
        max: usize,
    },
    /// The steps up to `next` are tried, and then left out.
    Optional {
        next: usize,
    },
    Save(usize),
    Start,
    End,
}

pub(super) struct GaveUp;

struct Search<'a> {
    steps: &'a [Step],
    text: &'a [u8],
    slots: &'a mut Slots,
    budget: usize,
}

impl Plain {
    /// `None` also for a pattern that the general engines find faster by its literals.
    pub fn of(tree: &Hir) -> Option<Self> {
        let mut plain = Self(Vec::new());
        plain.add(tree)?;
        match plain.0.iter().filter(|step| !matches!(step, Step::Save(_))).collect::<Vec<_>>()[..] {
            [Step::Start, ..] | [Step::Run { min: 1, .. }] => Some(plain),
            _ => None,
        }
    }

    fn add(&mut self, tree: &Hir) -> Option<()> {
        let step = match tree.kind() {
            _ if self.0.len() > MAX_STEPS => return None,
            HirKind::Concat(parts) => return parts.iter().try_for_each(|part| self.add(part)),
            HirKind::Literal(literal) => Step::Literal(literal.0.clone()),
            HirKind::Look(Look::Start) => Step::Start,
            HirKind::Look(Look::End) => Step::End,
            HirKind::Class(class) => Self::run(class, 1, Some(1)),
            HirKind::Capture(group) => {
                self.0.push(Step::Save(2 * group.index as usize));
                self.add(&group.sub)?;
                Step::Save(2 * group.index as usize + 1)
            }
            HirKind::Repetition(Repetition { min, max, greedy: true, sub }) => match (sub.kind(), min, max) {
                (HirKind::Class(class), ..) => Self::run(class, *min, *max),
                (_, 0, Some(1)) => {
                    let position = self.0.len();
                    self.0.push(Step::End);
                    self.add(sub)?;
                    self.0[position] = Step::Optional { next: self.0.len() };
                    return Some(());
                }
                _ => return None,
            },
            _ => return None,
        };
        self.0.push(step);
        Some(())
    }

    fn run(class: &Class, min: u32, max: Option<u32>) -> Step {
        let mut members = Box::new([false; 256]);
        let mut add =
            |first: usize, last: usize| (first..=last.min(127)).for_each(|byte| members[byte] = true);
        match class {
            Class::Unicode(class) => {
                class.iter().for_each(|range| add(range.start() as usize, range.end() as usize))
            }
            Class::Bytes(class) => {
                class.iter().for_each(|range| add(range.start().into(), range.end().into()))
            }
        }
        let takes_all = !members[..128].contains(&false);
        Step::Run { members, takes_all, min: min as usize, max: max.map_or(usize::MAX, |max| max as usize) }
    }

    /// `slots` gets the ends of the groups, if it has room for them.
    #[inline]
    pub fn find(&self, text: &[u8], from: usize, slots: &mut Slots) -> Result<Option<Range<usize>>, GaveUp> {
        let start = match self.0.iter().find(|step| !matches!(step, Step::Save(_))) {
            Some(Step::Run { members, .. }) => {
                match text[from..].iter().position(|byte| members[usize::from(*byte)] | !byte.is_ascii()) {
                    Some(skipped) => from + skipped,
                    None => return Ok(None),
                }
            }
            _ => from,
        };
        slots.fill(None);
        let end = Search { steps: &self.0, text, slots, budget: 64 + text.len() }.go(0, start)?;
        slots.iter_mut().zip([start, end.unwrap_or(0)]).for_each(|(slot, at)| *slot = NonMaxUsize::new(at));
        Ok(end.map(|end| start..end))
    }
}

impl Search<'_> {
    /// Where the match of the steps from `first` on ends.
    fn go(&mut self, first: usize, mut at: usize) -> Result<Option<usize>, GaveUp> {
        self.budget = self.budget.checked_sub(1).ok_or(GaveUp)?;
        for (position, step) in self.steps.iter().enumerate().skip(first) {
            let rest = &self.text[at..];
            match step {
                Step::Literal(bytes)
                    if rest.len() >= bytes.len() && bytes.iter().zip(rest).all(|(a, b)| a == b) =>
                {
                    at += bytes.len()
                }
                Step::Start if at == 0 => {}
                Step::End if rest.is_empty() => {}
                Step::Literal(_) | Step::Start | Step::End => return Ok(None),
                Step::Save(slot) if *slot >= self.slots.len() => {}
                Step::Save(slot) => {
                    let before = std::mem::replace(&mut self.slots[*slot], NonMaxUsize::new(at));
                    let end = self.go(position + 1, at)?;
                    self.slots[*slot] = if end.is_some() { self.slots[*slot] } else { before };
                    return Ok(end);
                }
                Step::Optional { next } => {
                    return self
                        .go(position + 1, at)?
                        .map_or_else(|| self.go(*next, at), |end| Ok(Some(end)));
                }
                Step::Run { members, takes_all, min, max } => {
                    let rest = &rest[..rest.len().min(*max)];
                    let longest = match *takes_all && rest.is_ascii() {
                        true => rest.len(),
                        false => {
                            rest.iter().position(|byte| !members[usize::from(*byte)]).unwrap_or(rest.len())
                        }
                    };
                    if rest.get(longest).is_some_and(|byte| !byte.is_ascii()) {
                        return Err(GaveUp);
                    }
                    self.budget = self.budget.saturating_sub(longest / 8);
                    for length in (*min..=longest).rev() {
                        if let Some(end) = self.go(position + 1, at + length)? {
                            return Ok(Some(end));
                        }
                    }
                    return Ok(None);
                }
            }
        }
        Ok(Some(at))
    }
}
