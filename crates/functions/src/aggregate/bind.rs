//! Stacks the rules for NULL and for each suffix on a function.

use std::cmp::Ordering;

use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, lit};
use hothouse_core::{AggregateCall, DataType, Result, Value, bail};
use itertools::Itertools;

use super::at_extreme::at_extreme;
use super::declaration::Bytes;
use super::keyed::Intervals;
use super::name::{Suffix, canonical, parse};
use super::representation::Representation;
use super::{Aggregate, Bound, Layout, Nulls, Signature, combinators, fold, keyed, value_counts};
use crate::context::FunctionContext;
use crate::narrowing::bind_or_narrow;
use crate::typed::TypedExpr;

/// The functions whose result can be their own argument again.
const SIMPLE_FUNCTIONS: &str = "any any_respect_nulls anyLast anyLast_respect_nulls min max sum sumWithOverflow \
    groupBitAnd groupBitOr groupBitXor sumMap minMap maxMap groupArrayArray groupArrayLastArray groupUniqArrayArray \
    groupUniqArrayArrayMap";

/// A call that is ready to run over groups or over a window.
pub struct BoundCall {
    /// Equal for two calls only if they compute the same from the same arguments.
    pub name: String,
    pub bound: Bound,
    /// At least one, so that rows can be counted.
    pub arguments: Vec<Expr>,
    pub is_plain_count: bool,
}

/// Binds an aggregate to its states, for a caller that runs them itself.
pub fn bind(
    name: &str,
    parameters: &[Value],
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<BoundCall> {
    let bind = |arguments| bind_exactly(name, parameters, arguments, context);
    bind_or_narrow(name, arguments, context, bind, |call| &call.bound.result)
}

fn bind_exactly(
    name: &str,
    parameters: &[Value],
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<BoundCall> {
    let (function, mut suffixes) = parse(name)?;
    if context.settings.aggregate_functions_null_for_empty
        && function.nulls != Nulls::Count
 // They give a value for each level, also for no rows.
 && !name.starts_with("quantiles")
        && !suffixes.iter().any(|suffix| suffix.is_about_states() || *suffix == Suffix::SimpleState)
    {
        suffixes.push(Suffix::OrNull);
    }
    let types: Vec<_> = arguments.iter().map(|each| each.data_type.without_low_cardinality()).collect();
    let constants: Vec<_> = arguments.iter().map(TypedExpr::value).collect();
    let signature =
        Signature { name, parameters, types, constants: &constants, is_serialized: false, context };
    let mut bound = Stack::new(function).with_nulls(&suffixes, &signature)?;
    if let Some(TypedExpr { data_type: first, .. }) = arguments.first()
        && function.picks_argument
        && suffixes.iter().all(|suffix| *suffix == Suffix::If)
        && *first.values() == bound.result
        && !first.is_nullable()
    {
        bound.result = first.clone();
    }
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

/// Binds an aggregate that a type or a string names.
pub fn bind_call(call: &AggregateCall, context: &FunctionContext) -> Result<Bound> {
    let (function, suffixes) = parse(&call.function)?;
    Stack::new(function).with_nulls(&suffixes, &Signature::of_call(call, context))
}

/// The type of the states of a call, and whether they are in ClickHouse's bytes.
pub(super) fn state_type(call: &AggregateCall) -> Result<(DataType, bool)> {
    let (function, suffixes) = parse(&format!("{}State", call.function))?;
    if suffixes.first() != Some(&Suffix::State) {
        bail!(UnknownAggregateFunction, "Unknown aggregate function {}", call.function);
    }
    if function.combines_states && suffixes.len() == 1 {
        bail!(NotImplemented, "The type of a state of {} is not supported", call.function);
    }
    let (mut stack, context) = (Stack::new(function), FunctionContext::default());
    let bound = stack.state(&suffixes[1..], &Signature::of_call(call, &context), &call.arguments)?;
    Ok((bound.result, !stack.representation.is_own))
}

/// What stands around the part that is being bound. ClickHouse has other rules for NULL inside `If`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outer {
    If,
    Other,
}

/// Binds from the outermost suffix inwards, and wraps on the way back.
struct Stack {
    function: &'static Aggregate,
    representation: Representation,
}

impl Stack {
    fn new(function: &'static Aggregate) -> Self {
        Self { function, representation: Representation::default() }
    }

    /// Takes `Nullable` off the arguments, so that the function and its other suffixes never see a NULL.
    fn with_nulls(&mut self, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
        match suffixes.first() {
            // The type of a state names the arguments as they are.
            Some(Suffix::State | Suffix::SimpleState) if !signature.types.iter().any(DataType::is_null) => {
                self.with_suffixes(suffixes, signature)
            }
            Some(Suffix::Merge) => self.with_suffixes(suffixes, signature),
            _ => self.skipping_nulls(suffixes, signature, Outer::Other),
        }
    }

    fn skipping_nulls(&mut self, suffixes: &[Suffix], signature: &Signature, outer: Outer) -> Result<Bound> {
        let (types, nulls) = (&signature.types, self.function.nulls);
        let is_conditional = suffixes.first() == Some(&Suffix::If);
        if is_conditional || nulls == Nulls::Respect || !types.iter().any(DataType::is_nullable) {
            return self.with_suffixes(suffixes, signature);
        }
        if types.iter().any(DataType::is_null) && suffixes.first() != Some(&Suffix::Array) {
            self.representation.push_own("nothing", &[], types);
            let none = combinators::skip_nulls(fold::count());
            return Ok(if nulls == Nulls::Count {
                none
            } else {
                combinators::or_default(none, DataType::null())
            });
        }
        let plain = signature.with_types(types.iter().map(DataType::without_nullable).collect());
        let mut bound = self.with_suffixes(suffixes, &plain)?;
        // After `If`, ClickHouse leaves a tuple as it is.
        let stays_plain = outer == Outer::If && bound.result.is_composite();
        if nulls == Nulls::Skip && bound.result.can_be_inside_nullable() && !stays_plain {
            self.representation.push("Null", &[], &[]);
            let result = bound.result.nullable();
            bound = combinators::or_default(bound, result);
        } else if outer != Outer::If && self.function.bytes == Bytes::Flagged {
            bound = self.flagged(bound);
        }
        Ok(combinators::skip_nulls(bound))
    }

    /// Puts the byte before a state that ClickHouse writes for some nullable arguments.
    fn flagged(&mut self, bound: Bound) -> Bound {
        if self.representation.is_own {
            return bound;
        }
        self.representation.push("Flagged", &[], &[]);
        let layout = Layout::Flagged(bound.layout.clone().into());
        bound.serialized_as(layout)
    }

    fn with_suffixes(&mut self, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
        let Some((&suffix, rest)) = suffixes.split_first() else { return self.plain(signature) };
        let (name, types) = (signature.name, &signature.types);
        let bound = match (suffix, types.split_last()) {
            (Suffix::State, _) => return self.state(rest, signature, types),
            (Suffix::SimpleState, _) => return self.simple_state(rest, signature),
            (Suffix::OrNull | Suffix::OrDefault, _) => {
                let bound = self.with_nulls(rest, signature)?;
                let result = bound.result.nullable_if(suffix == Suffix::OrNull);
                combinators::or_default(bound, result)
            }
            (Suffix::Array, None) => {
                bail!(TooFewArgumentsForFunction, "Aggregate function {name} needs an array")
            }
            (_, None) => bail!(NumberOfArgumentsDoesntMatch, "Aggregate function {name} needs an argument"),
            (Suffix::Merge, _) => return self.merge(rest, signature),
            (Suffix::If, Some((_, others))) => return self.conditional(rest, signature, others),
            (Suffix::Array, _) => return self.of_elements(rest, signature).map(combinators::over_elements),
            (Suffix::ForEach, _) => keyed::by_position(self.of_elements(rest, signature)?)?,
            (Suffix::Distinct, _) => value_counts::distinct(self.with_nulls(rest, signature)?, types)?,
            (Suffix::Map, _) => {
                self.representation.version = u8::from(!matches!(types[0], DataType::Map(..)));
                keyed::by_map_key(signature, |value| {
                    self.with_nulls(rest, &signature.with_types(vec![value.clone()]))
                })?
            }
            (Suffix::Resample, Some((_, others))) => {
                let Some((parameters, range)) = signature.parameters.split_last_chunk() else {
                    bail!(
                        NumberOfArgumentsDoesntMatch,
                        "Aggregate function {name} needs a start, an end and a step"
                    );
                };
                let is_key = |found: &DataType| {
                    found.is_integer()
                        || found.as_enum().is_some()
                        || matches!(found, DataType::Date | DataType::DateTime(_))
                };
                signature.expect(others.len(), is_key, "an integer, a Date or a DateTime")?;
                let inner = self
                    .with_nulls(rest, &Signature { parameters, ..signature.with_types(others.to_vec()) })?;
                self.representation.push("Range", range, &[]);
                keyed::by_interval(inner, Intervals::new(name, range)?)?
            }
            (Suffix::ArgMin | Suffix::ArgMax, Some((key, others))) => {
                signature.expect_comparable(others.len())?;
                let better = if suffix == Suffix::ArgMin { Ordering::Less } else { Ordering::Greater };
                at_extreme(self.with_nulls(rest, &signature.with_types(others.to_vec()))?, key, better)?
            }
        };
        self.representation.push_own(suffix.name(), &[], types);
        Ok(bound)
    }

    fn plain(&mut self, signature: &Signature) -> Result<Bound> {
        let (function, Signature { parameters, types, .. }) = (self.function, signature);
        check_counts(function, signature)?;
        let (name, shaping) = function.shared_state.unwrap_or((function.info.name, usize::MAX));
        // What may be left out, as by `count`, is not in the state.
        let types = if function.arguments.0 == 0 { &[] } else { types.as_slice() };
        self.representation.push(name, &parameters[..shaping.min(parameters.len())], types);
        self.representation.is_own |= function.bytes == Bytes::Own;
        self.representation.version |= function.version;
        (function.bind)(signature)
    }

    fn conditional(
        &mut self,
        suffixes: &[Suffix],
        signature: &Signature,
        others: &[DataType],
    ) -> Result<Bound> {
        signature.expect_condition(others.len())?;
        let mut bound = self.skipping_nulls(suffixes, &signature.with_types(others.to_vec()), Outer::If)?;
        if self.function.nulls == Nulls::Count && signature.types.iter().any(DataType::is_nullable) {
            bound = self.flagged(bound);
        }
        Ok(combinators::only_if(bound))
    }

    fn of_elements(&mut self, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
        let element = |(index, found): (usize, &DataType)| match found {
            DataType::Array(element) => Ok((**element).clone()),
            _ => Err(signature.illegal_type(index, "an array")),
        };
        self.with_nulls(
            suffixes,
            &signature.with_types(signature.types.iter().enumerate().map(element).try_collect()?),
        )
    }

    /// `arguments` are as the type shows them.
    fn state(&mut self, suffixes: &[Suffix], signature: &Signature, arguments: &[DataType]) -> Result<Bound> {
        let bound = self.with_nulls(suffixes, &signature.for_states(arguments))?;
        if self.function.combines_states && suffixes.is_empty() {
            return Ok(self.representation.giving(bound, arguments[0].clone()));
        }
        let (suffixes, arguments) = match (suffixes, arguments) {
            ([Suffix::Merge, rest @ ..], [DataType::AggregateFunction(states)]) => {
                (rest, &*states.call.arguments)
            }
            unchanged => unchanged,
        };
        let (function, parameters) = (canonical(self.function, suffixes), signature.parameters.to_vec());
        self.representation
            .giving_states(bound, AggregateCall { function, parameters, arguments: arguments.to_vec() })
    }

    fn merge(&mut self, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
        let states = match signature.types.as_slice() {
            [DataType::AggregateFunction(states)] => states,
            [_] => return Err(signature.illegal_type(0, "an AggregateFunction")),
            _ => bail!(NumberOfArgumentsDoesntMatch, "Aggregate function {} takes one state", signature.name),
        };
        let bound = self.with_nulls(suffixes, &signature.for_states(&states.call.arguments))?;
        self.representation.taking_states(bound, signature.name, states)
    }

    fn simple_state(&mut self, suffixes: &[Suffix], signature: &Signature) -> Result<Bound> {
        let function = canonical(self.function, suffixes);
        if !SIMPLE_FUNCTIONS.split_whitespace().contains(function.as_str()) {
            let known = SIMPLE_FUNCTIONS.split_whitespace().join(", ");
            bail!(BadArguments, "SimpleAggregateFunction cannot have the function {function}, only {known}");
        }
        let mut bound = self.with_nulls(suffixes, signature)?;
        bound.result =
            DataType::simple_aggregate_function(function, signature.parameters.to_vec(), &bound.result);
        Ok(bound)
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
