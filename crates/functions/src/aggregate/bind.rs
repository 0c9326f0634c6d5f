//! Splits a name into a function and its suffixes, and stacks the rules for each on the function.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use hothouse_core::{DataType, Result, Value, bail, err};
use itertools::Itertools;

use super::declaration::declaration;
use super::{Aggregate, Bound, Nulls, Signature, combinators, fold, keyed, value_counts};
use crate::context::FunctionContext;
use crate::declaration::FunctionInfo;
use crate::typed::TypedExpr;

const MAX_SUFFIXES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Suffix {
    If,
    Distinct,
    Array,
    Map,
    ForEach,
    OrNull,
    OrDefault,
    Unsupported,
}

/// The suffixes that an aggregate function's name can take.
pub fn combinator_names() -> impl Iterator<Item = &'static str> {
    SUFFIXES.iter().filter(|(_, suffix)| !matches!(suffix, Suffix::Unsupported)).map(|(name, _)| *name)
}

const SUFFIXES: [(&str, Suffix); 13] = [
    ("If", Suffix::If),
    ("Distinct", Suffix::Distinct),
    ("Array", Suffix::Array),
    ("Map", Suffix::Map),
    ("OrNull", Suffix::OrNull),
    ("OrDefault", Suffix::OrDefault),
    ("SimpleState", Suffix::Unsupported),
    ("State", Suffix::Unsupported),
    ("Merge", Suffix::Unsupported),
    ("ForEach", Suffix::ForEach),
    ("Resample", Suffix::Unsupported),
    ("ArgMin", Suffix::Unsupported),
    ("ArgMax", Suffix::Unsupported),
];

/// A call that is ready to run over groups or over a window.
pub struct BoundCall {
    /// Equal for two calls only if they compute the same from the same arguments.
    pub name: String,
    pub bound: Bound,
    /// At least one, so that rows can be counted.
    pub arguments: Vec<Expr>,
    pub is_plain_count: bool,
}

/// The function that `name` stands for, once its suffixes are taken off.
pub(crate) fn find(name: &str) -> Option<FunctionInfo> {
    split(name).map(|(function, _)| function.info)
}

/// The suffixes are listed outermost first.
fn split(mut name: &str) -> Option<(&'static Aggregate, Vec<Suffix>)> {
    let mut suffixes = Vec::new();
    while suffixes.len() <= MAX_SUFFIXES {
        if let Some(function) = declaration(name) {
            return Some((function, suffixes));
        }
        let (rest, suffix) =
            SUFFIXES.iter().find_map(|(text, suffix)| Some((name.strip_suffix(text)?, suffix)))?;
        name = rest;
        suffixes.push(*suffix);
    }
    None
}

/// Binds an aggregate to its states, for a caller that runs them itself.
pub fn bind(
    name: &str,
    parameters: &[Value],
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<BoundCall> {
    let (function, mut suffixes) =
        split(name).ok_or_else(|| err!(UnknownAggregateFunction, "Unknown aggregate function {name}"))?;
    if suffixes.windows(2).any(|pair| pair == [Suffix::If, Suffix::If]) {
        bail!(IllegalAggregation, "Aggregate function {name} has the suffix If twice");
    }
    if context.settings.aggregate_functions_null_for_empty && function.nulls != Nulls::Count {
        suffixes.push(Suffix::OrNull);
    }
    // ClickHouse reads `sumIfDistinct` as `sumDistinctIf`, and `sumIfOrNull` as `sumOrNullIf`.
    if suffixes.starts_with(&[Suffix::Distinct, Suffix::If])
        || (suffixes.starts_with(&[Suffix::OrNull, Suffix::If]) && function.nulls == Nulls::Skip)
    {
        suffixes.swap(0, 1);
    }
    let types: Vec<_> = arguments.iter().map(|each| each.data_type.without_low_cardinality()).collect();
    let constants: Vec<_> = arguments.iter().map(TypedExpr::value).collect();
    let signature = Signature { name, parameters, types, constants: &constants, context };
    let bound = bind_nullable(function, &suffixes, &signature)?;
    let is_plain_count = function.info.name == "count"
        && suffixes.is_empty()
        && !signature.types.iter().any(DataType::is_nullable);
    let name = match is_plain_count {
        true => "count".into(),
        false => format!("{name}({})[{}]", parameters.iter().join(", "), signature.types.iter().join(", ")),
    };
    let mut arguments: Vec<_> = arguments.into_iter().map(|argument| argument.expr).collect();
    if arguments.is_empty() || is_plain_count {
        arguments = vec![lit(ScalarValue::Null)];
    }
    Ok(BoundCall { name, bound, arguments, is_plain_count })
}

/// Takes `Nullable` off the arguments, so that the function and its other suffixes never see a NULL.
fn bind_nullable(function: &Aggregate, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
    let types = &signature.types;
    let is_conditional = suffixes.first() == Some(&Suffix::If);
    if is_conditional || function.nulls == Nulls::Respect || !types.iter().any(DataType::is_nullable) {
        return bind_suffix(function, suffixes, signature);
    }
    if types.iter().any(DataType::is_null) && suffixes.first() != Some(&Suffix::Array) {
        return Ok(match function.nulls {
            Nulls::Count => combinators::skip_nulls(fold::count()),
            _ => combinators::or_default(combinators::skip_nulls(fold::count()), DataType::null()),
        });
    }
    let plain = signature.with_types(types.iter().map(DataType::without_nullable).collect());
    let mut bound = bind_suffix(function, suffixes, &plain)?;
    if function.nulls == Nulls::Skip && bound.result.can_be_inside_nullable() {
        bound = or_null(bound);
    }
    Ok(combinators::skip_nulls(bound))
}

fn or_null(inner: Bound) -> Bound {
    let result = inner.result.nullable();
    combinators::or_default(inner, result)
}

fn bind_suffix(function: &Aggregate, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
    let Some((suffix, rest)) = suffixes.split_first() else {
        check_counts(function, signature)?;
        return (function.bind)(signature);
    };
    let (name, types) = (signature.name, &signature.types);
    let inner = |types: Vec<DataType>| bind_nullable(function, rest, &signature.with_types(types));
    match (suffix, types.split_last()) {
        (Suffix::Unsupported, _) => {
            bail!(NotImplemented, "The suffix of aggregate function {name} is not supported")
        }
        (Suffix::OrNull, _) => inner(types.clone()).map(or_null),
        (Suffix::OrDefault, _) => {
            inner(types.clone()).map(|bound| combinators::or_default(bound.clone(), bound.result))
        }
        (Suffix::Array, None) => {
            bail!(TooFewArgumentsForFunction, "Aggregate function {name} needs an array")
        }
        (_, None) => bail!(NumberOfArgumentsDoesntMatch, "Aggregate function {name} needs an argument"),
        (Suffix::If, Some((_, others))) => {
            signature.expect_condition(others.len())?;
            inner(others.to_vec()).map(combinators::only_if)
        }
        (Suffix::Distinct, _) => value_counts::distinct(inner(types.clone())?, types),
        (Suffix::Array | Suffix::ForEach, _) => {
            let element = |(index, found): (usize, &DataType)| match found {
                DataType::Array(element) => Ok((**element).clone()),
                _ => Err(signature.illegal_type(index, "an array")),
            };
            let inner = inner(types.iter().enumerate().map(element).try_collect()?)?;
            if *suffix == Suffix::Array {
                Ok(combinators::over_elements(inner))
            } else {
                keyed::by_position(inner)
            }
        }
        (Suffix::Map, _) => keyed::by_map_key(signature, |value| inner(vec![value.clone()])),
    }
}

fn check_counts(function: &Aggregate, signature: &Signature) -> Result<()> {
    let name = signature.name;
    if function.parameters.1 == 0 && !signature.parameters.is_empty() {
        bail!(AggregateFunctionDoesntAllowParameters, "Aggregate function {name} cannot have parameters");
    }
    let counts = [
        ("arguments", function.arguments, signature.types.len()),
        ("parameters", function.parameters, signature.parameters.len()),
    ];
    for (things, (min, max), passed) in counts {
        let expected = match passed {
            _ if passed < min => format!("at least {min}"),
            _ if passed > max => format!("at most {max}"),
            _ => continue,
        };
        bail!(
            NumberOfArgumentsDoesntMatch,
            "Aggregate function {name} takes {expected} {things}, not {passed}"
        );
    }
    Ok(())
}
