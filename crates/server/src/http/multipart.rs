//! `multipart/form-data`: plain fields hold the query and its parameters, and files are external tables.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::Cursor;
use std::sync::Arc;

use bytes::Bytes;
use hothouse_core::{DataType, Error, Header, NamedType, Result, bail, err, memory};
use hothouse_formats::{Format, FormatOptions};
use hothouse_planner::{RowsTable, TableColumn};
use hothouse_sql::parameter_text;
use http::HeaderMap;
use http::header::CONTENT_DISPOSITION;
use multer::Multipart;

use super::body::RequestBody;
use super::parameters::{Parameters, header_text};
use crate::pipeline::Scope;
use crate::session::Tables;

struct Part {
    name: String,
    is_file: bool,
    content: Bytes,
}

pub fn boundary(headers: &HeaderMap) -> Option<String> {
    let content_type = header_text(headers, "content-type")?;
    content_type
        .to_ascii_lowercase()
        .starts_with("multipart/form-data")
        .then(|| attribute(&content_type, "boundary"))?
}

/// Reads the whole body. A field `query` is appended to `text`.
pub async fn read(
    body: &mut RequestBody,
    boundary: &str,
    url: &Parameters,
    scope: &mut Scope,
    text: &mut Vec<u8>,
) -> Result<()> {
    let (mut whole, max_bytes) = (Vec::new(), scope.settings().http_max_multipart_form_data_size);
    body.read_start(&mut whole, max_bytes).await?;
    if max_bytes > 0 && whole.len() as u64 > max_bytes {
        bail!(
            BadRequestParameter,
            "The form is larger than http_max_multipart_form_data_size = {max_bytes} bytes"
        );
    }
    // The parser copies the body.
    memory::reserve(whole.len() as u64)?;
    let (files, fields): (Vec<_>, Vec<_>) =
        parse(whole, boundary).await?.into_iter().partition(|part| part.is_file);
    let fields: BTreeMap<_, _> = fields.into_iter().map(|field| (field.name, field.content)).collect();
    text.extend(fields.get("query").into_iter().flatten());
    let parameters = fields
        .iter()
        .filter_map(|(name, value)| Some((name.strip_prefix("param_")?.to_owned(), parameter_text(value))));
    scope.add_parameters(parameters.collect());

    let mut tables = Tables::new();
    for Part { name, content, .. } in files {
        let about = |suffix: &str| {
            let key = format!("{name}_{suffix}");
            url.text(&key)
                .or_else(|| fields.get(&key).map(|value| String::from_utf8_lossy(value).into_owned()))
        };
        let header = match (about("structure"), about("types")) {
            (Some(structure), _) => structure.parse()?,
            (None, Some(types)) => numbered_columns(&types)?,
            (None, None) => bail!(
                BadArguments,
                "The external table {name} needs the parameter {name}_structure or {name}_types"
            ),
        };
        let format = Format::from_name(about("format").as_deref().unwrap_or("TabSeparated"))?;
        let options = FormatOptions::new(scope.settings(), scope.time_zone());
        let load = move || {
            let blocks = format.reader(&header, &options, Box::new(Cursor::new(content)))?;
            let batches = blocks.map(|block| block.map(|block| block.batch)).collect::<Result<_>>()?;
            Result::<_>::Ok(RowsTable::new(TableColumn::from_header(&header), batches))
        };
        let table = memory::spawn_blocking(load).await.map_err(|error| err!(LogicalError, "{error}"))?;
        let table =
            table.map_err(|error| error.context(format_args!("while reading the external table {name}")))?;
        tables.insert(name, Arc::new(table));
    }
    scope.add_external_tables(tables);
    Ok(())
}

/// The columns `_1`, `_2` and so on.
fn numbered_columns(types: &str) -> Result<Header> {
    let DataType::Tuple(tuple) = format!("Tuple({types})").parse()? else { return Err(malformed()) };
    let column =
        |(index, data_type): (usize, &DataType)| NamedType::new(format!("_{}", index + 1), data_type.clone());
    Ok(tuple.elements.iter().enumerate().map(column).collect())
}

async fn parse(body: Vec<u8>, boundary: &str) -> Result<Vec<Part>> {
    let mut form = Multipart::new(futures::stream::iter([Ok::<_, Infallible>(body)]), boundary);
    let mut parts = Vec::new();
    while let Some(field) = form.next_field().await.map_err(|_| malformed())? {
        let disposition = field.headers().get(CONTENT_DISPOSITION).ok_or_else(malformed)?;
        let disposition = String::from_utf8_lossy(disposition.as_bytes());
        parts.push(Part {
            name: attribute(&disposition, "name").ok_or_else(malformed)?,
            is_file: attribute(&disposition, "filename").is_some(),
            content: field.bytes().await.map_err(|_| malformed())?,
        });
    }
    Ok(parts)
}

/// The `x` of `; name="x"`. Unlike `multer`, this takes the name in any case, and an unquoted `=` in a boundary.
fn attribute(header: &str, name: &str) -> Option<String> {
    let mut pairs = header.split(';').filter_map(|pair| pair.trim().split_once('='));
    pairs.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim_matches('"').to_owned())
}

fn malformed() -> Error {
    err!(BadRequestParameter, "The multipart/form-data body is malformed or cut short")
}
