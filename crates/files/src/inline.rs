//! The table function `format([name, [structure,]] data)`, whose data is in the query.

use std::io::Cursor;

use bytes::Bytes;
use hothouse_core::{Error, Result, Value, bail, err};
use hothouse_formats::{Format, InputBlock};
use hothouse_planner::{QueryContext, RowsTable, Source, table_function_arguments};
use hothouse_sql::TableFunctionCall;

use crate::format::undetectable;
use crate::input::{input_options, run_blocking};
use crate::structure::{Declared, declared_structure};

pub async fn inline_table(context: &QueryContext, call: &TableFunctionCall) -> Result<Source> {
    let arguments = table_function_arguments(context, &call.arguments).await?;
    let Some(texts) = arguments.iter().map(Value::as_bytes).collect::<Option<Vec<_>>>() else {
        bail!(BadArguments, "The arguments of table function format must be strings");
    };
    let Some((data, words)) = texts.split_last().filter(|(_, words)| words.len() <= 2) else {
        bail!(NumberOfArgumentsDoesntMatch, "Table function format takes ([format, [structure,]] data)");
    };
    let word = |index: usize| {
        words.get(index).map(|word| String::from_utf8_lossy(word)).filter(|word| word != "auto")
    };
    let format = word(0).map_or_else(
        || Format::from_contents(data).ok_or_else(undetectable),
        |name| Format::from_name(&name),
    )?;
    let declared = match word(1) {
        Some(structure) => Some(Box::pin(declared_structure(context, &structure)).await?),
        None => None,
    };
    let (data, options) = (Bytes::copy_from_slice(data), input_options(context));
    run_blocking(move || {
        let input = || Box::new(Cursor::new(data.clone()));
        let empty =
            || err!(CannotExtractTableStructure, "The data is empty, so the structure must be specified");
        let Declared { columns, header, fill, .. } = match declared {
            Some(declared) => declared,
            None => format.infer_header(&options, input())?.ok_or_else(empty)?.into(),
        };
        if columns.len() != header.len() {
            return Err(Error::unsupported("An ALIAS column in format()"));
        }
        let filled =
            |block: InputBlock| fill.as_ref().map_or_else(|| Ok(block.batch.clone()), |fill| fill(&block));
        let mut batches = Vec::new();
        for block in format.reader(&header, &options, input())? {
            batches.push(filled(block?)?);
        }
        Ok(RowsTable::new(columns, batches).into())
    })
    .await
}
