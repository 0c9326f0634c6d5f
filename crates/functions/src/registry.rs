//! The registered functions, and the search for one by name.

use std::collections::HashMap;
use std::sync::OnceLock;

use hothouse_core::{Error, err, suggestion};

use crate::aggregate::{self, Aggregate};
use crate::declaration::{Function, FunctionInfo};
use crate::window::{self, Window};

static SCALARS: OnceLock<Scalars> = OnceLock::new();

/// The functions that one crate declares, with a list for each of its modules.
pub struct Family {
    pub scalars: &'static [&'static [Function]],
    pub aggregates: &'static [&'static [Aggregate]],
    pub windows: &'static [Window],
}

impl Family {
    pub const fn of_scalars(scalars: &'static [&'static [Function]]) -> Self {
        Self { scalars, aggregates: &[], windows: &[] }
    }
}

/// Makes the functions of `families` known to the whole process. Only the first call has an effect, and
/// later ones wait for it to finish.
pub fn register(families: &[Family]) {
    SCALARS.get_or_init(|| {
        aggregate::register(
            families.iter().flat_map(|family| family.aggregates).copied().flatten().collect(),
        );
        aggregate::TYPE_BINDER.install();
        window::register(families.iter().flat_map(|family| family.windows).collect());
        Scalars::new(families.iter().flat_map(|family| family.scalars).copied().flatten().collect())
    });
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
    let scalars = SCALARS.get().into_iter().flat_map(|scalars| &scalars.all);
    let mut functions: Vec<_> =
        scalars.map(|function| function.info).chain(aggregate::all()).chain(window::all()).collect();
    functions.sort_by_key(|function| function.name);
    functions
}

pub(crate) fn find_scalar(name: &str) -> Option<&'static Function> {
    let scalars = SCALARS.get()?;
    scalars.by_name.get(name).or_else(|| scalars.by_lower_case.get(&name.to_ascii_lowercase())).copied()
}

/// The error for a name that [`find`] does not know.
pub(crate) fn unknown_function(name: &str) -> Error {
    if SCALARS.get().is_none() {
        return err!(LogicalError, "Cannot call function {name}: no functions have been registered");
    }
    let lacking = include_str!("lacking.txt").lines().filter(|line| !line.starts_with('#'));
    if lacking.flat_map(str::split_whitespace).any(|lacking| lacking.eq_ignore_ascii_case(name)) {
        return Error::unsupported(format_args!("Function {name}"));
    }
    let hint = suggestion(name, all().iter().map(|function| function.name));
    err!(UnknownFunction, "Function with name `{name}` does not exist{hint}")
}

struct Scalars {
    all: Vec<&'static Function>,
    by_name: HashMap<&'static str, &'static Function>,
    /// Aliases, and the names that are case-insensitive.
    by_lower_case: HashMap<String, &'static Function>,
}

impl Scalars {
    fn new(all: Vec<&'static Function>) -> Self {
        let lower_case_names = |function: &'static Function| {
            let own = function.info.case_insensitive.then_some(&function.info.name);
            function.info.aliases.iter().chain(own).map(move |name| (name.to_ascii_lowercase(), function))
        };
        Self {
            by_name: all.iter().map(|&function| (function.info.name, function)).collect(),
            by_lower_case: all.iter().copied().flat_map(lower_case_names).collect(),
            all,
        }
    }
}

#[cfg(test)]
mod tests {
    use hothouse_core::ErrorCode;

    use super::*;

    /// No test of this crate registers a family.
    #[test]
    fn nothing_is_found_before_functions_are_registered() {
        assert_eq!(["plus", "sumIf", "rank"].map(find), [None; 3]);
        assert!(all().is_empty());
        assert_eq!(unknown_function("plus").code(), ErrorCode::LogicalError);
    }
}
