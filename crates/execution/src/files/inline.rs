//! The table function `format([name, [structure,]] data)`, whose data is in the query.

use std::io::Cursor;

use bytes::Bytes;
use hothouse_core::{Header, Result, Value, bail, err};
use hothouse_formats::Format;
use hothouse_sql::TableFunctionCall;
use itertools::Itertools;

use super::format::undetectable;
use crate::input::unblocked;
use crate::{QueryContext, RowsTable, Source, TableColumn, table_function_arguments};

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
    let declared = word(1).map(|structure| structure.parse::<Header>()).transpose()?;
    let (data, options) = (Bytes::copy_from_slice(data), context.input_options());
    unblocked(move || {
        let input = || Box::new(Cursor::new(data.clone()));
        let header = match declared {
            Some(header) => header,
            None => format.infer_header(&options, input())?.ok_or_else(|| {
                err!(CannotExtractTableStructure, "The data is empty, so the structure must be specified")
            })?,
        };
        let batches = format.reader(&header, &options, input())?.map_ok(|block| block.batch).try_collect()?;
        Ok(RowsTable::new(TableColumn::from_header(&header), batches).into())
    })
    .await
}
