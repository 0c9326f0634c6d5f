//! Comparison kernels several times as fast as Arrow's, for integers with integers and strings with constants. A short
//! string is compared by its view, as one number.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryViewArray, BooleanArray, MAX_INLINE_VIEW_LEN, UInt8Array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType as Arrow;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result as PlanResult};
use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Expr, ExprSchemable, Operator, ScalarFunctionArgs, ScalarUDF, Volatility,
};
use hothouse_core::{Result, bail};
use hothouse_functions::columns::converted;
use hothouse_functions::columns::cpu::vectorised;
use hothouse_functions::{ClosureUdf, with_number};

/// With more members, a lookup in a set beats comparing with each.
const MAX_LIST_LENGTH: usize = 8;

/// Replaces DataFusion's comparisons with ours. This must run after pruning, which recognises only DataFusion's.
pub fn with_quick_comparisons(expr: Expr, input: &DFSchema) -> PlanResult<Expr> {
    let replace = |node: Expr| {
        Ok(match quick(&node, input) {
            Some(quick) => Transformed::yes(quick),
            None => Transformed::no(node),
        })
    };
    Ok(expr.transform_up(replace)?.data)
}

fn quick(expr: &Expr, input: &DFSchema) -> Option<Expr> {
    let (left, others, test, is_negated) = match expr {
        Expr::Cast(cast)
            if *cast.field.data_type() == Arrow::UInt8
                && cast.expr.get_type(input).ok()? == Arrow::Boolean =>
        {
            return Some(as_number().call(vec![(*cast.expr).clone()]));
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (test, is_negated) = match op {
                Operator::Eq | Operator::NotEq => (Test::Equal, *op == Operator::NotEq),
                Operator::Lt | Operator::GtEq => (Test::Less, *op == Operator::GtEq),
                Operator::Gt | Operator::LtEq => (Test::Greater, *op == Operator::LtEq),
                _ => return None,
            };
            (left, std::slice::from_ref(&**right), test, is_negated)
        }
        Expr::InList(InList { expr, list, negated }) if (1..=MAX_LIST_LENGTH).contains(&list.len()) => {
            (expr, &list[..], Test::Equal, *negated)
        }
        _ => return None,
    };
    let form = left.get_type(input).ok()?;
    let are_constants = others.iter().all(|other| other.as_literal().is_some_and(|value| !value.is_null()));
    let is_known = match form {
        Arrow::BinaryView => test == Test::Equal && are_constants,
        Arrow::Decimal128(..) => are_constants || others.len() == 1,
        _ => form.is_integer() && (are_constants || others.len() == 1),
    };
    (is_known && others.iter().all(|other| other.get_type(input).is_ok_and(|own| own == form)))
        .then(|| comparison(test, is_negated).call(std::iter::once(&**left).chain(others).cloned().collect()))
}

fn comparison(test: Test, is_negated: bool) -> ScalarUDF {
    const NAMES: [[&str; 2]; 3] =
        [["isEqual", "isNotEqual"], ["isLess", "isNotLess"], ["isGreater", "isNotGreater"]];
    let name = NAMES[test as usize][usize::from(is_negated)];
    let invoke = move |call| compare_with_any(&call, test, is_negated);
    ClosureUdf::new(name, Some(Arrow::Boolean), Volatility::Immutable, invoke).into()
}

/// Every comparison function. Each has a distinct name.
pub fn comparisons() -> impl Iterator<Item = ScalarUDF> {
    let tests = [Test::Equal, Test::Less, Test::Greater].into_iter();
    tests.flat_map(|test| [false, true].map(|is_negated| comparison(test, is_negated))).chain([as_number()])
}

/// A comparison's result as a `UInt8`, eight rows at a time.
fn as_number() -> ScalarUDF {
    let invoke = |call: ScalarFunctionArgs| {
        let truths = call.args[0].to_array(call.number_rows)?;
        let spread = |bits: &u8| {
            let isolated = u64::from_le_bytes([*bits; 8]) & 0x8040_2010_0804_0201;
            (isolated + 0x7f7f_7f7f_7f7f_7f7f) >> 7 & 0x0101_0101_0101_0101
        };
        let words: Buffer =
            truths.as_boolean().values().sliced().iter().map(|bits| spread(bits).to_le()).collect();
        let numbers = UInt8Array::new(ScalarBuffer::new(words, 0, truths.len()), truths.nulls().cloned());
        Ok(ColumnarValue::Array(Arc::new(numbers)))
    };
    ClosureUdf::new("truthAsNumber", Some(Arrow::UInt8), Volatility::Immutable, invoke).into()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Test {
    Equal,
    Less,
    Greater,
}

/// Whether the first argument passes the test with any of the others.
fn compare_with_any(call: &ScalarFunctionArgs, test: Test, is_negated: bool) -> PlanResult<ColumnarValue> {
    let left = call.args[0].to_array(call.number_rows)?;
    let (mut passing, mut nulls) = (None, left.nulls().cloned());
    for other in &call.args[1..] {
        let right = match other {
            ColumnarValue::Scalar(value) if !value.is_null() => value.to_array()?,
            other => other.to_array(left.len())?,
        };
        nulls = NullBuffer::union(nulls.as_ref(), right.nulls().filter(|own| own.null_count() > 0));
        let own = compare(&left, &right, test)?;
        passing = Some(passing.map_or_else(|| own.clone(), |earlier: BooleanBuffer| &earlier | &own));
    }
    let passing = passing.unwrap_or_else(|| BooleanBuffer::new_unset(left.len()));
    Ok(ColumnarValue::Array(Arc::new(BooleanArray::new(if is_negated { !&passing } else { passing }, nulls))))
}

/// `right` has as many rows as `left`, or is a single constant.
fn compare(left: &ArrayRef, right: &ArrayRef, test: Test) -> Result<BooleanBuffer> {
    with_number!(left.data_type(), T => {
        let (left, right) = (converted::<T>(left)?, converted::<T>(right)?);
        Ok(match test {
            Test::Equal => packed(&left, &right, |a, b| a == b),
            Test::Less => packed(&left, &right, |a, b| a < b),
            Test::Greater => packed(&left, &right, |a, b| a > b),
        })
    }, else match (left.as_binary_view_opt(), right.as_binary_view_opt()) {
        (Some(strings), Some(constant)) => Ok(equal_strings(strings, constant)),
        _ => bail!(LogicalError, "Cannot compare values of {}", left.data_type()),
    })
}

fn equal_strings(strings: &BinaryViewArray, constant: &BinaryViewArray) -> BooleanBuffer {
    let wanted = constant.value(0);
    if wanted.len() <= MAX_INLINE_VIEW_LEN as usize {
        return packed(strings.views(), constant.views(), |a, b| a == b);
    }
    // The lower half of a view is the length and the first four bytes.
    let start = constant.views()[0] as u64;
    BooleanBuffer::collect_bool(strings.len(), |row| {
        strings.views()[row] as u64 == start && strings.value(row) == wanted
    })
}

/// Compares into bytes, which vectorises for every width, and packs eight bytes with one multiplication.
pub(super) fn packed<T: Copy>(left: &[T], right: &[T], test: impl Fn(T, T) -> bool + Copy) -> BooleanBuffer {
    const BLOCK: usize = 512;
    let mut bits = vec![0u8; left.len().div_ceil(BLOCK) * BLOCK / 8];
    vectorised(
        #[inline(always)]
        || {
            let mut bytes = [0u8; BLOCK];
            for (index, (values, bits)) in
                left.chunks(BLOCK).zip(bits.chunks_exact_mut(BLOCK / 8)).enumerate()
            {
                if let &[constant] = right {
                    for (byte, &value) in bytes.iter_mut().zip(values) {
                        *byte = test(value, constant).into();
                    }
                } else {
                    for ((byte, &value), &other) in bytes.iter_mut().zip(values).zip(&right[index * BLOCK..])
                    {
                        *byte = test(value, other).into();
                    }
                }
                for (bits, eight) in bits.iter_mut().zip(bytes.as_chunks::<8>().0) {
                    *bits = (u64::from_le_bytes(*eight).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
                }
            }
        },
    );
    BooleanBuffer::new(Buffer::from_vec(bits), 0, left.len())
}
