//! Prepared statements. Values reach the statement as query parameters, never as a part of its text.

use std::io::Cursor;

use arrow::array::{Array, AsArray, RecordBatch};
use bytes::Bytes;
use futures::StreamExt;
use hothouse_core::quoting::quote_string;
use hothouse_core::{DataType, Header, NamedType, Result, bail, err};
use hothouse_formats::FormatOptions;
use hothouse_formats::native::Block;
use hothouse_formats::text::to_strings;
use hothouse_sql::{Parameters, placeholders};
use prost::Message;

use super::caller::Caller;
use super::ipc;
use crate::pipeline::Input;

#[derive(Clone, Message)]
pub struct Prepared {
    #[prost(string, tag = "1")]
    pub sql: String,
    /// The rows that are bound to it, as ArrowStream.
    #[prost(bytes = "bytes", tag = "2")]
    pub values: Bytes,
}

/// The bound rows. A `?` takes a column by position, and `{name:Type}` by name.
struct Values {
    header: Header,
    batches: Vec<RecordBatch>,
    options: FormatOptions,
}

impl Prepared {
    pub fn from_handle(handle: Bytes) -> Result<Self> {
        Self::decode(handle).map_err(|_| err!(BadArguments, "This is not the handle of a prepared statement"))
    }

    pub fn handle(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    /// A field for each `?`. A client may bind any type, but JDBC binds only the one named here, and SQL converts text.
    pub fn parameter_schema(&self, caller: &Caller) -> Result<Bytes> {
        let field = |(position, mark)| {
            let data_type = if self.counts_rows(mark) { DataType::Int64 } else { DataType::String };
            NamedType::new(format!("_{position}"), data_type.nullable())
        };
        let header: Header = placeholders(self.sql.as_bytes()).into_iter().enumerate().map(field).collect();
        if header.is_empty() { Ok(Bytes::new()) } else { ipc::schema(&header, &caller.format_options()) }
    }

    fn counts_rows(&self, mark: usize) -> bool {
        let before = self.sql[..mark]
            .trim_end_matches(|next: char| next.is_whitespace() || "0123456789,?".contains(next));
        let word = before.rsplit(|next: char| next.is_whitespace() || next == ')').next().unwrap_or_default();
        ["LIMIT", "OFFSET"].iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
    }

    /// The result's schema with stand-ins for the values, since JDBC takes a statement without one for an update.
    async fn provisional_schema(&self, caller: &Caller) -> Result<Bytes> {
        for stand_in in ["CAST(NULL, 'Nullable(String)')", "NULL", "1", "''"] {
            let mut sql = self.sql.clone();
            for mark in placeholders(self.sql.as_bytes()).into_iter().rev() {
                sql.replace_range(mark..=mark, if self.counts_rows(mark) { " 1 " } else { stand_in });
            }
            if let Ok(Some(header)) = caller.describe(&sql).await {
                return ipc::schema(&header, &caller.format_options());
            }
        }
        Ok(Bytes::new())
    }

    /// The schema of the result. It is empty if there is none, or if it cannot be told before values are bound.
    pub async fn schema(&self, caller: Caller) -> Result<Bytes> {
        if self.values.is_empty() && !placeholders(self.sql.as_bytes()).is_empty() {
            return self.provisional_schema(&caller).await;
        }
        let (caller, sql) = self.bound(caller)?;
        match caller.describe(&sql).await {
            Ok(Some(header)) => ipc::schema(&header, &caller.format_options()),
            Err(error) if error.code() != hothouse_core::ErrorCode::UnknownQueryParameter => Err(error),
            _ => Ok(Bytes::new()),
        }
    }

    /// For running it once.
    pub fn bound(&self, caller: Caller) -> Result<(Caller, String)> {
        let Some(values) = self.read_values(&caller)? else { return Ok((caller, self.sql.clone())) };
        let mut rows = values.rows();
        match (rows.next(), rows.next()) {
            (Some(row), None) => Ok((caller.with_parameters(row), self.typed_text(&values.header)?)),
            _ => bail!(BadQueryParameter, "A query takes exactly one row of parameters"),
        }
    }

    /// Runs it for each bound row, and returns the number of rows inserted.
    pub async fn update(&self, caller: Caller) -> Result<u64> {
        let Some(values) = self.read_values(&caller)? else { return caller.update(&self.sql, None).await };
        let sql = self.typed_text(&values.header)?;
        if let Some(insert) = self.insert_of_plain_placeholders(&caller) {
            return caller.update(insert, Some(values.into_blocks())).await;
        }
        let mut inserted = 0;
        for row in values.rows() {
            inserted += caller.clone().with_parameters(row).update(&sql, None).await?;
        }
        Ok(inserted)
    }

    /// The start of an `INSERT ... VALUES (?, ?)`, all of whose rows can go into one commit.
    fn insert_of_plain_placeholders(&self, caller: &Caller) -> Option<&str> {
        let (insert, data) = self.sql.split_at_checked(caller.parse(&self.sql).ok()?.data_offset?)?;
        let cells = data.trim().trim_end_matches(';').trim_end().strip_prefix('(')?.strip_suffix(')')?;
        cells.split(',').all(|cell| cell.trim() == "?").then_some(insert)
    }

    /// The text, with a query parameter for each `?`.
    fn typed_text(&self, header: &Header) -> Result<String> {
        let marks = placeholders(self.sql.as_bytes());
        if !marks.is_empty() && marks.len() != header.len() {
            bail!(
                BadQueryParameter,
                "The statement has {} placeholders, but {} values are bound",
                marks.len(),
                header.len()
            );
        }
        let mut sql = self.sql.clone();
        for (position, mark) in marks.into_iter().enumerate().rev() {
            sql.replace_range(mark..=mark, &format!("{{_{position}:{}}}", header[position].data_type));
        }
        Ok(sql)
    }

    fn read_values(&self, caller: &Caller) -> Result<Option<Values>> {
        if self.values.is_empty() || ipc::has_no_columns(&self.values) {
            return Ok(None);
        }
        let options = caller.format_options();
        let inferred = ipc::header_of(&self.values, &options)?;
        let blocks =
            ipc::format()?.reader(&inferred, &options, Box::new(Cursor::new(self.values.clone())))?;
        let batches: Vec<_> = blocks.map(|block| Ok(block?.batch)).collect::<Result<_>>()?;
        // Clients call every column nullable, which LIMIT and many functions would refuse.
        let narrowed = |(index, column): (usize, &NamedType)| {
            let has_nulls = batches.iter().any(|batch| batch.column(index).logical_null_count() > 0);
            match &column.data_type {
                DataType::Nullable(inner) if !has_nulls => {
                    NamedType::new(&column.name, DataType::clone(inner))
                }
                _ => column.clone(),
            }
        };
        let header: Header = inferred.iter().enumerate().map(narrowed).collect();
        Ok((!header.is_empty()).then_some(Values { header, batches, options }))
    }
}

impl Values {
    fn rows(&self) -> impl Iterator<Item = Parameters> + Send {
        self.batches.iter().flat_map(move |batch| {
            let columns = self.header.iter().zip(batch.columns());
            let texts: Vec<_> = columns
                .map(|(column, values)| to_strings(&column.data_type, values, &self.options))
                .collect();
            (0..batch.num_rows()).map(move |row| {
                let mut parameters = Parameters::new();
                for (position, (column, texts)) in self.header.iter().zip(&texts).enumerate() {
                    let text = escaped(
                        &column.data_type,
                        texts.is_valid(row).then(|| texts.as_binary_view().value(row)),
                    );
                    parameters.extend([(format!("_{position}"), text.clone()), (column.name.clone(), text)]);
                }
                parameters
            })
        })
    }

    fn into_blocks(self) -> Input {
        let header: Header =
            self.header.iter().map(|column| NamedType::new("", column.data_type.clone())).collect();
        let blocks = self.batches.into_iter().map(move |batch| Ok(Block { header: header.clone(), batch }));
        Input::Blocks(futures::stream::iter(blocks).boxed())
    }
}

/// As a cell of TabSeparated.
fn escaped(data_type: &DataType, text: Option<&[u8]>) -> String {
    match text {
        None => "\\N".into(),
        Some(text) if data_type.is_composite() => hothouse_sql::parameter_text(text),
        Some(text) => {
            let quoted = quote_string(text);
            quoted[1..quoted.len() - 1].into()
        }
    }
}
