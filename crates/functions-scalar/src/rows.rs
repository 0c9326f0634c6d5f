//! Functions that take any values as one row.

use arrow::array::{Array, ArrayRef, AsArray};
use hothouse_core::{DataType, Header, NamedType, Result, bail};
use hothouse_formats::{Format, FormatOptions, Statistics};
use hothouse_functions::columns::{Lists, Strings, numbers, strings};
use hothouse_functions::{Call, Function, Kernel, TypedExpr};

pub(super) const FUNCTIONS: &[Function] = &[
    Function::new("formatRow", (2, Function::MANY), "Some values as a row in a format.", format_row)
        .sees_type_names(),
    Function::new("formatRowNoNewline", (2, Function::MANY), "The same, without its line break.", format_row)
        .sees_type_names(),
    Function::new(
        "byteSize",
        (1, Function::MANY),
        "The bytes that the values take in ClickHouse's memory.",
        |call| {
            let types = call.types();
            call.kernel(DataType::UInt64, move |input| {
                let columns = (0..types.len()).map(|index| input.array(index)).collect::<Result<Vec<_>>>()?;
                Ok(numbers(row_sizes(&types, &columns, input.rows())?))
            })
        },
    )
    .sees_nulls()
    .drops_low_cardinality(),
];

/// The binder passes the values as one tuple, whose names are those of the columns.
fn format_row(call: &Call) -> Result<TypedExpr> {
    let (format, cuts) = (Format::from_name(&call.constant_string(0)?)?, call.name.ends_with("NoNewline"));
    let (DataType::Tuple(row), 2) = (call.data_type(1), call.count()) else {
        bail!(BadArguments, "Function {} cannot be called in this place", call.name);
    };
    let header: Header = row
        .names
        .iter()
        .flatten()
        .zip(&row.elements)
        .map(|(name, own)| NamedType::new(name, own.clone()))
        .collect();
    let options = FormatOptions::new(&call.context.settings, call.context.time_zone);
    let kernel = Kernel::new(DataType::String, move |input| {
        let rows = header.batch(input.array(0)?.as_struct().columns().to_vec(), input.rows())?;
        strings(input.rows(), |row, out| {
            let mut writer = format.writer(&header, &options)?;
            writer.batch(&rows.slice(row, 1), out)?;
            writer.finish(&Statistics::default(), out)?;
            out.pop_if(|last| cuts && *last == b'\n');
            Ok(())
        })
    });
    call.apply(kernel, vec![call.argument(1)])
}

fn row_sizes(types: &[DataType], columns: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut totals = vec![0; rows];
    for (data_type, column) in types.iter().zip(columns) {
        let flag = u64::from(data_type.is_nullable());
        totals
            .iter_mut()
            .zip(sizes(data_type.base(), column)?)
            .for_each(|(total, size)| *total += size + flag);
    }
    Ok(totals)
}

fn sizes(data_type: &DataType, column: &ArrayRef) -> Result<Vec<u64>> {
    const OFFSET: u64 = 8;
    Ok(match (data_type, data_type.element()) {
        (DataType::Nothing, _) => vec![0; column.len()],
        (DataType::Tuple(tuple), _) => {
            row_sizes(&tuple.elements, column.as_struct().columns(), column.len())?
        }
        (_, Some(element)) => {
            let lists = Lists::of(column)?;
            let each = row_sizes(&[element], std::slice::from_ref(&lists.elements), lists.elements.len())?;
            lists.ranges().map(|range| OFFSET + each[range].iter().sum::<u64>()).collect()
        }
        _ if let Some(size) = data_type.fixed_size() => vec![size as u64; column.len()],
        (DataType::String, _) => {
            let texts = Strings::of(column)?;
            (0..column.len())
                .map(|row| OFFSET + if column.is_valid(row) { texts.get(row).len() as u64 } else { 0 })
                .collect()
        }
        _ => {
            return Err(hothouse_core::Error::unsupported(format_args!(
                "The size of a value of type {data_type}"
            )));
        }
    })
}
