//! The types `AggregateFunction` and `SimpleAggregateFunction`.
//!
//! Only the functions know what a state holds, so the crate that has them sets a [`TypeBinder`], and a
//! type name is bound as it is parsed.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::io::Read;
use std::sync::{Arc, OnceLock};

use arrow::array::ArrayRef;

use super::{DataType, Value};
use crate::{Result, err};

/// An aggregate function as a type names it: `quantilesIf(0.5, 0.9), Float64, UInt8`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AggregateCall {
    /// With its suffixes.
    pub function: String,
    pub parameters: Vec<Value>,
    pub arguments: Vec<DataType>,
}

/// A column of states, each serialized as a string.
pub struct AggregateType {
    pub call: AggregateCall,
    /// The number that ClickHouse shows before the function's name, unless it is 0.
    pub version: u8,
    /// Equal for two types whose states can stand for each other.
    pub representation: String,
    /// The state that has seen no rows.
    pub empty: Vec<u8>,
    pub format: Box<dyn StateFormat>,
}

/// What a reader of data needs to know of the states of one type.
pub trait StateFormat: Send + Sync {
    /// Appends one state to `out`. The binary formats give a state no length, so only this finds its end.
    fn read(&self, input: &mut dyn Read, out: &mut Vec<u8>) -> Result<()>;

    /// Fails unless each string of a column is one valid state.
    fn check(&self, states: &ArrayRef) -> Result<()>;
}

/// Values of an ordinary type, with the function by which merges combine them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SimpleAggregateType {
    pub function: String,
    pub parameters: Vec<Value>,
    pub values: DataType,
}

/// Checks a call, and makes its type.
pub struct TypeBinder {
    /// Also takes the version, if one was written.
    pub aggregate_function: fn(AggregateCall, Option<u64>) -> Result<DataType>,
    pub simple_aggregate_function: fn(AggregateCall) -> Result<DataType>,
}

static BINDER: OnceLock<TypeBinder> = OnceLock::new();

impl TypeBinder {
    /// Only the first call in a process has an effect.
    pub fn install(self) {
        BINDER.get_or_init(|| self);
    }

    pub(super) fn installed() -> Result<&'static Self> {
        BINDER.get().ok_or_else(|| err!(UnknownAggregateFunction, "No functions have been registered"))
    }
}

fn write_function(f: &mut fmt::Formatter<'_>, function: &str, parameters: &[Value]) -> fmt::Result {
    f.write_str(function)?;
    if parameters.is_empty() {
        return Ok(());
    }
    write!(f, "({})", parameters.iter().map(Value::to_string).collect::<Vec<_>>().join(", "))
}

impl fmt::Display for AggregateType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("AggregateFunction(")?;
        if self.version > 0 {
            write!(f, "{}, ", self.version)?;
        }
        write_function(f, &self.call.function, &self.call.parameters)?;
        self.call.arguments.iter().try_for_each(|argument| write!(f, ", {argument}"))?;
        f.write_str(")")
    }
}

impl fmt::Display for SimpleAggregateType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SimpleAggregateFunction(")?;
        write_function(f, &self.function, &self.parameters)?;
        write!(f, ", {})", self.values)
    }
}

impl fmt::Debug for AggregateType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.call.fmt(f)
    }
}

/// All else follows from the call.
impl PartialEq for AggregateType {
    fn eq(&self, other: &Self) -> bool {
        self.call == other.call
    }
}

impl Eq for AggregateType {}

impl Hash for AggregateType {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.call.hash(state);
    }
}

impl DataType {
    pub fn aggregate_function(states: AggregateType) -> Self {
        Self::AggregateFunction(Arc::new(states))
    }

    pub fn simple_aggregate_function(function: String, parameters: Vec<Value>, values: &Self) -> Self {
        let values = values.values().clone();
        Self::SimpleAggregateFunction(Arc::new(SimpleAggregateType { function, parameters, values }))
    }

    /// The type inside `SimpleAggregateFunction` or behind an alias, or else this type.
    pub fn values(&self) -> &Self {
        match self {
            Self::SimpleAggregateFunction(simple) => &simple.values,
            Self::Alias(alias) => &alias.values,
            _ => self,
        }
    }

    pub(super) fn into_values(self) -> Self {
        match self {
            Self::SimpleAggregateFunction(_) | Self::Alias(_) => self.values().clone(),
            _ => self,
        }
    }

    pub fn is_aggregate_state(&self) -> bool {
        matches!(self, Self::AggregateFunction(_))
    }
}
