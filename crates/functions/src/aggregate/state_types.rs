//! Binds the names of the types `AggregateFunction` and `SimpleAggregateFunction`, and merges their columns.

use std::sync::Arc;

use arrow::array::ArrayRef;
use hothouse_core::{AggregateCall, AggregateType, DataType, Error, Result, TypeBinder, Value, bail};

use super::Bound;
use super::bind::{bind_call, state_type};
use super::representation::essence;
use crate::cast::cast_array;
use crate::context::FunctionContext;

pub(crate) const TYPE_BINDER: TypeBinder = TypeBinder { aggregate_function, simple_aggregate_function };

/// A version numbers ClickHouse's bytes. Our own say their version themselves.
fn aggregate_function(call: AggregateCall, version: Option<u64>) -> Result<DataType> {
    match (state_type(&call)?, version) {
        ((_, true), Some(version @ 1..)) => {
            Err(Error::unsupported(format_args!("Version {version} of the states of {}", call.function)))
        }
        ((data_type, _), _) => Ok(data_type),
    }
}

fn simple_aggregate_function(mut call: AggregateCall) -> Result<DataType> {
    call.function.push_str("SimpleState");
    match (bind_call(&call, &FunctionContext::default())?.result, call.arguments.as_slice()) {
        (DataType::SimpleAggregateFunction(result), [values])
            if essence(values) == essence(&result.values) =>
        {
            Ok(DataType::simple_aggregate_function(result.function.clone(), call.parameters, values))
        }
        (result, _) => bail!(
            BadArguments,
            "The type in a SimpleAggregateFunction must be that of its function's result, which is {}",
            result.values()
        ),
    }
}

/// The aggregate that takes states of a type. `suffixes` start with `Merge`.
pub fn bind_merge(states: &Arc<AggregateType>, suffixes: &str, context: &FunctionContext) -> Result<Bound> {
    let call = AggregateCall {
        function: format!("{}{suffixes}", states.call.function),
        parameters: states.call.parameters.clone(),
        arguments: vec![DataType::AggregateFunction(states.clone())],
    };
    bind_call(&call, context)
}

/// Combines rows of a column into values of the column's own type, as a merge of parts does.
#[derive(Clone)]
pub struct ColumnMerger(Bound);

impl ColumnMerger {
    /// `None` unless the type names a function.
    pub fn of_type(data_type: &DataType) -> Result<Option<Self>> {
        Ok(match data_type {
            DataType::AggregateFunction(states) => {
                Some(Self(bind_merge(states, "MergeState", &FunctionContext::default())?))
            }
            DataType::SimpleAggregateFunction(simple) => {
                Some(Self::new(&simple.function, &simple.parameters, &simple.values)?)
            }
            _ => None,
        })
    }

    /// By any aggregate of one argument. Its result is cast to `data_type`.
    pub fn of_function(name: &str, data_type: &DataType) -> Result<Self> {
        Self::new(name, &[], data_type)
    }

    fn new(name: &str, parameters: &[Value], data_type: &DataType) -> Result<Self> {
        let (to, context) = (data_type.clone(), FunctionContext::default());
        let call = AggregateCall {
            function: name.into(),
            parameters: parameters.to_vec(),
            arguments: vec![to.clone()],
        };
        let bound = bind_call(&call, &context)?;
        let from = bound.result.clone();
        Ok(Self(bound.map(to.clone(), move |values| cast_array(&values, &from, &to, &context))))
    }

    /// `groups` has the output row of each input row, below `count`. Rows are taken in their order.
    pub fn merge(&self, column: &ArrayRef, groups: &[usize], count: usize) -> Result<ArrayRef> {
        self.0.reduce(std::slice::from_ref(column), groups, count)
    }
}
