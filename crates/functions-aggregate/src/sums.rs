//! Counts, sums, means and bitwise folds: aggregates whose state is one or two numbers.

use arrow::array::ArrayRef;
use hothouse_core::{DataType, MAX_DECIMAL_PRECISION, Result, Wide};
use hothouse_functions::aggregate::fold::{And, Operation, Or, Xor, count, fold_bits, narrowed, sum_in};
use hothouse_functions::aggregate::states::{HeapSize, forget_first, unpack};
use hothouse_functions::aggregate::{
    Aggregate, Bound, Bytes, Groups, Layout, Nulls, Signature, States, side_by_side,
};
use hothouse_functions::cast_array;
use hothouse_functions::columns::{Number, WideNumbers, converted, numbers, stored_as, wide_numbers};

pub(super) const AGGREGATES: &[Aggregate] = &[
    Aggregate::new("count", (0, 1), "The number of rows, or of values that are not NULL.", |_| Ok(count()))
        .nulls(Nulls::Count)
        .bytes(Bytes::ClickHouse)
        .case_insensitive(),
    Aggregate::new("sum", (1, 1), "The sum, in the widest type of its kind.", sum)
        .bytes(Bytes::Flagged)
        .case_insensitive(),
    Aggregate::new("sumWithOverflow", (1, 1), "The sum, in the type of the argument.", |call| {
        match call.expect(0, |own| own.is_number() || own.is_wide(), "a number")? {
            result if result.is_wide() => Ok(WideSums::bound(result)),
            result => Ok(narrowed(sum(call)?, result)),
        }
    }),
    Aggregate::new("sumCount", (1, 1), "The sum and the count, as a tuple.", |call| {
        Ok(with_count(sum(call)?))
    })
    .nulls(Nulls::Count),
    Aggregate::new("avg", (1, 1), "The arithmetic mean.", average).bytes(Bytes::Flagged).case_insensitive(),
    Aggregate::new("avgWeighted", (2, 2), "The mean, with weights.", weighted_average),
    Aggregate::new("groupBitAnd", (1, 1), "The bitwise AND.", bits::<And>)
        .aliases(&["bitwise_and_agg", "BIT_AND"]),
    Aggregate::new("groupBitOr", (1, 1), "The bitwise OR.", bits::<Or>)
        .aliases(&["bitwise_or_agg", "BIT_OR"]),
    Aggregate::new("groupBitXor", (1, 1), "The bitwise exclusive OR.", bits::<Xor>)
        .aliases(&["bitwise_xor_agg", "BIT_XOR"]),
];

pub(super) fn sum(call: &Signature) -> Result<Bound> {
    Ok(match &call.types[0] {
        found if found.is_unsigned_integer() => sum_in::<u64>(DataType::UInt64),
        found if found.is_signed_integer() || found.as_enum().is_some() => sum_in::<i64>(DataType::Int64),
        &DataType::Decimal256 { scale, .. } => {
            WideSums::bound(&DataType::Decimal256 { precision: 76, scale })
        }
        found if found.is_wide() => WideSums::bound(found),
        found if found.is_float() => sum_in::<f64>(DataType::Float64),
        found @ DataType::Interval(_) => sum_in::<i64>(found.clone()),
        &DataType::Decimal { scale, .. } => {
            sum_in::<i128>(DataType::Decimal { precision: MAX_DECIMAL_PRECISION, scale })
        }
        _ => return Err(call.illegal_type(0, "a number")),
    })
}

fn with_count(sum: Bound) -> Bound {
    side_by_side(vec![sum, count()]).map_input(|inner, arguments, groups| {
        inner.add(&[arguments[0].clone(), arguments[0].clone()], groups)
    })
}

fn average(call: &Signature) -> Result<Bound> {
    let data_type = call.types[0].clone();
    if data_type.is_wide() {
        let (sums, context) = (sum(call)?, call.context.clone());
        let total = sums.result.clone();
        let floats =
            sums.map(DataType::Float64, move |sums| cast_array(&sums, &total, &DataType::Float64, &context));
        return Ok(mean(with_count(floats), 1.0));
    } else if data_type.is_temporal()
        || data_type.is_time_of_day()
        || matches!(data_type, DataType::Interval(_))
    {
        // The precision decides only how many bytes a serialized sum takes.
        let precision = if data_type.scale().is_some() { MAX_DECIMAL_PRECISION } else { 18 };
        let sum = sum_in::<i128>(DataType::Decimal { precision, scale: 0 });
        return Ok(with_count(sum).map(data_type.clone(), move |parts| {
            let (sums, counts) = sums_and_counts::<i128>(&parts)?;
            stored_as(
                sums.into_iter().zip(counts).map(|(sum, count)| rounded_mean(sum, count)).collect(),
                &data_type,
            )
        }));
    }
    let unit = match call.expect(0, DataType::is_number, "a number or a time")? {
        DataType::Decimal { scale, .. } => 10i128.pow((*scale).into()) as f64,
        _ => 1.0,
    };
    Ok(mean(with_count(sum(call)?), unit))
}

/// ClickHouse computes in the type of the weights, so an integer weight drops the fraction of a value.
fn weighted_average(call: &Signature) -> Result<Bound> {
    fn in_type<T: Number>(sums: DataType) -> Bound {
        let sums = side_by_side(vec![sum_in::<T>(sums.clone()), sum_in::<T>(sums)]).map_input(
            |inner, arguments, groups| {
                let (values, weights) = (converted::<T>(&arguments[0])?, converted::<T>(&arguments[1])?);
                let products = values.iter().zip(&weights).map(|(value, &weight)| value.mul_wrapping(weight));
                inner.add(&[numbers(products.collect()), arguments[1].clone()], groups)
            },
        );
        mean(sums, 1.0)
    }
    call.expect_native_number(0)?;
    Ok(match call.expect_native_number(1)? {
        weight if weight.is_float() => in_type::<f64>(DataType::Float64),
        weight if weight.is_signed_integer() => in_type::<i64>(DataType::Int64),
        _ => in_type::<u64>(DataType::UInt64),
    })
}

/// The quotient of a pair, whose first is in `unit`ths.
fn mean(sum_and_count: Bound, unit: f64) -> Bound {
    sum_and_count.map(DataType::Float64, move |parts| {
        let (sums, counts) = sums_and_counts::<f64>(&parts)?;
        Ok(numbers(sums.iter().zip(counts).map(|(sum, count)| sum / unit / count).collect()))
    })
}

fn sums_and_counts<T: Number>(parts: &ArrayRef) -> Result<(Vec<T>, Vec<T>)> {
    Ok((converted(&unpack(parts)[0])?.to_vec(), converted(&unpack(parts)[1])?.to_vec()))
}

/// A half goes to the even neighbour.
fn rounded_mean(sum: i128, count: i128) -> i128 {
    let count = count.max(1);
    let (mean, twice_rest) = (sum.div_euclid(count), 2 * sum.rem_euclid(count));
    mean + i128::from(twice_rest > count || (twice_rest == count && mean & 1 == 1))
}

fn bits<O: Operation<u64>>(call: &Signature) -> Result<Bound> {
    let result = match call.expect(0, DataType::is_integer, "an integer")? {
        DataType::Bool => &DataType::UInt8,
        other => other,
    };
    Ok(narrowed(fold_bits::<O>(), result))
}

#[derive(Clone)]
struct WideSums {
    totals: Vec<Wide>,
    result: DataType,
}

impl WideSums {
    fn bound(result: &DataType) -> Bound {
        Bound::like(
            result.clone(),
            Layout::value(result),
            Self { totals: Vec::new(), result: result.clone() },
        )
    }
}

impl States for WideSums {
    fn grow(&mut self, count: usize) {
        self.totals.resize(count, Wide::ZERO);
    }

    fn add(&mut self, arguments: &[ArrayRef], groups: Groups) -> Result<()> {
        self.merge(&arguments[0], groups)
    }

    fn merge(&mut self, saved: &ArrayRef, groups: Groups) -> Result<()> {
        for (row, value) in WideNumbers::of(saved, &self.result)?.values.into_iter().enumerate() {
            let total = &mut self.totals[groups.of(row)];
            *total = total.wrapping_add(value);
        }
        Ok(())
    }

    fn save(&mut self, count: usize) -> Result<ArrayRef> {
        wide_numbers(count, &self.result, |group| Ok(self.totals[group]))
    }

    fn finish(&mut self, count: usize) -> Result<ArrayRef> {
        self.save(count)
    }

    fn forget(&mut self, count: usize) -> Result<()> {
        forget_first(&mut self.totals, count);
        Ok(())
    }

    fn size(&self) -> usize {
        self.totals.heap_size()
    }
}
