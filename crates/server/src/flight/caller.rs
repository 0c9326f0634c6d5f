//! Runs statements on behalf of one call.

use std::sync::Arc;

use hothouse_core::{Error, Header, NamedType, Result, Settings, Value, column};
use hothouse_formats::FormatOptions;
use hothouse_planner::Output;
use hothouse_sql::{Parameters, Parsed, StatementKind};
use parking_lot::Mutex;

use super::ipc::{self, ArrowEncoder};
use crate::client::Client;
use crate::pipeline::{Chunk, Encoder, Input, Options, Running, Scope};
use crate::process::Process;
use crate::session::Session;

#[derive(Clone)]
pub struct Caller {
    pub session: Arc<Session>,
    pub client: Arc<Client>,
    pub options: Options,
}

impl Caller {
    pub fn with_parameters(mut self, parameters: Parameters) -> Self {
        self.options.parameters = parameters;
        self
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.session.state.lock().settings.clone()
    }

    pub fn format_options(&self) -> FormatOptions {
        ipc::options(&self.settings(), self.session.shared.engine.time_zone)
    }

    pub fn parse(&self, sql: &str) -> Result<Parsed> {
        hothouse_sql::parse(sql.as_bytes(), &self.settings())
    }

    /// The reply is in the format ArrowStream.
    pub async fn query(&self, sql: &str) -> Result<Running> {
        let zone = self.session.shared.engine.time_zone;
        self.start(sql, None, |settings| Box::new(ArrowEncoder::new(ipc::options(settings, zone)))).await
    }

    /// Runs a statement to its end, and returns the number of rows that it inserted.
    pub async fn update(&self, sql: &str, data: Option<Input>) -> Result<u64> {
        let running = self.start(sql, data, |_| Box::new(Collector::default())).await?;
        Ok(finish(running).await?.progress.values().written_rows)
    }

    /// For a small result whose columns are all strings.
    pub async fn strings(&self, sql: &str) -> Result<Vec<Vec<String>>> {
        Ok(self.collect(sql).await?.1)
    }

    async fn collect(&self, sql: &str) -> Result<Collected> {
        let result = Arc::default();
        let collector = Collector(Some(Arc::clone(&result)));
        finish(self.start(sql, None, |_| Box::new(collector)).await?).await?;
        Ok(std::mem::take(&mut result.lock()))
    }

    /// The columns that a statement would return, if it has a result and changes nothing.
    pub async fn describe(&self, sql: &str) -> Result<Option<Header>> {
        use StatementKind::{Backup, Check, KillQuery, Select, System};
        let query = match self.parse(sql)?.statement.kind {
            Select(query) => query,
            Backup(_) | Check { .. } | KillQuery { .. } | System(_) => return Ok(None),
            // The rest are cheap to run, and JDBC takes a statement without a schema for an update.
            kind if kind.has_result() => return Ok(Some(self.collect(sql).await?.0)),
            _ => return Ok(None),
        };
        let columns = self.strings(&format!("DESCRIBE ({query})")).await?;
        columns
            .iter()
            .map(|row| Ok(NamedType::new(&row[0], row[1].parse()?)))
            .collect::<Result<_>>()
            .map(Some)
    }

    async fn start(
        &self,
        sql: &str,
        data: Option<Input>,
        encoder: impl FnOnce(&Settings) -> Box<dyn Encoder>,
    ) -> Result<Running> {
        let scope = Scope::new(self.session.clone(), self.client.clone(), self.options.clone()).await?;
        let statement = scope.prepare(sql.as_bytes())?;
        let input = data.unwrap_or_else(|| {
            let inline = statement.parsed.data_offset.and_then(|offset| sql.as_bytes().get(offset..));
            Input::Bytes(Box::new(std::io::Cursor::new(inline.unwrap_or_default().to_vec())))
        });
        let encoder = encoder(&statement.process.settings);
        Ok(statement.start(input, encoder))
    }
}

async fn finish(mut running: Running) -> Result<Arc<Process>> {
    loop {
        match running.next().await {
            Chunk::Part(_) => {}
            Chunk::End(_) => return Ok(running.process.clone()),
            Chunk::Failed(error, _) => return Err(error),
        }
    }
}

type Collected = (Header, Vec<Vec<String>>);

/// `None` throws the result away.
#[derive(Default)]
struct Collector(Option<Arc<Mutex<Collected>>>);

impl Encoder for Collector {
    fn header(&mut self, header: &Header, _: &mut Vec<u8>) -> Result<()> {
        self.0.iter().for_each(|result| result.lock().0 = header.clone());
        Ok(())
    }

    fn output(&mut self, output: Output, _: &mut Vec<u8>) -> Result<()> {
        let (Output::Rows(batch), Some(result)) = (output, &self.0) else { return Ok(()) };
        let (header, rows) = &mut *result.lock();
        let text = |value: Value| value.as_str().unwrap_or_default().to_owned();
        rows.extend((0..batch.num_rows()).map(|row| {
            let columns = header.iter().zip(batch.columns());
            columns.map(|(each, values)| text(column::value_at(&each.data_type, values, row))).collect()
        }));
        Ok(())
    }

    fn finish(&mut self, _: &Process, _: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, _: &Error, _: &mut Vec<u8>) {}
}
