//! Tables whose rows come as a stream: `input()` and `generateRandom()`.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, stream};
use hothouse_context::{Batches, stream_source};
use hothouse_core::{Header, Result, TableName, Value, bail, err};
use hothouse_formats::Format;
use hothouse_planner::{QueryContext, ScanRequest, Source, Table, TableColumn, table_function_arguments};
use hothouse_sql::TableFunctionCall;
use parking_lot::Mutex;

use crate::input::{blocks, input_options};
use crate::structure::{Declared, declared_structure};

pub(crate) struct Piped {
    pub columns: Vec<TableColumn>,
    /// Takes the most rows that are needed.
    pub open: Arc<dyn Fn(Option<usize>) -> Result<Batches> + Send + Sync>,
}

impl fmt::Debug for Piped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Piped").field(&self.columns).finish()
    }
}

#[async_trait]
impl Table for Piped {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let (open, request) = (self.open.clone(), Arc::new(request));
        stream_source(context, request.schema.clone(), 1, move |_| {
            let request = request.clone();
            let batches = open(request.limit).unwrap_or_else(|error| stream::iter([Err(error)]).boxed());
            batches.map(move |batch| request.project(&batch?)).boxed()
        })
    }
}

/// The structure that a table function takes as its first argument.
pub(crate) async fn structure(context: &QueryContext, name: &str, arguments: &[Value]) -> Result<Declared> {
    let Some(text) = arguments.first().and_then(Value::as_str) else {
        let lacking =
            || hothouse_core::Error::unsupported(format_args!("{name}() without a structure, here,"));
        return context.insertion.clone().map(Into::into).ok_or_else(lacking);
    };
    let declared = Box::pin(declared_structure(context, text)).await?;
    if declared.columns.len() != declared.header.len() {
        bail!(BadArguments, "The structure of {name}() cannot have an ALIAS column");
    }
    Ok(declared)
}

/// The data of an `INSERT ... SELECT ... FROM input()`, before it is read.
pub struct ClientData(pub Declared);

fn input_name() -> TableName {
    TableName::new("", "input()")
}

impl ClientData {
    pub async fn declare(context: &QueryContext, call: &TableFunctionCall, table: &Header) -> Result<Self> {
        let context = &QueryContext { insertion: Some(table.clone()), ..context.clone() };
        let arguments = table_function_arguments(context, &call.arguments).await?;
        structure(context, "input", &arguments).await.map(Self)
    }

    pub fn offer_bytes(
        self,
        context: &QueryContext,
        format: &str,
        data: hothouse_formats::Input,
    ) -> Result<()> {
        let reader = Format::from_name(format)?.reader(&self.0.header, &input_options(context), data)?;
        let fill = self.0.fill.clone();
        let batches = blocks(reader).map(move |block| match &fill {
            Some(fill) => fill(&block?),
            None => Ok(block?.batch),
        });
        self.offer(context, batches.boxed());
        Ok(())
    }

    /// Makes these the rows of `input()` in the statement.
    pub fn offer(self, context: &QueryContext, batches: Batches) {
        let unread = Mutex::new(Some(batches));
        let open = move |_| {
            unread.lock().take().ok_or_else(|| err!(BadArguments, "A statement can read input() only once"))
        };
        let table = Piped { columns: self.0.columns, open: Arc::new(open) };
        context.snapshots.lock().insert(input_name(), Source::Table(Arc::new(table)));
    }
}

pub fn input_table(context: &QueryContext) -> Result<Source> {
    let offered = context.snapshots.lock().get(&input_name()).cloned();
    offered.ok_or_else(|| err!(BadArguments, "The table function input() is only for INSERT ... SELECT"))
}
