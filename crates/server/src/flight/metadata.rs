//! What Flight SQL's commands ask about the server and its tables. A database is a schema, in no catalog.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::ipc::convert::try_schema_from_ipc_buffer;
use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::SqlInfoDataBuilder;
use arrow_flight::sql::{Command, CommandGetTables, SqlInfo, SqlSupportedTransaction};
use hothouse_context::VERSION;
use hothouse_core::{Error, Header, NamedType, Result, err};

use super::caller::Caller;
use super::{ipc, unsupported};

const TABLE_TYPES: [&str; 3] = ["SYSTEM TABLE", "TABLE", "VIEW"];

pub async fn answer(caller: &Caller, command: Command) -> Result<RecordBatch> {
    let batch = match command {
        Command::CommandGetCatalogs(command) => command.into_builder().build(),
        Command::CommandGetDbSchemas(command) => {
            let mut builder = command.into_builder();
            caller
                .strings("SELECT name FROM system.databases")
                .await?
                .iter()
                .for_each(|row| builder.append("", &row[0]));
            builder.build()
        }
        Command::CommandGetTables(command) => return tables(caller, command).await,
        Command::CommandGetTableTypes(command) => {
            let mut builder = command.into_builder();
            TABLE_TYPES.iter().for_each(|kind| builder.append(kind));
            builder.build()
        }
        Command::CommandGetSqlInfo(command) => {
            let mut facts = SqlInfoDataBuilder::new();
            facts.append(SqlInfo::FlightSqlServerName, "Hothouse");
            facts.append(SqlInfo::FlightSqlServerVersion, VERSION);
            facts.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
            facts.append(SqlInfo::FlightSqlServerReadOnly, false);
            facts.append(SqlInfo::FlightSqlServerSql, true);
            facts.append(SqlInfo::FlightSqlServerSubstrait, false);
            facts.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
            facts.append(SqlInfo::FlightSqlServerBulkIngestion, true);
            facts.append(SqlInfo::SqlIdentifierQuoteChar, "`");
            facts.build().and_then(|facts| command.into_builder(&facts).build())
        }
        other => return Err(unsupported(&other)),
    };
    batch.map_err(failure)
}

async fn tables(caller: &Caller, command: CommandGetTables) -> Result<RecordBatch> {
    let mut columns: HashMap<[String; 2], Vec<NamedType>> = HashMap::new();
    if command.include_schema {
        for row in
            caller.strings("SELECT database, table, name, type FROM system.columns ORDER BY position").await?
        {
            columns
                .entry([row[0].clone(), row[1].clone()])
                .or_default()
                .push(NamedType::new(&row[2], row[3].parse()?));
        }
    }
    let (mut builder, options) = (command.into_builder(), caller.format_options());
    let [system, table, view] = TABLE_TYPES;
    for row in
        caller.strings("SELECT database, name, engine FROM system.tables WHERE NOT is_temporary").await?
    {
        let kind = match (row[0].as_str(), row[2].as_str()) {
            ("system", _) => system,
            (_, "View") => view,
            _ => table,
        };
        let header: Header = columns.remove(&[row[0].clone(), row[1].clone()]).unwrap_or_default().into();
        let schema = try_schema_from_ipc_buffer(&ipc::schema(&header, &options)?)?;
        builder.append("", &row[0], &row[1], kind, &schema).map_err(failure)?;
    }
    builder.build().map_err(failure)
}

fn failure(error: FlightError) -> Error {
    err!(BadArguments, "Cannot answer the command: {error}")
}
