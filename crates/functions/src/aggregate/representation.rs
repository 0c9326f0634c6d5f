//! What the states of a call are, as far as others can tell: which they can stand for, and their bytes.

use std::fmt::Write;
use std::io::Read;

use arrow::array::ArrayRef;
use hothouse_core::{AggregateCall, AggregateType, DataType, Result, StateFormat, Value, bail};
use itertools::Itertools;

use super::{Bound, Groups, Layout};

/// Gathered as a call is bound, from the function outwards through its suffixes.
#[derive(Default)]
pub(super) struct Representation {
    description: String,
    /// The states are not in ClickHouse's bytes.
    pub is_own: bool,
    pub version: u8,
}

impl Representation {
    /// Notes a function or a suffix, with what shapes its state.
    pub fn push(&mut self, name: &str, parameters: &[Value], types: &[DataType]) {
        let (parameters, shown) = (parameters.iter().format(", "), types.iter().map(essence).format(", "));
        let _ = write!(self.description, "{name}({parameters})[{shown}]");
        self.is_own |= !types.iter().all(has_clickhouse_bytes);
    }

    /// The same for a suffix that ClickHouse serializes in another way.
    pub fn push_own(&mut self, name: &str, parameters: &[Value], types: &[DataType]) {
        self.push(name, parameters, types);
        self.is_own = true;
    }

    fn layout(&self, bound: &Bound) -> Layout {
        if self.is_own { bound.layout.clone().marked() } else { bound.layout.clone() }
    }

    /// The suffix `State`.
    pub fn giving_states(&self, bound: Bound, call: AggregateCall) -> Result<Bound> {
        let is_nameable = |value: &&Value| {
            value.as_str().is_some()
                || matches!(value, Value::Bool(_) | Value::UInt(_) | Value::Int(_) | Value::Float(_))
        };
        if let Some(other) = call.parameters.iter().find(|value| !is_nameable(value)) {
            bail!(NotImplemented, "A state of {} with the parameter {other} is not supported", call.function);
        }
        let layout = self.layout(&bound);
        let empty = layout.map_rows(&bound.create(1).save(1)?, <[u8]>::to_vec).concat();
        let result = DataType::aggregate_function(AggregateType {
            version: self.version,
            representation: self.description.clone(),
            empty,
            format: Box::new(Format { function: call.function.clone(), bound: bound.clone(), layout }),
            call,
        });
        Ok(self.giving(bound, result))
    }

    /// Makes the states themselves the result.
    pub fn giving(&self, bound: Bound, result: DataType) -> Bound {
        let layout = self.layout(&bound);
        bound.finished_by(result, move |states, count| layout.encode(&states.save(count)?))
    }

    /// The suffix `Merge`.
    pub fn taking_states(&self, bound: Bound, name: &str, states: &AggregateType) -> Result<Bound> {
        if self.description != states.representation {
            bail!(
                IllegalTypeOfArgument,
                "Aggregate function {name} cannot take {states}, which is of another function"
            );
        }
        let layout = self.layout(&bound);
        Ok(bound
            .map_input(move |inner, arguments, groups| inner.merge(&layout.decode(&arguments[0])?, groups)))
    }
}

/// ClickHouse writes no length for a state inside a state, and nothing at all for an empty tuple.
fn has_clickhouse_bytes(data_type: &DataType) -> bool {
    match data_type.base() {
        DataType::AggregateFunction(_)
        | DataType::Variant(_)
        | DataType::Dynamic { .. }
        | DataType::Json(_) => false,
        DataType::Tuple(tuple) => {
            !tuple.elements.is_empty() && tuple.elements.iter().all(has_clickhouse_bytes)
        }
        other => other.element().is_none_or(|element| has_clickhouse_bytes(&element)),
    }
}

/// A type without what changes neither its bytes nor their order.
pub(super) fn essence(data_type: &DataType) -> DataType {
    let base = match data_type.base() {
        DataType::Bool => DataType::UInt8,
        DataType::DateTime(_) => DataType::DateTime(None),
        &DataType::DateTime64 { scale, .. } => DataType::DateTime64 { scale, zone: None },
        &DataType::Decimal { precision, scale } => DataType::Decimal {
            precision: [9, 18].into_iter().find(|&widest| precision <= widest).unwrap_or(38),
            scale,
        },
        DataType::Array(element) => DataType::array(essence(element)),
        DataType::Map(key, value) => DataType::map(essence(key), essence(value)),
        DataType::Tuple(tuple) => DataType::tuple(tuple.elements.iter().map(essence).collect()),
        other => other.clone(),
    };
    base.nullable_if(data_type.is_nullable())
}

struct Format {
    function: String,
    bound: Bound,
    layout: Layout,
}

impl StateFormat for Format {
    fn read(&self, input: &mut dyn Read, out: &mut Vec<u8>) -> Result<()> {
        self.layout.copy_one(input, out)
    }

    /// A state that passes can be merged, so that none can stop the merges of a table.
    fn check(&self, states: &ArrayRef) -> Result<()> {
        const STATES_AT_ONCE: usize = 256;
        let check = |start: usize| {
            let count = STATES_AT_ONCE.min(states.len() - start);
            let saved = self.layout.decode(&states.slice(start, count))?;
            self.bound.create(count).merge(&saved, Groups::Each(&Vec::from_iter(0..count)))
        };
        let checked = (0..states.len()).step_by(STATES_AT_ONCE).try_for_each(check);
        checked.map_err(|error| error.context(format_args!("in a state of {}", self.function)))
    }
}
