//! `remote()` and `remoteSecure()`: a table of another ClickHouse or Hothouse server, over the native protocol.

mod conditions;
mod servers;

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};
use hothouse_connection::{Connection, Packet};
use hothouse_context::{Batches, stream_source};
use hothouse_core::quoting::quote;
use hothouse_core::{Error, Header, Result, TimeZone, Value, bail, column, err};
use hothouse_formats::native::Block;
use hothouse_planner::{QueryContext, ScanRequest, Table, TableColumn, table_function_arguments};
use hothouse_sql::{Expr, ExprKind, OutsideSource, Place, TableFunctionCall};
use hothouse_storage::Secret;
use itertools::Itertools;

use self::servers::Servers;
use crate::input::run_blocking;
use crate::listing::FileListing;

pub struct RemoteTable {
    servers: Arc<Servers>,
    /// A table's name, or a call of a table function, as SQL.
    source: String,
    is_function: bool,
    columns: Vec<TableColumn>,
    /// That of the other server.
    time_zone: TimeZone,
}

impl fmt::Debug for RemoteTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RemoteTable")
    }
}

impl RemoteTable {
    /// `remote(addresses[, database.table | database, table | function(...)][, user[, password[, sharding key]]])`.
    /// `None` for another function.
    pub async fn open(context: &QueryContext, call: &TableFunctionCall) -> Result<Option<Self>> {
        let Some(Place::Server { is_secure }) = OutsideSource::named(&call.name).map(|source| source.place)
        else {
            return Ok(None);
        };
        let mut arguments = call.arguments.iter();
        let missing =
            || err!(NumberOfArgumentsDoesntMatch, "{} needs an address, a database and a table", call.name);
        let addresses = text(context, arguments.next()).await?.ok_or_else(missing)?;
        let first = arguments.next();
        let is_function = first
            .and_then(Expr::as_function)
            .is_some_and(|own| hothouse_functions::find(&own.name).is_none());
        let source = match first {
            Some(function) if is_function => function.to_string(),
            _ => match text(context, first).await?.unwrap_or("system.one".into()) {
                name if name.contains('.') => hothouse_sql::TablePath::from_text(&name).to_string(),
                database => {
                    let table = text(context, arguments.next()).await?.ok_or_else(missing)?;
                    hothouse_sql::TablePath {
                        database: Some(database).filter(|name| !name.is_empty()),
                        table,
                    }
                    .to_string()
                }
            },
        };
        let user = text(context, arguments.next()).await?.unwrap_or("default".into());
        let password = Secret(text(context, arguments.next()).await?.unwrap_or_default());
        let servers = Arc::new(Servers::new(context, &addresses, is_secure, user, password)?);
        let (own, asking, sql) = (servers.clone(), context.clone(), format!("DESCRIBE TABLE {source}"));
        let (columns, time_zone) = run_blocking(move || describe(&mut own.ask(&asking, 0, &sql)?)).await?;
        // Nothing tells whether its rows have changed.
        FileListing::record(context, 0, None, &(), |(), _| async { Ok(None) });
        Ok(Some(Self { servers, source, is_function, columns, time_zone }))
    }

    /// The other server stores the rows as it would any INSERT's.
    pub async fn insert(&self, context: &QueryContext, header: &Header, mut rows: Batches) -> Result<()> {
        if self.servers.shards() > 1 {
            return Err(Error::unsupported("An INSERT into several shards"));
        }
        let (target, names) = (
            if self.is_function { "FUNCTION " } else { "" },
            header.iter().map(|own| name(&own.name)).join(", "),
        );
        let sql = format!("INSERT INTO {target}{} ({names}) VALUES", self.source);
        let (servers, asking) = (self.servers.clone(), context.clone());
        let mut connection = run_blocking(move || {
            let mut connection = servers.ask(&asking, 0, &sql)?;
            next_block(&mut connection).map(|_| connection)
        })
        .await?;
        while let Some(batch) = rows.try_next().await? {
            let header = header.clone();
            connection = run_blocking(move || match connection.send_rows(&header, &batch) {
                Ok(()) => Ok(connection),
                // The server may have said why it stopped reading.
                Err(broken) => Err(next_block(&mut connection).err().unwrap_or(broken)),
            })
            .await?;
        }
        run_blocking(move || {
            let sent = connection.send_data(&[]);
            while next_block(&mut connection)?.is_some() {}
            sent
        })
        .await
    }
}

/// A bare name stands for itself.
async fn text(context: &QueryContext, argument: Option<&Expr>) -> Result<Option<String>> {
    match argument {
        None => Ok(None),
        Some(Expr { kind: ExprKind::Identifier(parts), .. }) => Ok(Some(parts.join("."))),
        Some(other) => match table_function_arguments(context, std::slice::from_ref(other))
            .await?
            .first()
            .and_then(Value::as_str)
        {
            Some(text) => Ok(Some(text.into())),
            None => bail!(BadArguments, "The arguments of remote() must be strings"),
        },
    }
}

fn name(column: &str) -> String {
    quote(column.as_bytes(), '`')
}

/// `None` once the statement has ended well.
fn next_block(connection: &mut Connection) -> Result<Option<Block>> {
    loop {
        match connection.receive()? {
            Packet::Rows(block) if !block.is_terminator() => return Ok(Some(block)),
            Packet::End(outcome) => {
                return outcome.map(|()| None).map_err(|error| error.context("on the other server"));
            }
            _ => {}
        }
    }
}

fn describe(connection: &mut Connection) -> Result<(Vec<TableColumn>, TimeZone)> {
    let mut columns = Vec::new();
    while let Some(Block { header, batch }) = next_block(connection)? {
        for row in 0..batch.num_rows() {
            let cells = header
                .iter()
                .zip(batch.columns())
                .map(|(own, values)| column::value_at(&own.data_type, values, row));
            let Some((name, data_type, kind, default)) =
                cells.filter_map(|cell| cell.as_str().map(String::from)).next_tuple()
            else {
                bail!(IncorrectData, "The other server describes its table in an unknown way");
            };
            let data_type =
                data_type.parse().map_err(|error: Error| error.context(format_args!("in column {name}")))?;
            let is_virtual = matches!(kind.as_str(), "MATERIALIZED" | "ALIAS");
            let default = hothouse_sql::parse_expression(&default).ok().filter(|_| kind == "DEFAULT");
            let default = default.map(|expr| hothouse_planner::ColumnDefault {
                kind: hothouse_sql::DefaultKind::Default,
                expr,
            });
            columns.extend((kind != "EPHEMERAL").then(|| TableColumn {
                is_virtual,
                default,
                ..TableColumn::new(name, data_type)
            }));
        }
    }
    Ok((columns, connection.time_zone))
}

#[async_trait]
impl Table for RemoteTable {
    fn columns(&self) -> &[TableColumn] {
        &self.columns
    }

    fn supports_final(&self) -> bool {
        true
    }

    async fn scan(&self, context: &QueryContext, request: ScanRequest) -> Result<Arc<dyn ExecutionPlan>> {
        let wanted: Header =
            request.columns.iter().map(|position| self.columns[*position].named_type()).collect();
        let list =
            if wanted.is_empty() { "0".into() } else { wanted.iter().map(|own| name(&own.name)).join(", ") };
        let mut sql =
            format!("SELECT {list} FROM {}{}", self.source, if request.is_final { " FINAL" } else { "" });
        let conditions = request
            .filters
            .iter()
            .filter_map(|filter| conditions::as_sql(filter, &self.columns, self.time_zone));
        for (number, condition) in conditions.enumerate() {
            sql += &format!(" {} {condition}", if number == 0 { "WHERE" } else { "AND" });
        }
        sql.extend(request.limit.map(|limit| format!(" LIMIT {limit}")));
        let (servers, asking, schema) = (self.servers.clone(), context.clone(), request.schema.clone());
        let functions = context.function_context();
        let conform = Arc::new(move |block: Block| {
            let column =
                |((wanted, sent), values): ((&hothouse_core::NamedType, &hothouse_core::NamedType), _)| {
                    hothouse_functions::cast_array(values, &sent.data_type, &wanted.data_type, &functions)
                };
            let columns = wanted
                .iter()
                .zip(block.header.iter())
                .zip(block.batch.columns())
                .map(column)
                .try_collect()?;
            let rows = RecordBatchOptions::new().with_row_count(Some(block.batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns, &rows)?)
        });
        stream_source(context, request.schema, self.servers.shards(), move |shard| {
            let (servers, asking, sql, conform) =
                (servers.clone(), asking.clone(), sql.clone(), conform.clone());
            let read = |mut connection| run_blocking(move || Ok((next_block(&mut connection)?, connection)));
            let blocks = async move {
                let connection = run_blocking(move || servers.ask(&asking, shard, &sql)).await?;
                // The next block arrives while this one is worked on.
                Result::<_>::Ok(stream::try_unfold(read(connection), move |next| async move {
                    let (block, connection) = next.await?;
                    Result::<_>::Ok(block.map(|block| (block, read(connection))))
                }))
            };
            let blocks = stream::once(blocks)
                .try_flatten()
                .try_filter(|block| std::future::ready(block.batch.num_rows() > 0));
            blocks.map(move |block| conform(block?)).boxed()
        })
    }
}
