//! The comparison operators.
//!
//! Numbers of different types compare by their exact values. A constant is brought to the type of the
//! other side wherever that keeps the meaning, so that `column > literal` can prune.

mod numbers;

use std::cmp::Ordering;

use datafusion::logical_expr::{Operator, binary_expr};
use hothouse_core::{DataType, ErrorCode, Result, Value, bail, common_type, err};
use hothouse_formats::text::parse_integer;
use hothouse_functions::columns::{bits, comparator, without_padding};
use hothouse_functions::{Call, Function, Kernel, TypedExpr, cast, from_condition};

use crate::tuples;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("equals", (2, 2), "a = b.", |call| bind(call, Operator::Eq)),
    Function::new("notEquals", (2, 2), "a != b.", |call| bind(call, Operator::NotEq)),
    Function::new("less", (2, 2), "a < b.", |call| bind(call, Operator::Lt)),
    Function::new("greater", (2, 2), "a > b.", |call| bind(call, Operator::Gt)),
    Function::new("lessOrEquals", (2, 2), "a <= b.", |call| bind(call, Operator::LtEq)),
    Function::new("greaterOrEquals", (2, 2), "a >= b.", |call| bind(call, Operator::GtEq)),
    Function::new("isNotDistinctFrom", (2, 2), "a = b, where NULL equals NULL.", not_distinct).sees_nulls(),
    Function::new("isDistinctFrom", (2, 2), "a != b, where NULL equals NULL.", |call| {
        call.call("not", vec![not_distinct(call)?])
    })
    .sees_nulls(),
];

fn bind(call: &Call, operator: Operator) -> Result<TypedExpr> {
    let (left, right) = (call.argument(0), call.argument(1));
    let is_text = |side: &TypedExpr| side.is_constant() && side.data_type.is_string();
    let comparison = match left.is_constant() && (!right.is_constant() || is_text(&left)) {
        true => Comparison { call, operator: operator.swap().unwrap_or(operator), left: right, right: left },
        false => Comparison { call, operator, left, right },
    };
    comparison.lower()
}

fn not_distinct(call: &Call) -> Result<TypedExpr> {
    let is_null = |index| call.call("isNull", vec![call.argument(index)]);
    let both_null = call.call("and", vec![is_null(0)?, is_null(1)?])?;
    call.call("ifNull", vec![call.call("equals", call.arguments.clone())?, both_null])
}

/// If only one side is a constant, that is `right`.
struct Comparison<'a> {
    call: &'a Call<'a>,
    operator: Operator,
    left: TypedExpr,
    right: TypedExpr,
}

impl Comparison<'_> {
    fn lower(self) -> Result<TypedExpr> {
        use DataType::{Array, IPv4, IPv6, Map, Tuple, Uuid};
        let (left, right) = (&self.left.data_type, &self.right.data_type);
        let is_name = |side: &DataType| side.is_string() || side.as_enum().is_some();
        match (left, right) {
            _ if [left, right].iter().any(|side| side.holds(DataType::is_aggregate_state)) => {
                Err(self.call.illegal_types())
            }
            _ if !self.is_equality() && left.holds(DataType::is_json) => Err(self.call.illegal_types()),
            (DataType::Json(_), DataType::Json(_)) => {
                let shared = comparable_type(left, right)?;
                self.converted(&shared)?.generic()
            }
            _ if left.is_string() && right.is_string() => self.strings(),
            _ if right.is_string() && self.right.is_constant() => self.with_text(),
            _ if left.is_string() || right.is_string() => match is_name(left) && is_name(right) {
                true => self.converted(&DataType::String)?.strings(),
                false if [left, right].iter().any(|side| numbers::has_fraction(side)) => {
                    Err(self.call.illegal_types())
                }
                false => Err(err!(NoCommonType, "There is no supertype for types {left}, {right}")),
            },
            (Tuple(a), Tuple(b)) if a.elements.len() == b.elements.len() => self.tuples(),
            (Array(_), Array(_)) | (Map(..), Map(..)) => {
                let shared = comparable_type(left, right).map_err(|_| self.call.illegal_types())?;
                self.converted(&shared)?.generic()
            }
            (Uuid, Uuid) if !self.is_equality() => self.generic(),
            (Uuid, Uuid) | (IPv6, IPv6) => self.native(),
            (IPv4, IPv6) | (IPv6, IPv4) => self.converted(&IPv6)?.native(),
            _ if left.is_wide() || right.is_wide() => numbers::with_wide(self),
            _ => numbers::lower(self),
        }
    }

    fn is_equality(&self) -> bool {
        matches!(self.operator, Operator::Eq | Operator::NotEq)
    }

    fn converted(self, to: &DataType) -> Result<Self> {
        let context = self.call.context;
        Ok(Self { left: cast(self.left, to, context)?, right: cast(self.right, to, context)?, ..self })
    }

    /// Both sides must have the same Arrow form, and Arrow's order must be theirs.
    fn native(self) -> Result<TypedExpr> {
        if self.left.is_constant() {
            return self.generic();
        }
        Ok(from_condition(binary_expr(self.left.expr, self.operator, self.right.expr), false))
    }

    fn apply(self, kernel: Kernel) -> Result<TypedExpr> {
        self.call.apply(kernel.cheap(), vec![self.left, self.right])
    }

    fn generic(self) -> Result<TypedExpr> {
        let (test, data_type) = (Test::new(self.operator), self.left.data_type.clone());
        self.apply(Kernel::predicate(move |input| {
            let (left, right) = (input.column(0), input.column(1));
            let compare = comparator(&data_type, left.values(), right.values(), Ordering::Greater)?;
            Ok(bits(input.rows(), |row| test.passes(Some(compare(row & left.mask(), row & right.mask())))))
        }))
    }

    /// Beside a `FixedString`, zero bytes at the end do not count.
    fn strings(mut self) -> Result<TypedExpr> {
        if let (DataType::FixedString(length), Some(Value::String(mut text))) =
            (&self.left.data_type, self.right.value())
            && without_padding(&text).len() <= *length
        {
            text.resize(*length, 0);
            self.right = TypedExpr::constant(&Value::String(text), self.left.data_type.clone())?;
        }
        if self.left.data_type == self.right.data_type {
            return self.native();
        }
        let test = Test::new(self.operator);
        self.apply(Kernel::predicate(move |input| {
            let (left, right) = (input.strings(0)?, input.strings(1)?);
            let order = |row| without_padding(left.get(row)).cmp(without_padding(right.get(row)));
            Ok(bits(input.rows(), |row| test.passes(Some(order(row)))))
        }))
    }

    /// A constant string is read as a value of the other side's type.
    fn with_text(self) -> Result<TypedExpr> {
        let right = match parse_constant(self.call, &self.right, &self.left.data_type) {
            Err(error) if error.code() == ErrorCode::UnknownElementOfEnum && self.is_equality() => {
                TypedExpr::literal(i64::MAX)?
            }
            _ if self.call.only_types_matter() => TypedExpr::default_of(self.left.data_type.clone())?,
            parsed => parsed?,
        };
        Self { right, ..self }.lower()
    }

    fn tuples(self) -> Result<TypedExpr> {
        let call = self.call;
        let mut pairs: Vec<_> = tuples::elements(call, &self.left)?
            .into_iter()
            .zip(tuples::elements(call, &self.right)?)
            .collect();
        let compare = |name, (a, b): &(TypedExpr, TypedExpr)| call.call(name, vec![a.clone(), b.clone()]);
        let (name, strict_name) = match self.operator {
            Operator::Eq => ("equals", "and"),
            Operator::NotEq => ("notEquals", "or"),
            Operator::Lt => ("less", "less"),
            Operator::LtEq => ("lessOrEquals", "less"),
            Operator::Gt => ("greater", "greater"),
            _ => ("greaterOrEquals", "greater"),
        };
        let Some(last) = pairs.pop() else { bail!(NotImplemented, "Empty tuples cannot be compared") };
        let mut result = compare(name, &last)?;
        if self.is_equality() && !pairs.is_empty() {
            let tests = pairs.iter().map(|pair| compare(name, pair)).chain([Ok(result)]);
            return call.call(strict_name, tests.collect::<Result<_>>()?);
        }
        for pair in pairs.iter().rev() {
            let tied = call.call("and", vec![compare("equals", pair)?, result])?;
            result = call.call("or", vec![compare(strict_name, pair)?, tied])?;
        }
        Ok(result)
    }
}

/// Reads a constant string as a `to`. An integer may come back in a wider type.
pub(super) fn parse_constant(call: &Call, text: &TypedExpr, to: &DataType) -> Result<TypedExpr> {
    let value = text.value().unwrap_or(Value::Null);
    let bytes = value.as_bytes().unwrap_or_default();
    let mismatch = || err!(TypeMismatch, "Cannot convert string {value} to type {to}");
    if to.is_integer() && *to != DataType::Bool {
        let number = Value::Decimal { units: parse_integer(bytes).ok_or_else(mismatch)?, scale: 0 };
        return TypedExpr::literal(number);
    }
    const MAX_DATE_LENGTH: usize = "2000-01-01".len();
    match cast(text.clone(), to, call.context) {
        Ok(_) if to.is_date() && without_padding(bytes).len() > MAX_DATE_LENGTH => Err(mismatch()),
        Err(error) if error.code() == ErrorCode::CannotParseText => Err(mismatch()),
        parsed => parsed,
    }
}

/// A type in which two others can be compared, even if they have no common one to be stored in.
pub(super) fn comparable_type(left: &DataType, right: &DataType) -> Result<DataType> {
    let is_native = |side: &DataType| side.is_integer() || side.is_float();
    common_type(&[left.clone(), right.clone()]).or_else(|error| {
        let base = match (left.base(), right.base()) {
            (DataType::Array(a), DataType::Array(b)) => DataType::array(comparable_type(a, b)?),
            (DataType::Tuple(a), DataType::Tuple(b)) if a.elements.len() == b.elements.len() => {
                let elements = a.elements.iter().zip(&b.elements).map(|(a, b)| comparable_type(a, b));
                DataType::tuple(elements.collect::<Result<_>>()?)
            }
            (a, b) if a.is_integer() && b.is_integer() => DataType::Decimal { precision: 38, scale: 0 },
            (a, b) if is_native(a) && is_native(b) => DataType::Float64,
            _ => return Err(error),
        };
        Ok(base.nullable_if(left.is_nullable() || right.is_nullable()))
    })
}

/// An operator, as the orders for which it is true.
#[derive(Clone, Copy)]
struct Test {
    less: bool,
    equal: bool,
    greater: bool,
}

impl Test {
    fn new(operator: Operator) -> Self {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
        Self {
            less: matches!(operator, NotEq | Lt | LtEq),
            equal: matches!(operator, Eq | LtEq | GtEq),
            greater: matches!(operator, NotEq | Gt | GtEq),
        }
    }

    /// NaN has no order, and passes only `!=`.
    #[inline]
    fn passes(self, order: Option<Ordering>) -> bool {
        match order {
            Some(Ordering::Less) => self.less,
            Some(Ordering::Equal) => self.equal,
            Some(Ordering::Greater) => self.greater,
            None => self.less && self.greater,
        }
    }
}
