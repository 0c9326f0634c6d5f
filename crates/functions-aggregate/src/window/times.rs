//! Window functions of a value and its time.

use datafusion::logical_expr::Expr;
use hothouse_core::{DataType, Error, Result, bail};
use hothouse_functions::columns::{converted, count_steps, numbers};
use hothouse_functions::window::{WindowCall, WindowSpec, lower};
use hothouse_functions::{Call, TypedExpr};

fn float(call: &Call, index: usize) -> Result<Expr> {
    if !(call.data_type(index).is_number() || call.data_type(index).is_date_time()) {
        bail!(BadArguments, "Function {} takes numbers and times, not {}", call.name, call.data_type(index));
    }
    Ok(call.cast(index, &DataType::Float64)?.expr)
}

pub(super) fn derivative(call: &Call, _: &WindowSpec) -> Result<WindowCall> {
    let period = match call.count() {
        2 => TypedExpr::literal(1.0)?,
        3 if matches!(call.data_type(2), DataType::Interval(_)) => {
            if ["Month", "Quarter", "Year"].iter().any(|unit| call.data_type(2).to_string().ends_with(unit)) {
                return Err(Error::unsupported("A derivative by an interval whose length varies"));
            }
            let start = TypedExpr::default_of(DataType::DateTime64 {
                scale: 9,
                zone: Some(hothouse_core::TimeZone::UTC),
            })?;
            call.call("toFloat64", vec![call.call("plus", vec![start, call.argument(2)])?])?
        }
        _ => bail!(BadArguments, "Function {} takes a value, a time and perhaps an interval", call.name),
    };
    let unit = 10f64.powi(call.expect(1, DataType::is_date_time, "a time")?.scale().unwrap_or(0).into());
    let arguments = vec![float(call, 0)?, call.argument(1).expr, period.expr];
    Ok(lower(format!("{}[{unit}]", call.name), arguments, DataType::Float64, move |arguments, rows| {
        let (values, times, periods) = (
            converted::<f64>(&arguments[0])?,
            converted::<i64>(&arguments[1])?,
            converted::<f64>(&arguments[2])?,
        );
        let rise = |row: usize| match times[row].saturating_sub(times[row - 1]) {
            ..=0 => 0.0,
            elapsed => ((values[row] - values[row - 1]) / (elapsed as f64 / unit) * periods[row]).max(0.0),
        };
        let of_partition = |own: std::ops::Range<u32>| {
            own.clone().map(move |row| if row == own.start { 0.0 } else { rise(row as usize) })
        };
        Ok(numbers(rows.each_partition().flat_map(of_partition).collect()))
    }))
}

/// The values are weighed as of the last row of the frame.
pub(super) fn decayed(call: &Call, _: &WindowSpec) -> Result<WindowCall> {
    let (name, count) = (call.name, if call.name.ends_with("Count") { 2 } else { 3 });
    if call.count() != count {
        bail!(BadArguments, "Function {name} takes {} arguments", count - 1);
    }
    let arguments = [0, 1, count - 1].map(|index| float(call, index)).into_iter().collect::<Result<_>>()?;
    Ok(lower(name.into(), arguments, DataType::Float64, move |arguments, rows| {
        let (lengths, values, times) = (
            converted::<f64>(&arguments[0])?,
            converted::<f64>(&arguments[1])?,
            converted::<f64>(&arguments[2])?,
        );
        let (mut done, mut totals, mut results) =
            (0..0, (0.0, 0.0, f64::NAN), Vec::with_capacity(rows.frames.len()));
        for frame in rows.frames.iter().map(|frame| frame.start as usize..frame.end as usize) {
            if frame.start != done.start || frame.end < done.end {
                (done, totals) = (frame.start..frame.start, (0.0, 0.0, f64::NAN));
            }
            count_steps((frame.len() - done.len()) as u64)?;
            for row in done.end..frame.end {
                let fade = ((times[row.max(frame.start + 1) - 1] - times[row]) / lengths[row]).exp();
                totals = (
                    totals.0 * fade + values[row],
                    totals.1 * fade + 1.0,
                    (totals.2 * fade).max(values[row]),
                );
            }
            done = frame;
            results.push(match (name.trim_start_matches("exponentialTimeDecayed"), totals) {
                ("Sum", (sum, ..)) => sum,
                ("Count", (_, weights, _)) => weights,
                ("Max", (.., greatest)) => greatest,
                (_, (sum, weights, _)) => sum / weights,
            });
        }
        Ok(numbers(results))
    }))
}
