//! The declaration of an aggregate function, and the index of those that are registered.

use std::collections::HashMap;
use std::sync::OnceLock;

use hothouse_core::Result;

use super::{Bound, Signature};
use crate::declaration::{FunctionInfo, FunctionKind};

/// The declaration of an aggregate function. Its `bind` sees no `Nullable` and no `LowCardinality`.
pub struct Aggregate {
    pub info: FunctionInfo,
    pub(super) arguments: (usize, usize),
    pub parameters: (usize, usize),
    pub(super) nulls: Nulls,
    pub(super) bytes: Bytes,
    pub(super) shared_state: Option<(&'static str, usize)>,
    pub(super) version: u8,
    pub(super) picks_argument: bool,
    pub(super) combines_states: bool,
    pub(super) bind: fn(&Signature) -> Result<Bound>,
}

/// Whose bytes the layout of a function's states gives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bytes {
    Own,
    ClickHouse,
    /// ClickHouse's, after a flag if an argument is nullable and the result is not.
    Flagged,
}

/// What a function does about nullable arguments.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nulls {
    /// Skips rows with a NULL, and is NULL if none is left.
    Skip,
    /// Skips them, and its result is never NULL.
    Count,
    /// Takes NULL as a value.
    Respect,
}

impl Aggregate {
    pub const MANY: usize = usize::MAX;

    /// `arguments` is the minimum and maximum number of arguments.
    pub const fn new(
        name: &'static str,
        arguments: (usize, usize),
        description: &'static str,
        bind: fn(&Signature) -> Result<Bound>,
    ) -> Self {
        let info = FunctionInfo::new(name, FunctionKind::Aggregate, description);
        Self {
            info,
            arguments,
            parameters: (0, 0),
            nulls: Nulls::Skip,
            bytes: Bytes::Own,
            shared_state: None,
            version: 0,
            picks_argument: false,
            combines_states: false,
            bind,
        }
    }

    pub const fn parameters(mut self, min: usize, max: usize) -> Self {
        self.parameters = (min, max);
        self
    }

    pub const fn nulls(mut self, nulls: Nulls) -> Self {
        self.nulls = nulls;
        self
    }

    pub const fn bytes(mut self, bytes: Bytes) -> Self {
        self.bytes = bytes;
        self
    }

    /// Its states are those of the function `name`, and depend only on its first `parameters`.
    pub const fn shares_state(mut self, name: &'static str, parameters: usize) -> Self {
        self.shared_state = Some((name, parameters));
        self
    }

    /// The version that ClickHouse shows in the type of its states.
    pub const fn version(mut self, version: u8) -> Self {
        self.version = version;
        self
    }

    /// The result is a value of the first argument, and so keeps its `SimpleAggregateFunction`.
    pub const fn picks_argument(mut self) -> Self {
        self.picks_argument = true;
        self
    }

    /// Its argument is a state, and its own state is of the same type.
    pub const fn combines_states(mut self) -> Self {
        self.combines_states = true;
        self
    }

    /// Other names, each accepted in any case.
    pub const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.info.aliases = aliases;
        self
    }

    pub const fn case_insensitive(mut self) -> Self {
        self.info.case_insensitive = true;
        self
    }
}

static AGGREGATES: OnceLock<Aggregates> = OnceLock::new();

struct Aggregates {
    all: Vec<&'static Aggregate>,
    by_lower_case: HashMap<String, &'static Aggregate>,
}

pub(crate) fn register(all: Vec<&'static Aggregate>) {
    let lower_case_names = |function: &'static Aggregate| {
        let names = function.info.aliases.iter().chain([&function.info.name]);
        names.map(move |name| (name.to_ascii_lowercase(), function))
    };
    let by_lower_case = all.iter().copied().flat_map(lower_case_names).collect();
    AGGREGATES.get_or_init(|| Aggregates { all, by_lower_case });
}

pub(crate) fn all() -> impl Iterator<Item = FunctionInfo> {
    AGGREGATES.get().into_iter().flat_map(|aggregates| &aggregates.all).map(|function| function.info)
}

/// `name` has no suffixes.
pub(super) fn declaration(name: &str) -> Option<&'static Aggregate> {
    let function = *AGGREGATES.get()?.by_lower_case.get(&name.to_ascii_lowercase())?;
    let info = &function.info;
    let is_exact = info.name == name || info.aliases.contains(&name);
    (is_exact || info.case_insensitive || !info.name.eq_ignore_ascii_case(name)).then_some(function)
}
