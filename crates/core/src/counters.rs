//! Events count what has happened, metrics say how things stand, and progress follows one query.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

macro_rules! counters {
    ($kind:ident { $($(#[doc = $doc:literal])+ $name:ident,)+ }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $kind {
            $($(#[doc = $doc])+ $name,)+
        }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)+
                }
            }

            pub fn description(self) -> &'static str {
                match self {
                    $(Self::$name => concat!($($doc),+).trim_start(),)+
                }
            }
        }
    };
}

counters! {
    Event {
        // Statements
        /// Statements started.
        Query,
        /// SELECT statements started.
        SelectQuery,
        /// INSERT statements started.
        InsertQuery,
        /// Statements that ended with an error.
        FailedQuery,
        /// Rows read from all sources.
        SelectedRows,
        /// Uncompressed bytes read from all sources.
        SelectedBytes,

        // Tables
        /// Rows inserted into all tables.
        InsertedRows,
        /// Uncompressed bytes inserted into all tables.
        InsertedBytes,
        /// INSERT statements skipped because their deduplication token had been seen.
        DuplicatedInsertedBlocks,
        /// INSERT statements whose rows went through the insert queue.
        AsyncInsertQuery,
        /// Groups of queued inserts that were written together.
        AsyncInsertFlush,
        /// Queued inserts that failed.
        FailedAsyncInsertQuery,
        /// Writes of inserted rows that were delayed, because a partition had many parts.
        DelayedInserts,
        /// The sum of those delays.
        DelayedInsertsMilliseconds,
        /// Writes of inserted rows that were refused, because a partition had too many parts.
        RejectedInserts,
        /// Merges of parts that were committed.
        Merge,
        /// Merges whose result was discarded, because a source was replaced first.
        MergesDiscarded,
        /// Rows read by merges.
        MergedRows,
        /// Rows that FINAL chose to merge, rather than read as they are.
        FinalMergedRows,
        /// Parts that were dropped unread, since all their rows had expired.
        ExpiredParts,
        /// Parts that mutations rewrote, dropped or deleted rows of.
        MutationTotalParts,
        /// Parts that queries read.
        SelectedParts,
        /// Entries written to the commit logs of tables and of the catalog.
        LogCommits,
        /// Commits that lost a race to another server and were tried again.
        LogCommitConflicts,
        /// Replaced and orphaned parts deleted from the store.
        CollectedParts,
        /// Reads whose bytes failed their checksum, and were fetched once more.
        ChecksumMismatches,
        /// Times that a query used the last known state of a table, the catalog or the users, as the store was away.
        StaleSnapshotReads,

        // Scans
        /// Parquet row groups read.
        ParquetReadRowGroups,
        /// Parquet row groups skipped because their statistics rule out every row.
        ParquetPrunedRowGroups,
        /// Parquet pages skipped because their statistics rule out every row.
        ParquetPrunedPages,
        /// Granules that skip indexes ruled out.
        SkipIndexPrunedGranules,
        /// Parquet footers found in their cache.
        ParquetMetadataCacheHits,
        /// Parquet footers not found in their cache.
        ParquetMetadataCacheMisses,
        /// Metadata files of Iceberg and Delta Lake tables that were found in their cache.
        DataLakeMetadataCacheHits,
        /// Metadata files of Iceberg and Delta Lake tables that were read and parsed.
        DataLakeMetadataCacheMisses,
        /// Columns of row ranges found in the columns cache.
        ColumnsCacheHits,
        /// Columns of row ranges not found in the columns cache.
        ColumnsCacheMisses,
        /// Time buckets of parts whose states were found in the partial aggregate cache.
        PartialAggregateCacheHits,
        /// Time buckets of parts whose states were not found in the partial aggregate cache.
        PartialAggregateCacheMisses,
        /// Stored rows that were not read, because the partial aggregate cache had their states.
        PartialAggregateCacheSparedRows,
        /// Aggregations that stopped filling the partial aggregate cache, because their states were too big.
        PartialAggregateCacheBypasses,
        /// Times that the states of a query were saved to the store.
        PartialAggregateCacheSaves,
        /// Times that saved states were loaded from the store.
        PartialAggregateCacheLoads,
        /// Saved states that could not be written, or were damaged and left unused.
        PartialAggregateCacheStoreErrors,
        /// Temporary files written by sorts and aggregations that ran short of memory.
        ExternalProcessingFilesTotal,

        // Stores and the page cache
        /// Blocks found in the page cache.
        PageCacheHits,
        /// Blocks not found in the page cache.
        PageCacheMisses,
        /// Bytes that readers got through the page cache, from hits and misses alike.
        PageCacheReadBytes,
        /// Bytes evicted from the page cache for lack of capacity.
        PageCacheWeightLost,
        /// Times that the capacity of the page cache was worked out anew.
        PageCacheResized,
        /// Times that the caches were resized because a query asked for memory.
        PageCacheOvercommitResize,
        /// Segments found in a filesystem cache.
        CachedReadBufferReadFromCacheHits,
        /// Segments not found in a filesystem cache.
        CachedReadBufferReadFromCacheMisses,
        /// Bytes read from a filesystem cache.
        CachedReadBufferReadFromCacheBytes,
        /// Time spent reading from a filesystem cache.
        CachedReadBufferReadFromCacheMicroseconds,
        /// Bytes fetched because a filesystem cache lacked them.
        CachedReadBufferReadFromSourceBytes,
        /// Bytes put into a filesystem cache by reads.
        CachedReadBufferCacheWriteBytes,
        /// Time that reads spent filling a filesystem cache.
        CachedReadBufferCacheWriteMicroseconds,
        /// Bytes put into a filesystem cache by writes.
        CachedWriteBufferCacheWriteBytes,
        /// GetObject calls to S3 or Google Cloud Storage.
        S3GetObject,
        /// HeadObject calls to S3 or Google Cloud Storage.
        S3HeadObject,
        /// Listings asked of S3 or Google Cloud Storage.
        S3ListObjects,
        /// PutObject calls to S3 or Google Cloud Storage.
        S3PutObject,
        /// CopyObject calls to S3 or Google Cloud Storage.
        S3CopyObject,
        /// Objects deleted from S3 or Google Cloud Storage.
        S3DeleteObjects,
        /// Multipart uploads begun.
        S3CreateMultipartUpload,
        /// Parts of multipart uploads sent.
        S3UploadPart,
        /// Multipart uploads completed.
        S3CompleteMultipartUpload,
        /// Multipart uploads abandoned.
        S3AbortMultipartUpload,
        /// GET, HEAD and LIST calls to S3 or Google Cloud Storage.
        S3ReadRequestsCount,
        /// All other calls to S3 or Google Cloud Storage.
        S3WriteRequestsCount,
        /// Attempts to read from an object store that failed, retried ones included. Server-wide.
        S3ReadRequestsErrors,
        /// Attempts to write to an object store that failed, retried ones included. Server-wide.
        S3WriteRequestsErrors,
        /// Attempts to read that an object store answered with 429 or 503. Server-wide.
        S3ReadRequestsThrottling,
        /// Attempts to write that an object store answered with 429 or 503. Server-wide.
        S3WriteRequestsThrottling,
        /// Bytes read from S3 or Google Cloud Storage.
        ReadBufferFromS3Bytes,
        /// Bytes written to S3 or Google Cloud Storage.
        WriteBufferFromS3Bytes,
        /// Blobs or ranges of blobs read from Azure.
        AzureGetObject,
        /// Requests for the properties of a blob in Azure.
        AzureGetProperties,
        /// Listings asked of Azure.
        AzureListObjects,
        /// Blobs written to Azure in one request.
        AzureUpload,
        /// Blocks of blobs sent to Azure.
        AzureStageBlock,
        /// Blobs completed from blocks in Azure.
        AzureCommitBlockList,
        /// Blobs copied in Azure.
        AzureCopyObject,
        /// Blobs deleted from Azure.
        AzureDeleteObjects,
        /// Bytes read from Azure.
        ReadBufferFromAzureBytes,
        /// Reads from local disks and files.
        ReadBufferFromFileDescriptorRead,
        /// Bytes read from local disks and files.
        ReadBufferFromFileDescriptorReadBytes,
        /// Bytes written to local disks and files.
        WriteBufferFromFileDescriptorWriteBytes,

        // Clusters
        /// Plans that this server ran across the cluster, as their coordinator.
        DistributedPlans,
        /// Times that such a plan started again because a node failed.
        DistributedPlanRetries,
        /// Tasks of distributed plans that this server took on, for itself or for another coordinator.
        DistributedPlanTasks,
        /// Blocks found in the distributed cache.
        DistributedCacheHits,
        /// Blocks that the distributed cache did not give, for whatever reason.
        DistributedCacheMisses,
        /// Bytes read from the distributed cache.
        DistributedCacheReadBytes,
        /// Bytes written to the distributed cache.
        DistributedCacheWriteBytes,
        /// Requests that the distributed cache refused, or did not answer in time.
        DistributedCacheErrors,
        /// Blocks from the distributed cache that failed their checksum.
        DistributedCacheCorruptBlocks,

        // Query cache
        /// Results found in the query cache.
        QueryCacheHits,
        /// Results not found in the query cache.
        QueryCacheMisses,
        /// The sum of the ages of the results that the query cache served, in seconds.
        QueryCacheAgeSeconds,
        /// Rows served from the query cache.
        QueryCacheReadRows,
        /// Uncompressed bytes served from the query cache.
        QueryCacheReadBytes,
        /// Rows buffered for the query cache.
        QueryCacheWrittenRows,
        /// Uncompressed bytes buffered for the query cache.
        QueryCacheWrittenBytes,
        /// Results removed from the query cache to admit others, before they expired.
        QueryCacheEvictions,
        /// Times that a query waited for an equal one to finish.
        QueryCacheHerdWaits,
        /// Expired results served while a background run replaced them.
        QueryCacheStaleHits,
    }
}

counters! {
    Metric {
        // Statements and connections
        /// Statements running now.
        Query,
        /// Open connections on the native port.
        TCPConnection,
        /// Open connections on the HTTP port.
        HTTPConnection,
        /// Open connections on the port of Flight SQL.
        ArrowFlightConnection,

        // Tables
        /// Merges running now.
        Merge,
        /// Inserts that are in an insert queue or being written from it.
        PendingAsyncInsert,

        // Memory and the page cache
        /// Bytes held by the page cache.
        PageCacheBytes,
        /// Blocks held by the page cache.
        PageCacheCells,
        /// Bytes that count against the memory limit of the server, caches included.
        MemoryTracking,
        /// The part of `MemoryTracking` that background merges hold.
        MergesMutationsMemoryTracking,
        /// Bytes held by the cache of Parquet footers.
        ParquetMetadataCacheBytes,
        /// Footers held by the cache of Parquet footers.
        ParquetMetadataCacheFiles,
        /// Bytes held by the cache of data lakes' metadata.
        DataLakeMetadataCacheBytes,
        /// Files held by the cache of data lakes' metadata.
        DataLakeMetadataCacheFiles,
        /// Bytes held by the cache of deleted rows.
        DeletedRowsCacheBytes,
        /// Parts whose deleted rows that cache holds.
        DeletedRowsCacheFiles,
        /// Bytes held by the columns cache.
        ColumnsCacheBytes,
        /// Columns of row ranges held by the columns cache.
        ColumnsCacheEntries,
        /// Bytes held by the partial aggregate cache.
        PartialAggregateCacheBytes,
        /// Queries whose states the partial aggregate cache holds.
        PartialAggregateCacheEntries,
        /// Bytes held by all filesystem caches.
        FilesystemCacheSize,
        /// Segments held by all filesystem caches.
        FilesystemCacheElements,

        // Clusters
        /// Distributed plans that this server has a share in now.
        DistributedPlanShares,
        /// Nodes of the cluster that answer, this one included.
        ClusterNodesActive,
        /// 1 while the distributed cache answers.
        DistributedCacheConnected,
        /// Reads and writes of the distributed cache that are under way.
        DistributedCacheRequests,

        // Query cache
        /// Bytes held by the query cache.
        QueryCacheBytes,
        /// Results held by the query cache.
        QueryCacheEntries,
    }
}

/// The event counts of a server or of one of its queries. Clones share the counts.
#[derive(Clone, Debug)]
pub struct Events {
    counts: Arc<[AtomicU64]>,
    server_counts: Option<Arc<[AtomicU64]>>,
    /// If these count one step of a query.
    query_counts: Option<Arc<[AtomicU64]>>,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            counts: Event::ALL.iter().map(|_| AtomicU64::new(0)).collect(),
            server_counts: None,
            query_counts: None,
        }
    }
}

impl Events {
    /// Fresh counts that also add to the server's.
    #[must_use]
    pub fn for_query(&self) -> Self {
        let server_counts = self.server_counts.as_ref().unwrap_or(&self.counts);
        Self { server_counts: Some(server_counts.clone()), ..Self::default() }
    }

    /// Fresh counts that also add to this query's.
    #[must_use]
    pub fn for_step(&self) -> Self {
        let query_counts = Some(self.query_counts.as_ref().unwrap_or(&self.counts).clone());
        Self { server_counts: self.server_counts.clone(), query_counts, ..Self::default() }
    }

    pub fn increment(&self, event: Event) {
        self.add(event, 1);
    }

    pub fn add(&self, event: Event, amount: u64) {
        for counts in std::iter::once(&self.counts).chain(&self.server_counts).chain(&self.query_counts) {
            counts[event as usize].fetch_add(amount, Relaxed);
        }
    }

    pub fn get(&self, event: Event) -> u64 {
        self.counts[event as usize].load(Relaxed)
    }

    /// The events that have happened at least once.
    pub fn occurred(&self) -> impl Iterator<Item = (Event, u64)> {
        Event::ALL.iter().map(|&event| (event, self.get(event))).filter(|&(_, count)| count > 0)
    }
}

/// The metrics of a server. Clones share the values.
#[derive(Clone, Debug)]
pub struct Metrics(Arc<[CachePadded<AtomicI64>]>);

impl Default for Metrics {
    fn default() -> Self {
        Self(Metric::ALL.iter().map(|_| CachePadded::default()).collect())
    }
}

impl Metrics {
    pub fn add(&self, metric: Metric, change: i64) {
        self.0[metric as usize].fetch_add(change, Relaxed);
    }

    pub fn set(&self, metric: Metric, value: i64) {
        self.0[metric as usize].store(value, Relaxed);
    }

    pub fn get(&self, metric: Metric) -> i64 {
        self.0[metric as usize].load(Relaxed)
    }

    /// Raises the metric by one until the guard is dropped.
    pub fn track(&self, metric: Metric) -> MetricGuard {
        self.add(metric, 1);
        MetricGuard { metrics: self.clone(), metric }
    }
}

#[derive(Debug)]
#[must_use]
pub struct MetricGuard {
    metrics: Metrics,
    metric: Metric,
}

impl Drop for MetricGuard {
    fn drop(&mut self) {
        self.metrics.add(self.metric, -1);
    }
}

/// How far a query has come. Its operators add to it while its frontend reads it.
#[derive(Debug, Default)]
pub struct Progress {
    read_rows: AtomicU64,
    read_bytes: AtomicU64,
    total_rows_to_read: AtomicU64,
    written_rows: AtomicU64,
    written_bytes: AtomicU64,
    partial_aggregate_limits: parking_lot::Mutex<Vec<&'static str>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ProgressValues {
    pub read_rows: u64,
    pub read_bytes: u64,
    pub total_rows_to_read: u64,
    pub written_rows: u64,
    pub written_bytes: u64,
}

impl Progress {
    /// Notes something in the query or the table that keeps the partial aggregate cache from sparing more rows.
    pub fn note_partial_aggregate_limit(&self, reason: &'static str) {
        let mut limits = self.partial_aggregate_limits.lock();
        if !limits.contains(&reason) {
            limits.push(reason);
        }
    }

    pub fn partial_aggregate_limits(&self) -> String {
        self.partial_aggregate_limits.lock().join("; ")
    }

    pub fn add_read(&self, rows: u64, bytes: u64) {
        self.read_rows.fetch_add(rows, Relaxed);
        self.read_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn add_rows_to_read(&self, rows: u64) {
        self.total_rows_to_read.fetch_add(rows, Relaxed);
    }

    pub fn add_written(&self, rows: u64, bytes: u64) {
        self.written_rows.fetch_add(rows, Relaxed);
        self.written_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn values(&self) -> ProgressValues {
        ProgressValues {
            read_rows: self.read_rows.load(Relaxed),
            read_bytes: self.read_bytes.load(Relaxed),
            total_rows_to_read: self.total_rows_to_read.load(Relaxed),
            written_rows: self.written_rows.load(Relaxed),
            written_bytes: self.written_bytes.load(Relaxed),
        }
    }
}

impl ProgressValues {
    /// What was added after `earlier` was taken.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self {
            read_rows: self.read_rows.wrapping_sub(earlier.read_rows),
            read_bytes: self.read_bytes.wrapping_sub(earlier.read_bytes),
            total_rows_to_read: self.total_rows_to_read.wrapping_sub(earlier.total_rows_to_read),
            written_rows: self.written_rows.wrapping_sub(earlier.written_rows),
            written_bytes: self.written_bytes.wrapping_sub(earlier.written_bytes),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn query_events_add_up_in_the_server() {
        let server = Events::default();
        let (first, second) = (server.for_query(), server.for_query());
        first.add(Event::SelectedRows, 2);
        second.for_query().add(Event::SelectedRows, 3);
        assert_eq!(first.occurred().collect::<Vec<_>>(), [(Event::SelectedRows, 2)]);
        assert_eq!(server.get(Event::SelectedRows), 5);
    }

    #[test]
    fn a_guard_gives_its_count_back() {
        let metrics = Metrics::default();
        let guard = metrics.track(Metric::Query);
        assert_eq!(metrics.get(Metric::Query), 1);
        drop(guard);
        assert_eq!(metrics.get(Metric::Query), 0);
    }
}
