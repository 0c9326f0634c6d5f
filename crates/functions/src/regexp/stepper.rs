//! Searches with a lazy automaton, byte by byte, so that a cancellation is seen in the middle of a text.

use std::fmt::Display;
use std::ops::Range;

use hothouse_core::{Error, Result, err};
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::start;
use regex_automata::{Anchored, MatchKind};
use regex_syntax::hir::Hir;

use crate::columns::count_steps;

/// One automaton finds where a match ends, and the other goes back from there to its start.
pub struct Stepper {
    forward: Automaton,
    backward: Automaton,
}

impl Stepper {
    pub fn new(tree: &Hir, weight: u64) -> Result<Self> {
        Ok(Self {
            forward: Automaton::new(tree, weight, false)?,
            backward: Automaton::new(tree, weight, true)?,
        })
    }

    pub fn is_match(&mut self, text: &[u8]) -> Result<bool> {
        Ok(self.forward.match_length(None, text.iter(), None, true)?.is_some())
    }

    pub fn find(&mut self, text: &[u8], start: usize) -> Result<Option<Range<usize>>> {
        let (before, rest) = (text[..start].last(), &text[start..]);
        let Some(length) = self.forward.match_length(before, rest.iter(), None, false)? else {
            return Ok(None);
        };
        let back =
            self.backward.match_length(rest.get(length), rest[..length].iter().rev(), before, false)?;
        Ok(back.map(|back| start + length - back..start + length))
    }
}

struct Automaton {
    dfa: DFA,
    cache: Cache,
    anchored: Anchored,
    weight: u64,
}

impl Automaton {
    fn new(tree: &Hir, weight: u64, is_backward: bool) -> Result<Self> {
        let (kind, anchored) = if is_backward {
            (MatchKind::All, Anchored::Yes)
        } else {
            (MatchKind::LeftmostFirst, Anchored::No)
        };
        let config =
            thompson::Config::new().utf8(false).reverse(is_backward).which_captures(WhichCaptures::None);
        let nfa = thompson::Compiler::new().configure(config).build_from_hir(tree).map_err(failed)?;
        let config = DFA::config().match_kind(kind).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa).map_err(failed)?;
        Ok(Self { cache: dfa.create_cache(), dfa, anchored, weight })
    }

    /// How many of `bytes` lie before the far end of the match. `behind` and `beyond` are their neighbours.
    fn match_length<'a>(
        &mut self,
        behind: Option<&u8>,
        bytes: impl ExactSizeIterator<Item = &'a u8>,
        beyond: Option<&u8>,
        any_will_do: bool,
    ) -> Result<Option<usize>> {
        const STRIDE: usize = 64;
        let Self { dfa, cache, anchored, weight } = self;
        let start = start::Config::new().look_behind(behind.copied()).anchored(*anchored);
        let (mut state, mut found, all) =
            (dfa.start_state(cache, &start).map_err(failed)?, None, bytes.len());
        for (passed, &byte) in bytes.enumerate() {
            if passed % STRIDE == 0 {
                count_steps(weight.saturating_mul(STRIDE as u64))?;
            }
            // A state tells of a match one byte late.
            state = dfa.next_state(cache, state, byte).map_err(failed)?;
            if state.is_match() {
                found = Some(passed);
            }
            if state.is_dead() || (any_will_do && found.is_some()) {
                return Ok(found);
            }
        }
        let last = match beyond {
            Some(&byte) => dfa.next_state(cache, state, byte),
            None => dfa.next_eoi_state(cache, state),
        };
        Ok(if last.map_err(failed)?.is_match() { Some(all) } else { found })
    }
}

fn failed(error: impl Display) -> Error {
    err!(CannotCompileRegexp, "Cannot search with a regular expression: {error}")
}
