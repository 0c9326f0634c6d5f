//! Iceberg, format versions 1 to 3.

mod deletes;
mod manifest;
mod metadata;
mod partitions;
mod schema;

use std::sync::Arc;

use async_trait::async_trait;
use futures::FutureExt;
use hothouse_core::{Error, NamedType, Result, Value, err};
use hothouse_planner::QueryContext;
use hothouse_scan::ColumnSource;
use hothouse_storage::ListedFile;
use itertools::Itertools;

use self::deletes::{Delete, deleted_rows};
use self::manifest::{Content, Entry, Manifest, read_entries, read_list};
use self::metadata::Commit;
pub use self::metadata::Metadata;
use self::schema::{Field, NameMapping, decode, partition_value};
use super::folder::{Folder, cached};
use super::snapshot::{Column, DataFile, Sieve, Snapshot, ValueRange, all};

/// Parsed metadata takes about this many times the bytes of its file.
const PARSED_GROWTH: usize = 8;

/// The one with the greatest number, as `v12.metadata.json` or `00012-<id>.metadata.json` has it.
pub async fn newest_metadata(context: &QueryContext, folder: &Folder) -> Result<ListedFile> {
    let order = |file: &ListedFile| {
        let name = file.path.rsplit('/').next().unwrap_or_default().trim_start_matches('v');
        (name.split(['-', '.']).next().and_then(|number| number.parse::<u64>().ok()), file.modified)
    };
    let files = folder.list("metadata/*.metadata.json{,.gz}").await?;
    let mut newest = files.iter().max_by_key(|file| order(file)).ok_or_else(|| {
        err!(FileDoesntExist, "{} is no Iceberg table: it has no metadata/*.metadata.json", folder.name())
    })?;
    // A dropped table leaves its files, and a new one in its folder starts counting again.
    if !files.iter().map(|file| order(file).0).all_unique() {
        for file in files.iter().max_set_by_key(|file| file.modified) {
            let (own, other) = (metadata(context, file).await?, metadata(context, newest).await?);
            let is_dropped =
                own.table_uuid != other.table_uuid && own.last_updated_ms > other.last_updated_ms;
            if is_dropped || (own.table_uuid == other.table_uuid && order(file) > order(newest)) {
                newest = file;
            }
        }
    }
    Ok(newest.clone())
}

pub async fn open_file(
    context: &QueryContext,
    folder: Folder,
    file: &ListedFile,
) -> Result<Box<dyn Snapshot>> {
    open(context, folder, metadata(context, file).await?)
}

async fn metadata(context: &QueryContext, file: &ListedFile) -> Result<Arc<Metadata>> {
    let object = &file.object;
    let parse = async {
        let metadata = Metadata::parse(object.read(0..object.size()).await?);
        Ok((
            metadata.map_err(|error| error.context(format_args!("in {object}")))?,
            object.size() as usize * 2,
        ))
    };
    cached(context, "metadata", &[object], parse).await
}

pub fn open(context: &QueryContext, folder: Folder, metadata: Arc<Metadata>) -> Result<Box<dyn Snapshot>> {
    let (commit, schema) = metadata.choose(&context.settings)?;
    let mapping =
        metadata.properties.get("schema.name-mapping.default").and_then(|text| NameMapping::parse(text));
    let mapping = mapping.unwrap_or_default();
    let columns = metadata.schemas[schema].fields.iter().map(|field| field.column(&mapping)).try_collect()?;
    Ok(Box::new(Iceberg { folder, metadata, commit, schema, mapping, columns }))
}

struct Iceberg {
    folder: Folder,
    metadata: Arc<Metadata>,
    commit: Option<Commit>,
    schema: usize,
    mapping: NameMapping,
    columns: Vec<Column>,
}

/// A file, with the manifest that lists it.
#[derive(Clone, Copy)]
struct Listed<'a>(&'a Manifest, &'a Entry);

impl Listed<'_> {
    fn sequence_number(self) -> i64 {
        self.1.sequence_number.unwrap_or(self.0.sequence_number)
    }
}

impl Iceberg {
    /// A table that was copied still names its files under its old location.
    fn file(&self, url: &str, size: u64) -> Result<ListedFile> {
        let inside = url
            .strip_prefix(self.metadata.location.trim_end_matches('/'))
            .and_then(|rest| rest.strip_prefix('/'));
        self.folder.file(inside.unwrap_or(url), size, &self.metadata.table_uuid)
    }

    async fn manifests(&self, context: &QueryContext, commit: &Commit) -> Result<Arc<Vec<Manifest>>> {
        let path = commit
            .manifest_list
            .as_ref()
            .ok_or_else(|| Error::unsupported("A snapshot without a manifest list"))?;
        let object = self.file(path, 0)?.object;
        let parse = async {
            let bytes = self.folder.read(&object).await?;
            Ok((
                read_list(&bytes, commit.has_files())
                    .map_err(|error| error.context(format_args!("in {object}")))?,
                bytes.len() * PARSED_GROWTH,
            ))
        };
        cached(context, "manifest list", &[&object], parse).await
    }

    async fn entries(&self, context: &QueryContext, manifest: &Manifest) -> Result<Arc<Vec<Entry>>> {
        let object = self.file(&manifest.path, manifest.size)?.object;
        let parse = async {
            let bytes = self.folder.read(&object).await?;
            let (size, listed_size) = (bytes.len() * PARSED_GROWTH, manifest.size);
            let entries = crate::input::run_blocking(move || read_entries(&bytes, listed_size)).await;
            Ok((entries.map_err(|error| error.context(format_args!("in {object}")))?, size))
        };
        cached(context, "manifest", &[&object], parse).await
    }

    /// The fields of a partition spec that are made from a column, each with its position.
    fn partition_fields(
        &self,
        manifest: &Manifest,
        id: Option<i32>,
    ) -> impl Iterator<Item = (usize, &partitions::PartitionField)> {
        let fields = self.metadata.partition_fields(manifest.spec_id).iter().enumerate();
        fields.filter(move |(_, field)| field.source_id == id && field.transform != "void")
    }

    fn manifest_range(&self, manifest: &Manifest, column: &Column) -> ValueRange {
        let range = |(position, field): (usize, &partitions::PartitionField)| {
            let summary = manifest.partitions.get(position)?;
            let ends = field.ends(&summary.ends[0], &summary.ends[1], &column.data_type)?;
            Some(ValueRange { ends, may_have_nulls: summary.nulls != Some(0), may_have_values: true })
        };
        self.partition_fields(manifest, column.field.id).find_map(range).unwrap_or(ValueRange::ANY)
    }

    fn file_range(&self, Listed(manifest, entry): Listed, column: &Column) -> ValueRange {
        let summary = column
            .field
            .id
            .and_then(|id| entry.columns.get(&id))
            .filter(|_| column.field.children.is_empty());
        let by_statistics = summary.and_then(|own| {
            let [min, max] = [0, 1].map(|end| decode(own.ends[end].as_deref()?, &column.data_type));
            Some([min?, max?])
        });
        let by_partition = || {
            self.partition_fields(manifest, column.field.id).find_map(|(position, field)| {
                let value = entry.partition.get(position)?;
                field.ends(value, value, &column.data_type)
            })
        };
        let nulls = summary.and_then(|own| own.nulls);
        ValueRange {
            ends: by_statistics.or_else(by_partition).unwrap_or(ValueRange::ANY.ends),
            may_have_nulls: nulls != Some(0),
            may_have_values: nulls != Some(entry.rows),
        }
    }

    /// A file that lacks a column has the value of its partition there, or else the column's initial default.
    fn source(
        &self,
        Listed(manifest, entry): Listed,
        field: &Field,
        column: &Column,
    ) -> Result<ColumnSource> {
        let identity =
            self.partition_fields(manifest, Some(field.id)).find(|(_, own)| own.transform == "identity");
        let value = identity.and_then(|(position, _)| {
            Some(match entry.partition.get(position)? {
                Some(bytes) => partition_value(bytes, &column.data_type)?,
                None => Value::Null,
            })
        });
        column.source(if value.is_some() { value } else { field.default(&column.data_type)? })
    }

    fn applies(&self, delete: Listed, data: Listed) -> bool {
        let is_same_partition =
            || delete.0.spec_id == data.0.spec_id && delete.1.partition == data.1.partition;
        if delete.1.content == Content::EqualityDeletes {
            let is_global = self
                .metadata
                .partition_fields(delete.0.spec_id)
                .iter()
                .all(|field| field.transform == "void");
            return data.sequence_number() < delete.sequence_number() && (is_global || is_same_partition());
        }
        data.sequence_number() <= delete.sequence_number()
            && delete.1.referenced_file.as_ref().map_or_else(is_same_partition, |path| *path == data.1.path)
    }

    fn delete<'a>(&self, Listed(_, entry): Listed<'a>, data: Listed) -> Result<Delete<'a>> {
        // A key may be a column that was dropped since.
        let key = |id: &i32| {
            let schemas =
                [&self.metadata.schemas[self.schema]].into_iter().chain(self.metadata.schemas.iter().rev());
            let field = schemas.flat_map(|schema| &schema.fields).find(|field| field.id == *id);
            let field = field.ok_or_else(|| Error::unsupported("An equality delete on a nested field"))?;
            let column = field.column(&self.mapping)?;
            let sources = [column.source(None)?, self.source(data, field, &column)?];
            Ok((NamedType::new(id.to_string(), column.data_type), sources))
        };
        if entry.content == Content::EqualityDeletes && entry.equality_ids.is_empty() {
            return Err(err!(
                IcebergSpecificationViolation,
                "The equality delete {} names no column",
                entry.path
            ));
        }
        let keys = entry.equality_ids.iter().map(key).collect::<Result<_>>()?;
        Ok(Delete { entry, object: self.file(&entry.path, entry.size)?.object, keys })
    }

    async fn data_file(
        &self,
        context: &QueryContext,
        data: Listed<'_>,
        deletes: &[Listed<'_>],
        wanted: &[usize],
    ) -> Result<DataFile> {
        let (file, fields) =
            (self.file(&data.1.path, data.1.size)?, &self.metadata.schemas[self.schema].fields);
        let columns =
            wanted.iter().map(|&own| self.source(data, &fields[own], &self.columns[own])).try_collect()?;
        let own = deletes.iter().filter(|delete| self.applies(**delete, data));
        let own: Vec<_> = own.map(|delete| self.delete(*delete, data)).try_collect()?;
        let deleted_rows = match own.is_empty() {
            true => None,
            false => Some(deleted_rows(context, &data.1.path, &file.object, &own).await?),
        };
        Ok(DataFile { file, columns, deleted_rows })
    }
}

#[async_trait]
impl Snapshot for Iceberg {
    fn identity(&self) -> String {
        format!("{} {} {:?}", self.folder.name(), self.metadata.table_uuid, self.columns)
    }

    fn columns(&self) -> &[Column] {
        &self.columns
    }

    async fn files(&self, context: &QueryContext, wanted: &[usize], sieve: &Sieve) -> Result<Vec<DataFile>> {
        let Some(commit) = &self.commit else { return Ok(Vec::new()) };
        let manifests = self.manifests(context, commit).await?;
        let (of_deletes, of_data): (Vec<_>, Vec<_>) =
            manifests.iter().partition(|manifest| manifest.has_deletes);
        let mut manifests =
            sieve.keep(of_data, |manifest, column| self.manifest_range(manifest, &self.columns[column]));
        manifests.extend(of_deletes);
        let entries =
            all(manifests.iter().map(|manifest| self.entries(context, manifest).boxed()).collect_vec())
                .await?;
        let listed = manifests
            .iter()
            .zip(&entries)
            .flat_map(|(manifest, own)| own.iter().map(|entry| Listed(manifest, entry)));
        let (data, deletes): (Vec<_>, Vec<_>) = listed.partition(|own| own.1.content == Content::Data);
        let data = sieve.keep(data, |own, column| self.file_range(*own, &self.columns[column]));
        all(data.into_iter().map(|own| self.data_file(context, own, &deletes, wanted).boxed()).collect_vec())
            .await
    }
}
