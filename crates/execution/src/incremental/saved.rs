//! Saves the entry of a repeated query to the store, so that another server starts warm.
//!
//! A copy is a line of JSON for the parts, then the bitmaps of their deleted rows, then an Arrow IPC stream of the
//! states. A change to this form must raise `SEMANTICS_VERSION`, which is in the key.

use std::io::{BufRead, Cursor};
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use arrow::ipc::CompressionType;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use hothouse_context::batch;
use hothouse_core::{Error, Event, Result, err, memory};
use hothouse_storage::{StatesFolder, StatesKey, Storage, TimeSpan};
use itertools::Itertools;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::entry::{BucketFacts, Entry, PartStates, States, TimeBucket};
use super::request::Request;

const MIN_USES: u64 = 3;
/// Fewer rows are read sooner than a copy is loaded.
const MIN_ROWS: u64 = 1 << 16;
/// An entry is saved again once its copy lacks the states of one row in this many.
const STALE_DIVISOR: u64 = 64;
const DELAY: Duration = Duration::from_secs(3);
/// After a save, the next one waits for as long as the first would take at this rate.
const BYTES_PER_SECOND: usize = 2 << 20;

#[derive(Serialize, Deserialize)]
struct SavedPart {
    id: u128,
    reading: u128,
    rows: u64,
    span: Option<TimeSpan>,
    guarded_spans: Vec<Option<TimeSpan>>,
    deleted: Option<u128>,
    /// Each with the input rows of each of its states.
    buckets: Vec<(BucketFacts, Vec<u64>)>,
}

/// Each bucket's rows, and what stands for its states in [`super::entry::Saving`].
fn marks(entry: &Entry) -> impl Iterator<Item = (u64, (u128, u64))> {
    entry.parts.iter().flat_map(|(id, (part, _))| {
        part.buckets.iter().map(move |TimeBucket { facts, states }| {
            let version = id ^ part.deleted_id().unwrap_or(0) ^ facts.version;
            (facts.rows, (version, states.first().map_or(facts.span.min as u64, |states| states.id)))
        })
    })
}

fn mark_saved(entry: &Entry) {
    entry.saving.lock().saved = marks(entry).map(|(_, mark)| mark).collect();
}

pub(super) fn save_if_due(request: &Request, key: StatesKey, entry: &Entry) {
    let (storage, mut saving) = (&request.context.engine.storage, entry.saving.lock());
    let limit = storage.partial_aggregates().max_saved_bytes;
    let Some(folder) = request.feed.origin().states.clone() else { return };
    if entry.uses < MIN_USES || saving.is_pending || limit == 0 {
        return;
    }
    let (rows, unsaved) = marks(entry).fold((0, 0), |(all, unsaved), (rows, mark)| {
        (all + rows, unsaved + if saving.saved.contains(&mark) { 0 } else { rows })
    });
    if rows < MIN_ROWS || unsaved <= rows / STALE_DIVISOR {
        return;
    }
    if entry.bytes() as u64 > limit / 2 {
        return request.context.progress.note_partial_aggregate_limit("the states are too big to be saved");
    }
    saving.is_pending = true;
    let (weak, shared, schema) =
        (Arc::downgrade(storage), entry.saving.clone(), request.reduction.states.clone());
    storage.io().spawn(async move {
        tokio::time::sleep(DELAY).await;
        let Some(storage) = weak.upgrade() else { return };
        let outcome = save(&storage, &folder, key, schema).await;
        let event = if outcome.is_ok() {
            Event::PartialAggregateCacheSaves
        } else {
            Event::PartialAggregateCacheStoreErrors
        };
        storage.events().add(event, u64::from(!matches!(outcome, Ok(0))));
        drop(storage);
        tokio::time::sleep(Duration::from_secs((outcome.unwrap_or(0) / BYTES_PER_SECOND) as u64)).await;
        shared.lock().is_pending = false;
    });
}

/// Returns the bytes written.
async fn save(storage: &Storage, folder: &StatesFolder, key: StatesKey, schema: SchemaRef) -> Result<usize> {
    let Some(entry) = Entry::find(storage, &key) else { return Ok(0) };
    // A store that refuses is not asked again at every refresh.
    mark_saved(&entry);
    let content = tokio::task::spawn_blocking(move || encode(&entry, &schema)).await.map_err(failure)??;
    let bytes = content.len();
    storage.partial_aggregates().save(folder, &key, content.into(), storage.events()).await.map(|()| bytes)
}

fn failure(cause: impl std::fmt::Display) -> Error {
    err!(IncorrectData, "Saved states are unusable: {cause}")
}

fn encode(entry: &Entry, schema: &SchemaRef) -> Result<Vec<u8>> {
    let describe = |(id, (part, _)): (&u128, &(Arc<PartStates>, u64))| SavedPart {
        id: *id,
        reading: part.reading,
        rows: part.rows,
        span: part.span,
        guarded_spans: part.guarded_spans.clone(),
        deleted: part.deleted_id(),
        buckets: (part.buckets.iter())
            .map(|bucket| {
                (bucket.facts.clone(), bucket.states.iter().map(|states| states.input_rows).collect())
            })
            .collect(),
    };
    let mut content = serde_json::to_vec(&(entry.is_lenient, entry.parts.iter().map(describe).collect_vec()))
        .map_err(failure)?;
    content.push(b'\n');
    for (_, rows) in entry.parts.values().filter_map(|(part, _)| part.deleted.as_ref()) {
        rows.serialize_into(&mut content)?;
    }
    let options = IpcWriteOptions::default().try_with_compression(Some(CompressionType::LZ4_FRAME))?;
    let mut writer = StreamWriter::try_new_with_options(content, schema, options)?;
    for states in entry.parts.values().flat_map(|(part, _)| &part.buckets).flat_map(|bucket| &bucket.states) {
        writer.write(&batch(schema, states.batch.columns().to_vec(), states.batch.num_rows())?)?;
    }
    Ok(writer.into_inner()?)
}

pub(super) async fn load(request: &Request, key: &StatesKey) -> Option<Arc<Entry>> {
    let (context, folder) = (&request.context, request.feed.origin().states.as_ref()?);
    let storage = &context.engine.storage;
    let content = storage.partial_aggregates().load(folder, key, &context.events).await?;
    let now = context.engine.clock.since_epoch().as_secs();
    let entry =
        memory::charge_to_server(|| decode(&content, &request.reduction.states, now)).ok().map(Arc::new);
    let Some(entry) = entry else {
        context.events.increment(Event::PartialAggregateCacheStoreErrors);
        return None;
    };
    context.events.increment(Event::PartialAggregateCacheLoads);
    mark_saved(&entry);
    entry.store(storage, *key);
    Some(entry)
}

fn decode(content: &[u8], schema: &SchemaRef, now: u64) -> Result<Entry> {
    let (mut input, mut line) = (Cursor::new(content), Vec::new());
    input.read_until(b'\n', &mut line)?;
    let (is_lenient, parts): (bool, Vec<SavedPart>) = serde_json::from_slice(&line).map_err(failure)?;
    let bitmap = |id| RoaringTreemap::deserialize_from(&mut input).map(|rows| (id, Arc::new(rows)));
    let mut bitmaps =
        parts.iter().filter_map(|part| part.deleted).map(bitmap).try_collect::<_, Vec<_>, _>()?.into_iter();
    let mut batches = StreamReader::try_new(input, None)?;
    let mut next_states = |input_rows| {
        let saved = batches.next().ok_or_else(|| failure("they end early"))??;
        States::new(&batch(schema, saved.columns().to_vec(), saved.num_rows())?, input_rows)
    };
    let mut entry = Entry { is_lenient, uses: MIN_USES, ..Entry::default() };
    for SavedPart { id, reading, rows, span, guarded_spans, deleted, buckets } in parts {
        let bucket = |(facts, states): (_, Vec<u64>)| {
            Ok(TimeBucket { facts, states: states.into_iter().map(&mut next_states).collect::<Result<_>>()? })
        };
        let (buckets, deleted) =
            (buckets.into_iter().map(bucket).collect::<Result<_>>()?, deleted.and_then(|_| bitmaps.next()));
        entry
            .parts
            .insert(id, (Arc::new(PartStates { reading, rows, span, guarded_spans, deleted, buckets }), now));
    }
    Ok(entry)
}
