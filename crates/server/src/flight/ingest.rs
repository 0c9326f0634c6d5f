//! Bulk loading into a table, which may be created from the upload's schema.

use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_core::quoting::quote_identifier;
use hothouse_core::{Error, Result, bail};

use super::caller::Caller;
use super::ipc;
use crate::pipeline::Input;

/// `frames` are those of ArrowStream. Returns the number of rows.
pub async fn ingest(
    caller: Caller,
    command: CommandStatementIngest,
    mut frames: BoxStream<'static, Result<Bytes>>,
) -> Result<u64> {
    if command.catalog.as_ref().is_some_and(|catalog| !catalog.is_empty()) {
        return Err(Error::unsupported("A catalog above the databases"));
    }
    let schema = frames.try_next().await?.unwrap_or_default();
    let header = ipc::header_of(&schema, &caller.format_options())?;
    let columns: Vec<_> = header
        .iter()
        .map(|column| format!("{} {}", quote_identifier(&column.name), column.data_type))
        .collect();
    let data = Input::from_stream(futures::stream::iter([Ok(schema)]).chain(frames));
    let database = command.schema.filter(|database| !database.is_empty());
    let target = Target { caller, database, is_temporary: command.temporary, columns: columns.join(", ") };

    let (table, options) =
        (target.path(&command.table), command.table_definition_options.unwrap_or_default());
    match (options.if_not_exist(), options.if_exists()) {
        (_, TableExistsOption::Replace) => return target.replace(&table, data).await,
        (TableNotExistOption::Create, TableExistsOption::Fail) => target.create("", &table).await?,
        (TableNotExistOption::Create, TableExistsOption::Append) => {
            target.create("IF NOT EXISTS", &table).await?
        }
        (TableNotExistOption::Fail, TableExistsOption::Append) => {}
        _ => bail!(BadArguments, "An ingest must create, append to or replace its table"),
    }
    target.insert(&table, data).await
}

struct Target {
    caller: Caller,
    database: Option<String>,
    is_temporary: bool,
    columns: String,
}

impl Target {
    fn path(&self, table: &str) -> String {
        let database = self.database.as_deref().map(|database| format!("{}.", quote_identifier(database)));
        format!("{}{}", database.unwrap_or_default(), quote_identifier(table))
    }

    async fn run(&self, sql: String) -> Result<()> {
        self.caller.update(&sql, None).await.map(drop)
    }

    async fn create(&self, condition: &str, table: &str) -> Result<()> {
        self.run(match self.is_temporary {
            true => format!("CREATE TEMPORARY TABLE {condition} {table} ({})", self.columns),
            false => format!(
                "CREATE TABLE {condition} {table} ({}) ENGINE = MergeTree ORDER BY tuple()",
                self.columns
            ),
        })
        .await
    }

    async fn insert(&self, table: &str, data: Input) -> Result<u64> {
        self.caller.update(&format!("INSERT INTO {table} FORMAT ArrowStream"), Some(data)).await
    }

    /// The old rows stay until all the new ones are stored.
    async fn replace(&self, table: &str, data: Input) -> Result<u64> {
        if self.is_temporary {
            self.run(format!("DROP TEMPORARY TABLE IF EXISTS {table}")).await?;
            self.create("", table).await?;
            return self.insert(table, data).await;
        }
        let spare = self.path(&format!("_ingest_{:016x}", rand::random::<u64>()));
        self.create("", &spare).await?;
        let load = async {
            let rows = self.insert(&spare, data).await?;
            self.create("IF NOT EXISTS", table).await?;
            self.run(format!("EXCHANGE TABLES {spare} AND {table}")).await.map(|()| rows)
        };
        let outcome = load.await;
        let dropped = self.run(format!("DROP TABLE {spare}")).await;
        outcome.and_then(|rows| dropped.map(|()| rows))
    }
}
