//! Turns the delete files that apply to a data file into one bitmap of its rows.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use arrow::row::{RowConverter, Rows, SortField};
use futures::TryStreamExt;
use hothouse_context::Batches;
use hothouse_core::{DataType, Header, NamedType, Result, bail, err};
use hothouse_planner::QueryContext;
use hothouse_scan::{ColumnSource, Scan, ScanFile};
use hothouse_storage::Object;
use roaring::RoaringTreemap;

use super::manifest::{Content, Entry};
use crate::lake::folder::cached;
use crate::lake::snapshot::deletion_vector;

pub struct Delete<'a> {
    pub entry: &'a Entry,
    pub object: Object,
    /// For equality deletes, the columns to compare, with their sources in the delete file and in the data file.
    pub keys: Vec<(NamedType, [ColumnSource; 2])>,
}

pub async fn deleted_rows(
    context: &QueryContext,
    path: &str,
    data: &Object,
    deletes: &[Delete<'_>],
) -> Result<Arc<RoaringTreemap>> {
    let files: Vec<_> = deletes.iter().map(|delete| &delete.object).chain([data]).collect();
    let find = async {
        let mut rows = RoaringTreemap::new();
        for delete in deletes {
            match delete.entry.content {
                Content::DeletionVector { offset, length } => {
                    let blob = delete.object.read(offset..offset.saturating_add(length)).await?;
                    rows |= deletion_vector(&blob).ok_or_else(|| {
                        err!(
                            IcebergSpecificationViolation,
                            "The deletion vector in {} is damaged",
                            delete.object
                        )
                    })?;
                }
                Content::PositionDeletes => positions(context, &delete.object)
                    .await?
                    .get(path.as_bytes())
                    .into_iter()
                    .for_each(|own| rows |= own),
                _ => {}
            }
        }
        // The data file is read once for each set of keys.
        let mut by_keys = HashMap::<_, Vec<_>>::new();
        for delete in deletes.iter().filter(|delete| delete.entry.content == Content::EqualityDeletes) {
            by_keys.entry(&delete.entry.equality_ids).or_default().push(delete);
        }
        for deletes in by_keys.into_values() {
            rows |= equal_rows(context, data, &deletes).await?;
        }
        let bytes = rows.serialized_size();
        Ok((rows, bytes))
    };
    let places: Vec<_> = deletes.iter().map(|delete| delete.entry.content).collect();
    cached(context, &format!("deleted rows {places:?}"), &files, find).await
}

async fn read(
    context: &QueryContext,
    object: &Object,
    columns: Vec<(NamedType, ColumnSource)>,
) -> Result<Batches> {
    let (header, columns): (Vec<_>, _) = columns.into_iter().unzip();
    let files = vec![ScanFile { object: object.clone(), deleted_rows: None, columns, slices: None }];
    let schema = Header::from(header.clone()).arrow_schema();
    Scan {
        schema,
        columns: header,
        files,
        filters: Vec::new(),
        limit: None,
        shared: None,
        origin: Arc::default(),
    }
    .stream(context)
    .await
}

/// By the path of the data file.
async fn positions(context: &QueryContext, file: &Object) -> Result<Arc<HashMap<Vec<u8>, RoaringTreemap>>> {
    let parse = async {
        let column = |name: &str, data_type: DataType| {
            (NamedType::new(name, data_type.nullable()), ColumnSource::Named(name.into()))
        };
        let mut batches =
            read(context, file, vec![column("file_path", DataType::String), column("pos", DataType::Int64)])
                .await?;
        let mut rows = HashMap::<Vec<u8>, RoaringTreemap>::new();
        while let Some(batch) = batches.try_next().await? {
            for pair in
                batch.column(0).as_binary_view().iter().zip(batch.column(1).as_primitive::<Int64Type>())
            {
                let (Some(path), Some(row)) = pair else {
                    bail!(
                        IcebergSpecificationViolation,
                        "A position delete in {file} lacks its file or its position"
                    );
                };
                match rows.get_mut(path) {
                    Some(own) => own.insert(row as u64),
                    None => rows.entry(path.into()).or_default().insert(row as u64),
                };
            }
        }
        let bytes = rows.iter().map(|(path, own)| path.len() + own.serialized_size()).sum();
        Ok((rows, bytes))
    };
    cached(context, "positions", &[file], parse).await
}

/// `deletes` have the same keys.
async fn equal_rows(
    context: &QueryContext,
    data: &Object,
    deletes: &[&Delete<'_>],
) -> Result<RoaringTreemap> {
    let keys = &deletes[0].keys;
    let converter =
        RowConverter::new(keys.iter().map(|(key, _)| SortField::new(key.data_type.to_arrow())).collect())?;
    let encode = |batch: RecordBatch| Result::<Rows>::Ok(converter.convert_columns(batch.columns())?);
    let columns =
        |side: usize| keys.iter().map(|(key, sources)| (key.clone(), sources[side].clone())).collect();
    let (purpose, mut sets) =
        (format!("keys {:?}", Vec::from_iter(keys.iter().map(|(key, _)| key))), Vec::new());
    for delete in deletes {
        let gather = async {
            let (mut batches, mut set, mut bytes) =
                (read(context, &delete.object, columns(0)).await?, HashSet::new(), 0);
            while let Some(batch) = batches.try_next().await? {
                let rows = encode(batch)?;
                bytes += 2 * rows.size();
                set.extend(rows.iter().map(|row| Box::<[u8]>::from(row.data())));
            }
            Ok((set, bytes))
        };
        sets.push(cached(context, &purpose, &[&delete.object], gather).await?);
    }
    let (mut batches, mut deleted, mut number) =
        (read(context, data, columns(1)).await?, RoaringTreemap::new(), 0);
    while let Some(batch) = batches.try_next().await? {
        context.check_cancelled()?;
        for row in encode(batch)?.iter() {
            deleted.extend(sets.iter().any(|set| set.contains(row.data())).then_some(number));
            number += 1;
        }
    }
    Ok(deleted)
}
