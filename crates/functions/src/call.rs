//! Binds a call: finds the function, applies the rules that all share, and lends it [`Call`].

use std::cell::Cell;

use arrow::array::ArrayRef;
use hothouse_core::{DataType, Error, Nondeterminism, Result, TimeZone, Value, bail, err};

use crate::columns::Input;
use crate::nulls::bind_strictly;
use crate::registry::{find_scalar, unknown_function};
use crate::{Entry, Function, FunctionContext, Kernel, Lambda, TypedExpr};

pub fn call(name: &str, arguments: Vec<TypedExpr>, context: &FunctionContext) -> Result<TypedExpr> {
    bind(find_scalar(name).ok_or_else(|| unknown_function(name))?, None, arguments, context)
}

/// Calls a higher-order function. `arguments` are those after the lambda.
pub fn call_with_lambda(
    name: &str,
    lambda: Lambda,
    arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    bind(higher_order(name)?, Some(lambda), arguments, context)
}

pub(crate) fn higher_order(name: &str) -> Result<&'static Function> {
    let function = find_scalar(name).ok_or_else(|| unknown_function(name))?;
    if !function.takes_lambda {
        bail!(IllegalTypeOfArgument, "Function {name} does not take a lambda");
    }
    Ok(function)
}

fn bind(
    function: &'static Function,
    lambda: Option<Lambda>,
    mut arguments: Vec<TypedExpr>,
    context: &FunctionContext,
) -> Result<TypedExpr> {
    check_count(function, arguments.len())?;
    let context = &*context.with_origin(&arguments, || {
        let lambda = lambda.as_ref().map(Lambda::with_positional_columns).transpose()?;
        Ok(Entry::Call { name: function.info.name.into(), lambda })
    })?;
    let is_low_cardinality = !function.sees_low_cardinality && strip_low_cardinality(&mut arguments);
    let varies_by_row = function.info.nondeterminism == Some(Nondeterminism::Row);
    let call = Call {
        lambda,
        sees_nulls: function.sees_nulls,
        varies_by_row,
        ..Call::internal(function.info.name, arguments, context)
    };
    let mut result =
        if function.sees_nulls { (function.bind)(&call)? } else { bind_strictly(call, function.bind)? };
    if is_low_cardinality && function.keeps_low_cardinality && !varies_by_row {
        result.data_type = result.data_type.low_cardinality();
    }
    Ok(result)
}

fn check_count(function: &Function, passed: usize) -> Result<()> {
    let expected = match (function.min_arguments, function.max_arguments) {
        (min, max) if (min..=max).contains(&passed) => return Ok(()),
        (min, Function::MANY) => format!("at least {min}"),
        (min, max) if min == max => min.to_string(),
        (min, max) => format!("from {min} to {max}"),
    };
    Err(wrong_count(function.info.name, passed, &expected))
}

fn wrong_count(name: &str, passed: usize, expected: &str) -> Error {
    err!(
        NumberOfArgumentsDoesntMatch,
        "Number of arguments for function {name} doesn't match: passed {passed}, should be {expected}"
    )
}

/// Tells whether the result is `LowCardinality`: some argument is, and no other varies.
fn strip_low_cardinality(arguments: &mut [TypedExpr]) -> bool {
    let is_low = |argument: &TypedExpr| argument.data_type.is_low_cardinality();
    let mut columns = arguments.iter().filter(|argument| !argument.is_constant());
    let stays_low =
        arguments.iter().any(is_low) && columns.next().is_none_or(is_low) && columns.next().is_none();
    for argument in arguments {
        argument.data_type = argument.data_type.without_low_cardinality();
    }
    stays_low
}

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

    pub fn count(&self) -> usize {
        self.arguments.len()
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

    /// Lowers to a kernel over all the arguments.
    pub fn kernel(
        &self,
        result: DataType,
        run: impl Fn(&Input) -> Result<ArrayRef> + Send + Sync + 'static,
    ) -> Result<TypedExpr> {
        self.apply(Kernel::new(result, run), self.arguments.clone())
    }

    /// Calls another function.
    pub fn call(&self, name: &str, arguments: Vec<TypedExpr>) -> Result<TypedExpr> {
        // The conversions see NULLs only to choose how to parse.
        let loses_nulls =
            find_scalar(name).is_some_and(|function| function.sees_nulls) && !name.starts_with("to");
        self.may_lose_nulls.update(|so_far| so_far || loses_nulls);
        call(name, arguments, self.context)
    }

    /// An argument, converted as by CAST.
    pub fn cast(&self, index: usize, to: &DataType) -> Result<TypedExpr> {
        crate::cast(self.argument(index), to, self.context)
    }

    /// Every argument, converted as by CAST.
    pub fn cast_all(&self, to: &DataType) -> Result<Vec<TypedExpr>> {
        (0..self.count()).map(|index| self.cast(index, to)).collect()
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
        let position = index + 1;
        err!(
            IllegalTypeOfArgument,
            "Illegal type {found} of argument {position} of function {name}, expected {expected}"
        )
    }

    /// Error 43, for types that do not go together.
    pub fn illegal_types(&self) -> Error {
        let types: Vec<_> = self.types().iter().map(ToString::to_string).collect();
        err!(
            IllegalTypeOfArgument,
            "Illegal types {} of arguments of function {}",
            types.join(", "),
            self.name
        )
    }

    /// Error 42. `expected` reads as "an even number".
    pub fn wrong_count(&self, expected: &str) -> Error {
        wrong_count(self.name, self.count(), expected)
    }
}
