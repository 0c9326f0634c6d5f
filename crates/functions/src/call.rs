//! One call of a function, with the checks of its arguments.
//!
//! The modules above add the ways to lower it: `apply` and `kernel`, `cast`, and `call`.

use std::cell::Cell;

use hothouse_core::{DataType, Error, Result, TimeZone, Value, err};

use crate::context::FunctionContext;
use crate::lambda::Lambda;
use crate::typed::TypedExpr;

/// One call of a function, as its `bind` sees it. An index must be below [`Call::count`].
pub struct Call<'a> {
    /// The declared name, whichever alias was written.
    pub name: &'static str,
    pub arguments: Vec<TypedExpr>,
    pub lambda: Option<Lambda>,
    pub context: &'a FunctionContext,
    pub(crate) sees_nulls: bool,
    pub(crate) varies_by_row: bool,
    /// A NULL constant was replaced by a default value, on which no kernel may fail.
    pub(crate) only_types_matter: bool,
    /// It has called a function that need not give NULL for NULL.
    pub(crate) may_lose_nulls: Cell<bool>,
    /// How many kernels this call has made.
    pub(crate) kernels: Cell<u32>,
}

impl<'a> Call<'a> {
    /// A call that SQL did not spell out, such as an implicit conversion. Its kernels see NULLs.
    pub fn internal(name: &'static str, arguments: Vec<TypedExpr>, context: &'a FunctionContext) -> Self {
        Self {
            name,
            arguments,
            lambda: None,
            context,
            sees_nulls: true,
            varies_by_row: false,
            only_types_matter: false,
            may_lose_nulls: Cell::new(false),
            kernels: Cell::new(0),
        }
    }

    /// The same call, with other arguments.
    pub fn with_arguments(&self, arguments: Vec<TypedExpr>) -> Self {
        let (may_lose_nulls, kernels) = (self.may_lose_nulls.clone(), self.kernels.clone());
        Self { arguments, lambda: self.lambda.clone(), may_lose_nulls, kernels, ..*self }
    }

    pub fn count(&self) -> usize {
        self.arguments.len()
    }

    /// Whether a NULL constant was replaced by a default value, so that only the result's type is used.
    pub fn only_types_matter(&self) -> bool {
        self.only_types_matter
    }

    pub fn argument(&self, index: usize) -> TypedExpr {
        self.arguments[index].clone()
    }

    pub fn data_type(&self, index: usize) -> &DataType {
        &self.arguments[index].data_type
    }

    pub fn types(&self) -> Vec<DataType> {
        self.arguments.iter().map(|argument| argument.data_type.clone()).collect()
    }

    /// Error 43 unless the type of an argument passes `test`. `expected` reads as "a string".
    pub fn expect(&self, index: usize, test: fn(&DataType) -> bool, expected: &str) -> Result<&DataType> {
        let data_type = self.data_type(index);
        if test(data_type) { Ok(data_type) } else { Err(self.illegal_type(index, expected)) }
    }

    pub fn expect_string(&self, index: usize) -> Result<&DataType> {
        self.expect(index, DataType::is_string, "a String or FixedString")
    }

    pub fn expect_integer(&self, index: usize) -> Result<&DataType> {
        self.expect(index, DataType::is_integer, "an integer")
    }

    /// An integer or a float.
    pub fn expect_native_number(&self, index: usize) -> Result<&DataType> {
        self.expect(index, |found| found.is_integer() || found.is_float(), "an integer or a float")
    }

    /// An integer, a float or a decimal.
    pub fn expect_number(&self, index: usize) -> Result<&DataType> {
        self.expect(index, DataType::is_number, "a number")
    }

    /// The type of the elements of an array argument.
    pub fn expect_array(&self, index: usize) -> Result<&DataType> {
        match self.data_type(index) {
            DataType::Array(element) => Ok(element),
            _ => Err(self.illegal_type(index, "an array")),
        }
    }

    /// The types of the keys and the values of a map argument.
    pub fn expect_map(&self, index: usize) -> Result<[&DataType; 2]> {
        match self.data_type(index) {
            DataType::Map(key, value) => Ok([key, value]),
            _ => Err(self.illegal_type(index, "a map")),
        }
    }

    /// The value of an argument; error 44 unless it is a constant.
    pub fn constant(&self, index: usize) -> Result<Value> {
        self.arguments[index].whole_value()?.ok_or_else(|| {
            err!(IllegalColumn, "Argument {} of function {} must be a constant", index + 1, self.name)
        })
    }

    pub fn constant_bytes(&self, index: usize) -> Result<Vec<u8>> {
        self.expect_string(index)?;
        Ok(self.constant(index)?.as_bytes().unwrap_or_default().to_vec())
    }

    pub fn constant_string(&self, index: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.constant_bytes(index)?).into_owned())
    }

    pub fn constant_integer(&self, index: usize) -> Result<i128> {
        self.expect_integer(index)?;
        Ok(self.constant(index)?.as_i128().unwrap_or_default())
    }

    /// The zone that an optional constant argument names. An empty name is none.
    pub fn zone_argument(&self, index: usize) -> Result<Option<TimeZone>> {
        if index >= self.count() {
            return Ok(None);
        }
        let name = self.constant_string(index)?;
        (!name.is_empty()).then(|| name.parse()).transpose()
    }

    /// Error 43.
    pub fn illegal_type(&self, index: usize, expected: &str) -> Error {
        let (found, name) = (self.data_type(index), self.name);
        if let Some(error) = self.lacks_type() {
            return error;
        }
        let position = index + 1;
        err!(
            IllegalTypeOfArgument,
            "Illegal type {found} of argument {position} of function {name}, expected {expected}"
        )
    }

    /// Error 43, for types that do not go together.
    pub fn illegal_types(&self) -> Error {
        if let Some(error) = self.lacks_type() {
            return error;
        }
        let types: Vec<_> = self.types().iter().map(ToString::to_string).collect();
        err!(
            IllegalTypeOfArgument,
            "Illegal types {} of arguments of function {}",
            types.join(", "),
            self.name
        )
    }

    /// ClickHouse takes these types in many more functions, so they are no fault of the query.
    fn lacks_type(&self) -> Option<Error> {
        let rare = self
            .types()
            .into_iter()
            .find(|own| own.holds(|own| own.is_wide() || own.is_time_of_day() || own.is_json()))?;
        Some(Error::unsupported(format_args!(
            "Function {} with these arguments, of which one is {rare},",
            self.name
        )))
    }

    /// Error 42. `expected` reads as "an even number".
    pub fn wrong_count(&self, expected: &str) -> Error {
        wrong_count(self.name, self.count(), expected)
    }
}

pub(crate) fn wrong_count(name: &str, passed: usize, expected: &str) -> Error {
    err!(
        NumberOfArgumentsDoesntMatch,
        "Number of arguments for function {name} doesn't match: passed {passed}, should be {expected}"
    )
}
