//! Recognizes an expression that never decreases as its one column increases.
//!
//! Most steps are monotonic only until they wrap around. So each is checked at the values where it is used: if it gives
//! the exact result at both ends of an interval, it is monotonic in between.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use hothouse_core::{DataType, TimeZone};
use hothouse_functions::columns::converted;
use hothouse_functions::{KernelFacts, kernel_facts};

const DAY: f64 = 86_400.0;
/// From 1971 to 2105, in seconds. Further out, calendar functions wrap around.
const SAFE_TIMES: std::ops::Range<f64> = 365.0 * DAY..49_300.0 * DAY;
const CALENDAR: &str = "dateTrunc timeSlot toLastDayOfMonth toLastDayOfWeek toMonday toRelativeDayNum \
    toRelativeMinuteNum toRelativeMonthNum toRelativeSecondNum toStartOfDay toStartOfFifteenMinutes \
    toStartOfFiveMinutes toStartOfHour toStartOfISOYear toStartOfInterval toStartOfMicrosecond toStartOfMillisecond \
    toStartOfMinute toStartOfMonth toStartOfQuarter toStartOfSecond toStartOfTenMinutes toStartOfWeek toStartOfYear \
    toYYYYMM toYYYYMMDD toYear";
const CONVERSIONS: &str = "CAST _CAST accurateCast fromUnixTimestamp toDate toDate32 toDateTime toDateTime32 \
    toDateTime64 toDecimal64 toDecimal128 toFloat64 toInt8 toInt16 toInt32 toInt64 toTimeZone toUInt8 toUInt16 \
    toUInt32 toUInt64 toUnixTimestamp";
/// With one constant argument, these flip at most once as the other argument increases.
const ORDERINGS: &str = "greater greaterOrEquals less lessOrEquals";

/// The steps from the column outwards.
#[derive(Debug, Default)]
pub(super) struct Monotonic(Vec<Step>);

#[derive(Debug)]
struct Step {
    /// This step and those before it.
    expr: Arc<dyn PhysicalExpr>,
    rule: Rule,
}

/// What must hold between a step's stored input and its stored output.
#[derive(Debug, Default)]
struct Rule {
    /// The seconds in one unit of the input, if it must be among [`SAFE_TIMES`].
    safe_time_unit: Option<f64>,
    linear: Option<Linear>,
}

/// The output is less than `slack` away from `input * factor + offset`.
#[derive(Debug)]
struct Linear {
    factor: f64,
    offset: f64,
    slack: f64,
}

impl Monotonic {
    /// `schema` has only the column.
    pub fn of(expr: &Expr, schema: &SchemaRef) -> Option<Self> {
        let form = schema.field(0).data_type();
        match expr {
            Expr::Column(_) => Some(Self::default()),
            // Arrow's casts between numbers fail rather than wrap.
            Expr::Cast(cast) if cast.field.data_type().is_numeric() && form.is_numeric() => {
                Self::of(&cast.expr, schema)
            }
            _ if form.is_floating() => None,
            _ => {
                let call = kernel_facts(expr)?;
                let (rule, mut inner) = (Rule::of(&call)?, Self::of(sole_argument(&call)?, schema)?);
                inner.0.push(Step { expr: compile(expr, schema)?, rule });
                Some(inner)
            }
        }
    }

    /// That of the operand, if `expr` is a kernel that compares it with a constant.
    pub fn of_ordering(expr: &Expr, schema: &SchemaRef) -> Option<Self> {
        let call = kernel_facts(expr).filter(|call| is_among(call.function, ORDERINGS))?;
        Self::of(sole_argument(&call).filter(|_| call.arguments.len() == 2)?, schema)
    }

    /// The values between any two of which it is monotonic.
    pub fn holds_at(&self, values: &ArrayRef, schema: &SchemaRef) -> BooleanBuffer {
        let all = BooleanBuffer::new_set(values.len());
        let checked = self.0.iter().try_fold((all, values.clone()), |(holds, input), step| {
            let output = evaluate(&step.expr, schema, values)?;
            let (before, after) = (converted::<f64>(&input).ok()?, converted::<f64>(&output).ok()?);
            let own =
                (0..values.len()).map(|row| output.is_valid(row) && step.rule.holds(before[row], after[row]));
            Some((&holds & &own.collect(), output))
        });
        checked.map_or_else(|| BooleanBuffer::new_unset(values.len()), |(holds, _)| holds)
    }
}

impl Rule {
    fn of(call: &KernelFacts) -> Option<Self> {
        let (name, to) = (call.function, call.result.base());
        let position = call.call.iter().position(|(_, constant)| constant.is_none())?;
        let from = call.call[position].0.base();
        let is_quantity =
            |side: &DataType| (side.is_number() || side.is_temporal()) && *side != DataType::Bool;
        if !is_quantity(from) || !is_quantity(to) {
            return None;
        }
        if is_among(name, CALENDAR) {
            return from.is_temporal().then(|| Self { safe_time_unit: Some(seconds(from)), linear: None });
        }
        // A date counts days, unless it meets a time.
        let meets_time = from.is_date() != to.is_date()
            && (name == "toUnixTimestamp" || to.is_date() || to.is_date_time());
        let unit = |side: &DataType| if meets_time { seconds(side) } else { fraction(side) };
        let linear = |factor: f64, offset: f64| Self {
            safe_time_unit: meets_time.then(|| seconds(from)),
            linear: Some(Linear {
                factor: factor * unit(from) / unit(to),
                offset: offset / unit(to),
                // The time zone is not known here.
                slack: if meets_time { 2.0 * DAY / unit(to) } else { 1.0 },
            }),
        };
        if is_among(name, CONVERSIONS) {
            return Some(linear(1.0, 0.0));
        } else if let Some(precision) = name.strip_prefix("toUnixTimestamp64") {
            return Some(linear(1.0 / seconds_in(precision)?, 0.0));
        } else if let Some(precision) = name.strip_prefix("fromUnixTimestamp64") {
            return Some(linear(seconds_in(precision)?, 0.0));
        }
        let constant = call.call.get(1 - position.min(1))?.1.as_ref()?.as_f64()?;
        let shift = |sign: f64, plural: &str| {
            let has_even_days = from.is_date() || zone_of(from).unwrap_or(call.time_zone) == TimeZone::UTC;
            let length = match plural {
                "Days" if has_even_days => DAY,
                "Weeks" if has_even_days => 7.0 * DAY,
                _ => seconds_in(plural)?,
            };
            Some(linear(1.0, sign * constant * length / if to.is_date() { DAY } else { 1.0 }))
        };
        match (name, position) {
            _ if call.arguments.len() != 2 || !constant.is_finite() => None,
            ("plus", _) => Some(linear(1.0, constant)),
            ("minus", 0) => Some(linear(1.0, -constant)),
            ("multiply", _) if constant > 0.0 => Some(linear(constant, 0.0)),
            ("divide" | "intDiv", 0) if constant > 0.0 => Some(linear(1.0 / constant, 0.0)),
            (_, 0) if name.starts_with("add") => shift(1.0, &name["add".len()..]),
            (_, 0) => shift(-1.0, name.strip_prefix("subtract")?),
            _ => None,
        }
    }

    fn holds(&self, input: f64, output: f64) -> bool {
        /// Far above the rounding of floats, and far below a wrap around.
        const TOLERANCE: f64 = 1e-12;
        self.safe_time_unit.is_none_or(|unit| SAFE_TIMES.contains(&(input * unit)))
            && self.linear.as_ref().is_none_or(|Linear { factor, offset, slack }| {
                let magnitude = (input * factor).abs() + offset.abs();
                (input * factor + offset - output).abs() < slack + TOLERANCE * magnitude
            })
    }
}

fn is_among(name: &str, names: &str) -> bool {
    names.split(' ').any(|own| own == name)
}

/// What one stored unit is worth.
fn fraction(data_type: &DataType) -> f64 {
    match data_type {
        DataType::Decimal { scale, .. } | DataType::DateTime64 { scale, .. } => {
            1.0 / 10f64.powi((*scale).into())
        }
        _ => 1.0,
    }
}

fn seconds(data_type: &DataType) -> f64 {
    if data_type.is_date() { DAY } else { fraction(data_type) }
}

/// For the end of a function's name.
fn seconds_in(unit: &str) -> Option<f64> {
    let lengths = [
        ("Nano", 1e-9),
        ("Micro", 1e-6),
        ("Milli", 1e-3),
        ("Second", 1.0),
        ("Minute", 60.0),
        ("Hour", 3600.0),
    ];
    lengths.into_iter().find(|(name, _)| unit.starts_with(name)).map(|(_, length)| length)
}

fn zone_of(data_type: &DataType) -> Option<TimeZone> {
    match data_type {
        DataType::DateTime(zone) | DataType::DateTime64 { zone, .. } => *zone,
        _ => None,
    }
}

fn sole_argument<'a>(call: &KernelFacts<'a>) -> Option<&'a Expr> {
    let mut varying = call.arguments.iter().filter(|argument| argument.as_literal().is_none());
    varying.next().filter(|_| varying.next().is_none())
}

pub(super) fn compile(expr: &Expr, schema: &SchemaRef) -> Option<Arc<dyn PhysicalExpr>> {
    let unqualified = expr.clone().transform(|node| match node {
        Expr::Column(column) => Ok(Transformed::yes(Expr::Column(Column::new_unqualified(column.name)))),
        node => Ok(Transformed::no(node)),
    });
    let schema = DFSchema::try_from(schema.clone()).ok()?;
    create_physical_expr(&unqualified.ok()?.data, &schema, &ExecutionProps::new(), &Default::default()).ok()
}

/// `None` on an error, which is raised later if a real row causes it.
pub(super) fn evaluate(
    expr: &Arc<dyn PhysicalExpr>,
    schema: &SchemaRef,
    values: &ArrayRef,
) -> Option<ArrayRef> {
    let batch = RecordBatch::try_new(schema.clone(), vec![values.clone()]).ok()?;
    expr.evaluate(&batch).ok()?.into_array(values.len()).ok()
}
