//! The one declaration of each function, and the search for it by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use hothouse_core::{Error, Nondeterminism, Result, err, suggestion};

use crate::{Call, TypedExpr, aggregate, dates, encodings, hashes, json, scalar, strings, url, window};

/// The lists of scalar functions, one for each group of families.
const FAMILIES: &[&[&[Function]]] = &[
    // Numbers, conversions, logic and containers
    scalar::FAMILIES,
    // Dates, strings, URLs, JSON, hashes and encodings
    dates::FAMILIES,
    strings::FAMILIES,
    json::FAMILIES,
    &[encodings::FUNCTIONS, hashes::FUNCTIONS, url::FUNCTIONS],
];

/// Checks the argument types of a call and lowers it.
pub(crate) type Bind = fn(&Call) -> Result<TypedExpr>;

/// A scalar function.
///
/// By default `bind` sees types without `Nullable` and `LowCardinality` and never a NULL constant. A NULL
/// argument then gives NULL, and the result type is wrapped as ClickHouse would.
pub struct Function {
    pub(crate) info: FunctionInfo,
    pub(crate) min_arguments: usize,
    pub(crate) max_arguments: usize,
    pub(crate) sees_nulls: bool,
    pub(crate) sees_low_cardinality: bool,
    pub(crate) keeps_low_cardinality: bool,
    pub(crate) takes_lambda: bool,
    pub(crate) bind: Bind,
}

impl Function {
    /// The upper bound of a function that takes any number of arguments.
    pub const MANY: usize = usize::MAX;

    /// `arguments` is the minimum and maximum number of arguments, not counting a lambda.
    pub const fn new(
        name: &'static str,
        arguments: (usize, usize),
        description: &'static str,
        bind: Bind,
    ) -> Self {
        let info = FunctionInfo::new(name, FunctionKind::Scalar, description);
        Self {
            info,
            min_arguments: arguments.0,
            max_arguments: arguments.1,
            sees_nulls: false,
            sees_low_cardinality: false,
            keeps_low_cardinality: true,
            takes_lambda: false,
            bind,
        }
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

    /// With [`Nondeterminism::Row`], calls on constants are not folded.
    pub const fn depends_on(mut self, source: Nondeterminism) -> Self {
        self.info.nondeterminism = Some(source);
        self
    }

    /// `bind` gets `Nullable` types, and its kernels handle NULLs themselves.
    pub const fn sees_nulls(mut self) -> Self {
        self.sees_nulls = true;
        self
    }

    /// `bind` gets `LowCardinality` types, and its result type is left as it is.
    pub const fn sees_low_cardinality(mut self) -> Self {
        self.sees_low_cardinality = true;
        self
    }

    /// The result is not `LowCardinality`, whatever the arguments are.
    pub const fn drops_low_cardinality(mut self) -> Self {
        self.keeps_low_cardinality = false;
        self
    }

    /// A lambda may come before the arguments, with a parameter for each of them.
    pub const fn takes_lambda(mut self) -> Self {
        self.takes_lambda = true;
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FunctionKind {
    Scalar,
    Aggregate,
    Window,
}

/// What the binder, `system.functions` and the reference page know of a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FunctionInfo {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub case_insensitive: bool,
    pub description: &'static str,
    pub kind: FunctionKind,
    pub nondeterminism: Option<Nondeterminism>,
}

impl FunctionInfo {
    pub(crate) const fn new(name: &'static str, kind: FunctionKind, description: &'static str) -> Self {
        Self { name, aliases: &[], case_insensitive: false, description, kind, nondeterminism: None }
    }
}

/// For an aggregate with suffixes, gives the function without them.
pub fn find(name: &str) -> Option<FunctionInfo> {
    find_scalar(name)
        .map(|function| function.info)
        .or_else(|| window::find(name))
        .or_else(|| aggregate::find(name))
}

/// Every function, by name.
pub fn all() -> Vec<FunctionInfo> {
    let mut functions: Vec<_> =
        scalars().map(|function| function.info).chain(aggregate::all()).chain(window::all()).collect();
    functions.sort_by_key(|function| function.name);
    functions
}

fn scalars() -> impl Iterator<Item = &'static Function> {
    FAMILIES.iter().copied().flatten().copied().flatten()
}

pub(crate) fn find_scalar(name: &str) -> Option<&'static Function> {
    type Index = HashMap<String, &'static Function>;
    static EXACT: LazyLock<Index> =
        LazyLock::new(|| scalars().map(|function| (function.info.name.into(), function)).collect());
    static ANY_CASE: LazyLock<Index> = LazyLock::new(|| {
        let names = |function: &'static Function| {
            let own = function.info.case_insensitive.then_some(&function.info.name);
            function.info.aliases.iter().chain(own).map(move |name| (name.to_ascii_lowercase(), function))
        };
        scalars().flat_map(names).collect()
    });
    EXACT.get(name).or_else(|| ANY_CASE.get(&name.to_ascii_lowercase())).copied()
}

/// The error for a name that [`find`] does not know.
pub(crate) fn unknown_function(name: &str) -> Error {
    let lacking = include_str!("lacking.txt").lines().filter(|line| !line.starts_with('#'));
    if lacking.flat_map(str::split_whitespace).any(|lacking| lacking.eq_ignore_ascii_case(name)) {
        return Error::unsupported(format_args!("Function {name}"));
    }
    let hint = suggestion(name, all().iter().map(|function| function.name));
    err!(UnknownFunction, "Function with name `{name}` does not exist{hint}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_leads_to_its_own_declaration() {
        for function in scalars() {
            for name in function.info.aliases.iter().chain([&function.info.name]) {
                assert_eq!(find(name), Some(function.info), "{name} is declared twice");
            }
        }
    }
}
