//! Functions that see the block of rows that they run on, or that are called for their effect.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arrow::compute::concat;
use hothouse_core::{DataType, Nondeterminism, Result, bail};
use hothouse_functions::aggregate::{Groups, bind_merge};
use hothouse_functions::columns::{check_cancelled, comparator, gather, joined, numbers};
use hothouse_functions::{Call, Cost, Function, Kernel, TypedExpr, cast};
use tokio_util::sync::CancellationToken;

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("materialize", (1, 1), "The argument, as a column and not a constant.", |call| {
        call.apply(
            Kernel::new(call.data_type(0).clone(), |input| input.array(0)).cheap().unfolded(),
            call.arguments.clone(),
        )
    })
    .sees_type_names(),
    Function::new("identity", (1, 1), "The argument.", |call| Ok(call.argument(0))).sees_type_names(),
    Function::new("ignore", (0, Function::MANY), "0, once the arguments are computed.", |call| {
        call.kernel(DataType::UInt8, |input| Ok(numbers(vec![0u8; input.rows()])))
    })
    .sees_nulls()
    .drops_low_cardinality(),
    Function::new("indexHint", (0, Function::MANY), "1. It skips no rows.", |_| TypedExpr::literal(1u8))
        .sees_nulls()
        .drops_low_cardinality(),
    Function::new("throwIf", (1, 2), "0, or an error with a message if the argument is true.", throw_if),
    Function::new("sleep", (1, 1), "Waits some seconds for each block.", sleep),
    Function::new("sleepEachRow", (1, 1), "Waits some seconds for each row.", sleep),
    Function::new("blockSize", (0, 0), "The number of rows in the block.", |call| {
        call.kernel(DataType::UInt64, |input| Ok(numbers(vec![input.rows() as u64; input.rows()])))
    })
    .depends_on(Nondeterminism::Row),
    Function::new("rowNumberInBlock", (0, 0), "The number of the row in its block, from 0.", |call| {
        call.kernel(DataType::UInt64, |input| Ok(numbers((0..input.rows() as u64).collect())))
    })
    .depends_on(Nondeterminism::Row),
    Function::new(
        "rowNumberInAllBlocks",
        (0, 0),
        "The number of the row among all that this call has seen.",
        count_seen,
    )
    .depends_on(Nondeterminism::Row),
    Function::new(
        "blockNumber",
        (0, 0),
        "The number of the block among all that this call has seen.",
        count_seen,
    )
    .depends_on(Nondeterminism::Row),
    Function::new(
        "runningDifference",
        (1, 1),
        "The difference from the row before in the block.",
        running_difference,
    )
    .depends_on(Nondeterminism::Row)
    .sees_nulls(),
    Function::new(
        "runningAccumulate",
        (1, 2),
        "The result of the states so far in the block, or since a key changed.",
        running_accumulate,
    )
    .depends_on(Nondeterminism::Row)
    .sees_nulls(),
    Function::new("neighbor", (2, 3), "The value some rows away in the block, or a default.", neighbor)
        .depends_on(Nondeterminism::Row)
        .sees_nulls(),
];

fn throw_if(call: &Call) -> Result<TypedExpr> {
    call.expect_native_number(0)?;
    let message = match call.count() {
        2 => call.constant_string(1)?,
        _ => "Value passed to 'throwIf' function is non-zero".into(),
    };
    let kernel = Kernel::new(DataType::UInt8, move |input| {
        let conditions = input.numbers::<f64>(0)?;
        if (0..input.rows()).any(|row| conditions.get(row) != 0.0) {
            bail!(FunctionThrowIfValueIsNonZero, "{message}");
        }
        Ok(numbers(vec![0u8; input.rows()]))
    });
    call.apply(kernel.costing(Cost::Fallible).unfolded(), vec![call.argument(0)])
}

fn sleep(call: &Call) -> Result<TypedExpr> {
    call.expect(
        0,
        |found| found.is_unsigned_integer() || found.is_float(),
        "an unsigned integer or a float",
    )?;
    let Ok(each) = Duration::try_from_secs_f64(call.constant(0)?.as_f64().unwrap_or(0.0)) else {
        bail!(BadArguments, "Cannot sleep for an infinite or negative time");
    };
    let max = call.context.settings.function_sleep_max_microseconds_per_block;
    let (is_per_row, cancellation) = (call.name == "sleepEachRow", call.context.cancellation.clone());
    let kernel = Kernel::new(DataType::UInt8, move |input| {
        let total = each.saturating_mul(if is_per_row { input.rows() as u32 } else { 1 });
        if max > 0 && total.as_micros() > max.into() {
            bail!(
                TooSlow,
                "The maximum sleep time is {max} microseconds for a block. Requested: {}",
                total.as_micros()
            );
        }
        hothouse_core::scheduling::step_aside(|| wait(total, &cancellation))?;
        Ok(numbers(vec![0u8; input.rows()]))
    });
    call.apply(kernel.costing(Cost::Fallible).volatile(), Vec::new())
}

fn wait(total: Duration, cancellation: &CancellationToken) -> Result<()> {
    const STEP: Duration = Duration::from_millis(10);
    let start = Instant::now();
    while let Some(left) = total.checked_sub(start.elapsed()) {
        if cancellation.is_cancelled() {
            bail!(QueryWasCancelled, "Query was cancelled");
        }
        std::thread::sleep(left.min(STEP));
    }
    Ok(())
}

fn count_seen(call: &Call) -> Result<TypedExpr> {
    let (seen, counts_blocks) = (AtomicU64::new(0), call.name == "blockNumber");
    let kernel = Kernel::new(DataType::UInt64, move |input| {
        let rows = input.rows() as u64;
        let first = seen.fetch_add(if counts_blocks { 1 } else { rows }, Ordering::Relaxed);
        Ok(numbers((0..rows).map(|row| if counts_blocks { first } else { first + row }).collect()))
    });
    call.apply(kernel.stateful(), Vec::new())
}

fn check_allowed(call: &Call) -> Result<()> {
    if !call.context.settings.allow_deprecated_error_prone_window_functions {
        bail!(
            DeprecatedFunction,
            "Function {} is deprecated, since its result depends on where blocks end. Use a window function, \
             or set allow_deprecated_error_prone_window_functions = 1",
            call.name
        );
    }
    Ok(())
}

/// The first row is its own predecessor, and NULL rows are passed over.
fn running_difference(call: &Call) -> Result<TypedExpr> {
    check_allowed(call)?;
    let value = match call.data_type(0) {
        found if found.base().is_integer() || found.base().is_float() => call.argument(0),
        found if found.base().is_date() || matches!(found.base(), DataType::DateTime(_)) => {
            let number =
                DataType::integer(*found.base() == DataType::Date32, found.base().fixed_size().unwrap_or(4));
            call.arguments[0].retyped(number.nullable_if(found.is_nullable()))
        }
        _ => return Err(call.illegal_type(0, "a number, a date or a time")),
    };
    let kernel = Kernel::new(value.data_type.clone(), |input| {
        let (values, mut last) = (input.array(0)?, None);
        let before = (0..input.rows() as u32).map(|row| match values.is_valid(row as usize) {
            true => last.replace(row).unwrap_or(row),
            false => row,
        });
        gather(&values, before.collect())
    });
    call.call("minus", vec![value.clone(), call.apply(kernel, vec![value])?])
}

fn running_accumulate(call: &Call) -> Result<TypedExpr> {
    check_allowed(call)?;
    let DataType::AggregateFunction(states) = call.data_type(0) else {
        return Err(call.illegal_type(0, "an AggregateFunction"));
    };
    let (bound, key) = (bind_merge(states, "Merge", call.context)?, call.types().get(1).cloned());
    call.kernel(bound.result.clone(), move |input| {
        let (rows, keys) = (input.array(0)?, input.array(usize::from(key.is_some()))?);
        let order =
            key.as_ref().map(|key| comparator(key, &keys, &keys, std::cmp::Ordering::Greater)).transpose()?;
        let mut running = bound.create(1);
        let mut results = vec![running.finish(1)?.slice(0, 0)];
        for row in 0..input.rows() {
            check_cancelled()?;
            if row > 0 && order.as_ref().is_some_and(|order| order(row - 1, row).is_ne()) {
                running = bound.create(1);
            }
            running.add(&[rows.slice(row, 1)], Groups::One)?;
            results.push(running.finish(1)?);
        }
        Ok(concat(&Vec::from_iter(results.iter().map(AsRef::as_ref)))?)
    })
}

fn neighbor(call: &Call) -> Result<TypedExpr> {
    check_allowed(call)?;
    call.expect_integer(1)?;
    let default = call
        .arguments
        .get(2)
        .cloned()
        .map_or_else(|| TypedExpr::default_of(call.data_type(0).clone()), Ok)?;
    let result = hothouse_core::common_type(&[call.data_type(0).clone(), default.data_type.clone()])?;
    let arguments = vec![call.cast(0, &result)?, call.argument(1), cast(default, &result, call.context)?];
    let kernel = Kernel::new(result, |input| {
        let (sources, _) = joined([&input.array(0)?, &input.array(2)?])?;
        let (rows, offsets) = (input.rows() as i128, input.numbers::<i128>(1)?);
        let source = |row| {
            Some(row + offsets.get(row as usize)).filter(|at| (0..rows).contains(at)).unwrap_or(rows + row)
        };
        gather(&sources, (0..rows).map(|row| source(row) as u32).collect())
    });
    call.apply(kernel, arguments)
}
