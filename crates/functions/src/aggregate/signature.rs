//! The parameters and argument types of a call, as a declaration's `bind` sees them.

use std::ops::RangeInclusive;

use hothouse_core::{AggregateCall, DataType, Error, ErrorCode, Result, Value, err};

use crate::context::FunctionContext;

#[derive(Clone)]
pub struct Signature<'a> {
    pub name: &'a str,
    pub parameters: &'a [Value],
    pub types: Vec<DataType>,
    /// The value of each argument that is a constant. Empty where only the types are known.
    pub constants: &'a [Option<Value>],
    /// The states are read or written as values, so they must hold what ClickHouse's do, if they have its bytes.
    pub is_serialized: bool,
    pub context: &'a FunctionContext,
}

impl<'a> Signature<'a> {
    pub(super) fn of_call(call: &'a AggregateCall, context: &'a FunctionContext) -> Self {
        let types = call.arguments.iter().map(DataType::without_low_cardinality).collect();
        Self {
            name: &call.function,
            parameters: &call.parameters,
            types,
            constants: &[],
            is_serialized: false,
            context,
        }
    }

    /// Knows no more of the arguments than the type of a state does.
    pub(super) fn for_states(&self, arguments: &[DataType]) -> Self {
        let types = arguments.iter().map(DataType::without_low_cardinality).collect();
        Self { constants: &[], is_serialized: true, ..self.with_types(types) }
    }

    pub fn with_types(&self, types: Vec<DataType>) -> Self {
        Self { types, ..self.clone() }
    }

    /// Error 43 unless the type of an argument passes `test`. `expected` reads as "a number".
    pub fn expect(&self, index: usize, test: fn(&DataType) -> bool, expected: &str) -> Result<&DataType> {
        let data_type = &self.types[index];
        if test(data_type) { Ok(data_type) } else { Err(self.illegal_type(index, expected)) }
    }

    pub fn expect_native_number(&self, index: usize) -> Result<&DataType> {
        self.expect(index, |found| found.is_integer() || found.is_float(), "an integer or a float")
    }

    pub fn expect_comparable(&self, index: usize) -> Result<&DataType> {
        self.expect(index, DataType::has_order, "a type whose values have an order")
    }

    pub fn expect_weight(&self, index: usize) -> Result<&DataType> {
        self.expect(index, DataType::is_unsigned_integer, "an unsigned integer")
    }

    pub fn expect_condition(&self, index: usize) -> Result<&DataType> {
        let test =
            |found: &DataType| matches!(found.base(), DataType::UInt8 | DataType::Bool) || found.is_null();
        self.expect(index, test, "a condition of type UInt8")
    }

    pub fn illegal_type(&self, index: usize, expected: &str) -> Error {
        let (found, position, name) = (&self.types[index], index + 1, self.name);
        if found.is_wide() || found.is_time_of_day() {
            return Error::unsupported(format_args!("Aggregate function {name} of {found}"));
        }
        err!(
            IllegalTypeOfArgument,
            "Illegal type {found} of argument {position} of aggregate function {name}, expected {expected}"
        )
    }

    pub fn number_parameter(&self, index: usize) -> Result<Option<f64>> {
        let read = |value: &Value| {
            value.as_f64().ok_or_else(|| {
                err!(
                    CannotConvertType,
                    "Parameter {value} of aggregate function {} must be a number",
                    self.name
                )
            })
        };
        self.parameters.get(index).map(read).transpose()
    }

    /// An optional integer parameter. ClickHouse's functions differ in the `code` for a wrong one.
    pub fn size_parameter(
        &self,
        index: usize,
        allowed: RangeInclusive<usize>,
        code: ErrorCode,
    ) -> Result<Option<usize>> {
        let read = |value: &Value| {
            value.as_u64().map(|size| size as usize).filter(|size| allowed.contains(size)).ok_or_else(|| {
                let (name, min, max) = (self.name, allowed.start(), allowed.end());
                let wanted = format!("an integer from {min} to {max}");
                Error::new(code, format!("Parameter {value} of aggregate function {name} must be {wanted}"))
            })
        };
        self.parameters.get(index).map(read).transpose()
    }
}
