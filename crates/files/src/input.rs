//! Runs format readers, which block on their input, away from the threads that run queries.

use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use hothouse_core::{DataType, Result, err, memory};
use hothouse_formats::{FormatOptions, FormatReader, InputBlock};
use hothouse_planner::{QueryContext, evaluate_constant};
use hothouse_sql::parse_expression;

/// For data that comes with the statement, in which a cell of VALUES may be any constant expression.
pub fn input_options(context: &QueryContext) -> FormatOptions {
    let options = file_options(context);
    let context = context.clone();
    FormatOptions {
        evaluator: Some(Arc::new(move |text, data_type| evaluate_cell(&context, text, data_type))),
        ..options
    }
}

/// For data from a file, whose text is never run as SQL.
pub(crate) fn file_options(context: &QueryContext) -> FormatOptions {
    FormatOptions {
        temporary_folder: Some(context.engine.storage.tmp_path().into()),
        ..FormatOptions::new(&context.settings, context.time_zone())
    }
}

/// A NULL is returned uncast, for the format reader to handle.
fn evaluate_cell(context: &QueryContext, text: &[u8], data_type: &DataType) -> Result<ArrayRef> {
    let text =
        str::from_utf8(text).map_err(|_| err!(SyntaxError, "An expression among VALUES is not UTF-8"))?;
    let expr = parse_expression(text)?;
    let (own_type, value) = evaluate_constant(context, &expr, None)?;
    if value.logical_null_count() > 0 {
        Ok(new_null_array(&data_type.to_arrow(), 1))
    } else if own_type == *data_type {
        Ok(value)
    } else {
        Ok(evaluate_constant(context, &expr, Some(data_type))?.1)
    }
}

/// Runs `work` on a blocking thread. It starts at once, without waiting for a poll.
pub fn run_blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    let task = memory::spawn_blocking(work);
    async { task.await.unwrap_or_else(|error| Err(err!(LogicalError, "Reading the data failed: {error}"))) }
}

/// Starts reading now, and stays one block ahead. The reader holds no thread while the stream is not polled.
pub fn blocks(reader: FormatReader) -> BoxStream<'static, Result<InputBlock>> {
    let read_next = |mut reader: FormatReader| run_blocking(move || Ok((reader.next().transpose()?, reader)));
    stream::try_unfold(read_next(reader), move |next| async move {
        let (block, reader) = next.await?;
        Ok(block.map(|block| (block, read_next(reader))))
    })
    .boxed()
}
