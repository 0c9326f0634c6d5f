//! Conversions between types.
//!
//! A [`Conversion`] is planned from the two types, so an impossible one fails before any row is read.
//! Every conversion leaves NULL rows NULL and never fails on what lies under them.

mod containers;
mod dynamic;
mod numbers;
mod text;
mod times;
mod wide;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, new_null_array};
use hothouse_core::{DataType, Error, Result, Settings, Value, bail, column, err};
use hothouse_formats::FormatOptions;
use hothouse_formats::text::to_strings;

pub use numbers::{decimal_range, integer_range, power_of_ten};
pub use text::{parse_or_null, with_padding};
pub use times::{local_day, midnight};

use crate::call::Call;
use crate::columns::{Strings, without_nulls};
use crate::context::FunctionContext;
use crate::kernel::{Cost, Kernel};
use crate::origin::Entry;
use crate::typed::TypedExpr;

/// Converts as CAST does.
pub fn cast(value: TypedExpr, to: &DataType, context: &FunctionContext) -> Result<TypedExpr> {
    let context = context.with_origin(std::slice::from_ref(&value), || Ok(Entry::Cast(to.clone())))?;
    convert(value, to, Mode::Plain, &context)
}

/// Converts a column as CAST does.
pub fn cast_array(
    values: &ArrayRef,
    from: &DataType,
    to: &DataType,
    context: &FunctionContext,
) -> Result<ArrayRef> {
    Conversion::plan(from, to, Mode::Plain, context)?.run(values)
}

impl Call<'_> {
    /// An argument, converted as by CAST.
    pub fn cast(&self, index: usize, to: &DataType) -> Result<TypedExpr> {
        cast(self.argument(index), to, self.context)
    }

    /// Every argument, converted as by CAST.
    pub fn cast_all(&self, to: &DataType) -> Result<Vec<TypedExpr>> {
        (0..self.count()).map(|index| self.cast(index, to)).collect()
    }
}

/// What becomes of a number that the new type cannot hold exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It wraps around or is rounded.
    Plain,
    /// It is an error.
    Accurate,
    /// It is NULL.
    AccurateOrNull,
}

pub fn convert(value: TypedExpr, to: &DataType, mode: Mode, context: &FunctionContext) -> Result<TypedExpr> {
    let name = match mode {
        Mode::Plain => "CAST",
        Mode::Accurate => "accurateCast",
        Mode::AccurateOrNull => "accurateCastOrNull",
    };
    Conversion::plan(&value.data_type, to, mode, context)?.lower(name, value, to, context)
}

/// The type that branches or elements share. A positive literal that fits `Int64` may count as one.
pub fn common_type_of(values: &[&TypedExpr], context: &FunctionContext) -> Result<DataType> {
    let has_signed = values.iter().any(|value| value.data_type.base().is_signed_integer());
    let type_of = |value: &&TypedExpr| match value.data_type {
        DataType::UInt64 if has_signed && value.value().is_some_and(|literal| is_long_literal(&literal)) => {
            DataType::Int64
        }
        _ => value.data_type.clone(),
    };
    common_or_variant(&values.iter().map(type_of).collect::<Vec<_>>(), &context.settings)
}

/// Types with no common one make a `Variant`, if the settings allow.
pub fn common_or_variant(types: &[DataType], settings: &Settings) -> Result<DataType> {
    hothouse_core::common_type(types).or_else(|error| {
        if settings.use_variant_as_common_type { DataType::variant_of(types) } else { Err(error) }
    })
}

fn is_long_literal(value: &Value) -> bool {
    value.as_i64().is_some_and(|number| number > u32::MAX.into())
}

type Run = dyn Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync;

pub struct Conversion {
    /// `None` where the stored values stay as they are.
    run: Option<Box<Run>>,
    cost: Cost,
}

impl Conversion {
    const SAME: Self = Self { run: None, cost: Cost::Cheap };

    pub fn plan(from: &DataType, to: &DataType, mode: Mode, context: &FunctionContext) -> Result<Self> {
        if *from.base() == DataType::Nothing {
            return Self::from_nothing(from, to);
        }
        if from.base().is_dynamic() || to.base().is_dynamic() {
            return dynamic::plan(from, to, mode, context);
        }
        let request = CastRequest {
            from: from.base().clone(),
            to: to.base().clone(),
            mode,
            may_give_null: to.is_nullable(),
            context: Arc::new(context.clone()),
        };
        let mut conversion = request.plan()?;
        if to.as_qbit().is_some() && from != to {
            let to = to.clone();
            conversion = conversion
                .then(Self::new(Cost::Fallible, move |values| column::fit_dimension(values, &to, false)));
        }
        Ok(if from.is_nullable() && !to.is_nullable() {
            Self::refusing_nulls().then(conversion)
        } else {
            conversion
        })
    }

    pub fn run(&self, values: &ArrayRef) -> Result<ArrayRef> {
        self.run.as_ref().map_or_else(|| Ok(values.clone()), |run| run(values))
    }

    fn new(cost: Cost, run: impl Fn(&ArrayRef) -> Result<ArrayRef> + Send + Sync + 'static) -> Self {
        Self { run: Some(Box::new(run)), cost }
    }

    fn then(self, next: Self) -> Self {
        match (&self.run, &next.run) {
            (None, _) => next,
            (_, None) => self,
            _ => Self::new(self.cost.max(next.cost), move |values| next.run(&self.run(values)?)),
        }
    }

    fn from_nothing(from: &DataType, to: &DataType) -> Result<Self> {
        if from.is_nullable() && !to.is_nullable() {
            bail!(CannotConvertType, "Cannot convert NULL to the type {to}, which is not nullable");
        }
        let to = to.clone();
        Ok(match to.base() {
            DataType::Nothing => Self::SAME,
            _ if to.is_nullable() => {
                Self::new(Cost::Cheap, move |values| Ok(new_null_array(&to.to_arrow(), values.len())))
            }
            _ => Self::new(Cost::Cheap, move |values| column::defaults(&to, values.len())),
        })
    }

    fn refusing_nulls() -> Self {
        Self::new(Cost::Fallible, |values| match values.null_count() {
            0 => Ok(values.clone()),
            _ => {
                Err(err!(CannotInsertNullInOrdinaryColumn, "Cannot convert NULL value to non-Nullable type"))
            }
        })
    }

    fn lower(
        self,
        name: &'static str,
        value: TypedExpr,
        to: &DataType,
        context: &FunctionContext,
    ) -> Result<TypedExpr> {
        let Some(run) = self.run else { return Ok(TypedExpr::new(value.expr, to.clone())) };
        let kernel = Kernel::new(to.clone(), move |input| run(&input.array(0)?)).costing(self.cost);
        Call::internal(name, vec![value.clone()], context).apply(kernel, vec![value])
    }
}

/// Puts the default value in place of NULL.
pub fn assume_not_null(value: TypedExpr, context: &FunctionContext) -> Result<TypedExpr> {
    let to = value.data_type.without_nullable();
    if !value.data_type.is_nullable() {
        return Ok(value);
    }
    let base = to.base().clone();
    Conversion::new(Cost::Cheap, move |values| without_nulls(values, &base)).lower(
        "assumeNotNull",
        value,
        &to,
        context,
    )
}

/// A conversion between two types that have neither `Nullable` nor `LowCardinality` at the top.
#[derive(Clone)]
struct CastRequest {
    from: DataType,
    to: DataType,
    mode: Mode,
    /// The target was nullable, so text that does not parse is NULL.
    may_give_null: bool,
    context: Arc<FunctionContext>,
}

impl CastRequest {
    fn plan(self) -> Result<Conversion> {
        match (&self.from, &self.to) {
            (from, to) if from == to => Ok(Conversion::SAME),
            (_, DataType::Nothing) => Err(self.refusal(hothouse_core::ErrorCode::CannotConvertType)),
            (DataType::AggregateFunction(_), DataType::String) => Ok(Conversion::SAME),
            (DataType::AggregateFunction(from), DataType::AggregateFunction(to))
                if from.representation == to.representation =>
            {
                Ok(Conversion::SAME)
            }
            (DataType::String, DataType::AggregateFunction(states)) => {
                let states = states.clone();
                Ok(Conversion::new(Cost::Fallible, move |values| {
                    states.format.check(values).map(|()| values.clone())
                }))
            }
            (DataType::AggregateFunction(_), to) if to.is_number() => {
                Err(self.refusal(hothouse_core::ErrorCode::IllegalTypeOfArgument))
            }
            (DataType::AggregateFunction(_), _) | (_, DataType::AggregateFunction(_)) => {
                Err(self.refusal(hothouse_core::ErrorCode::CannotConvertType))
            }
            (_, DataType::String) => Ok(text::to_string(self)),
            (_, DataType::FixedString(length)) => text::to_fixed_string(*length, self),
            (DataType::Tuple(_) | DataType::Map(..) | DataType::Json(_), DataType::Json(_)) => {
                Ok(text::through_json(self))
            }
            (DataType::String, DataType::Array(_) | DataType::Tuple(_)) => Ok(text::parse(self)),
            (_, to) if to.is_composite() => containers::plan(&self),
            (from, _) if from.is_string() => Ok(text::parse(self)),
            (from, to) if from.is_json() || to.is_json() => {
                Err(self.refusal(hothouse_core::ErrorCode::TypeMismatch))
            }
            (from, to) if from.is_wide() || to.is_wide() => wide::plan(self),
            (_, DataType::BFloat16) => numbers::to_half(self),
            (_, to) if to.is_time_of_day() => times::to_time_of_day(self),
            (from, to) if from.is_time_of_day() && to.is_temporal() => times::from_time_of_day(self),
            (_, to) if to.is_temporal() => times::plan(self),
            _ => numbers::plan(self),
        }
    }

    fn format_options(&self) -> FormatOptions {
        FormatOptions::for_casts(self.context.settings.clone(), self.context.time_zone)
    }

    /// The first value as text, for an error message.
    fn shown(&self, values: &ArrayRef) -> String {
        let text = to_strings(&self.from, values, &self.format_options());
        Strings::of(&text).map(|text| String::from_utf8_lossy(text.get(0)).into_owned()).unwrap_or_default()
    }

    fn refusal(&self, code: hothouse_core::ErrorCode) -> Error {
        Error::new(code, format!("Conversion from {} to {} is not supported", self.from, self.to))
    }

    /// The code that ClickHouse gives to a conversion between scalars that it lacks.
    fn impossible(&self) -> Error {
        use hothouse_core::ErrorCode as Code;
        let is_scaled = |side: &DataType| side.is_decimal() || matches!(side, DataType::DateTime64 { .. });
        self.refusal(match (&self.from, &self.to) {
            (from, to) if from.is_temporal() && to.is_decimal() => Code::IllegalColumn,
            (_, to) if is_scaled(to) || to.as_enum().is_some() => Code::CannotConvertType,
            (from, _) if from.is_composite() => Code::IllegalTypeOfArgument,
            (from, DataType::Interval(_)) if from.is_decimal() => Code::IllegalTypeOfArgument,
            (from, DataType::Interval(_)) if is_scaled(from) => Code::CannotConvertType,
            (from, _) if from.is_decimal() => Code::IllegalColumn,
            _ => Code::NotImplemented,
        })
    }
}
