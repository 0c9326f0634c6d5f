//! The rows of `system.part_log`.

use hothouse_core::{TableName, Value};
use hothouse_tables::scheduler::PartEvent;

use crate::cells::{event_times, row};
use crate::system_log::{Origin, Record};

pub struct PartRecord(pub TableName, pub PartEvent);

impl Record for PartRecord {
    const COLUMNS: &str = "hostname LowCardinality(String), query_id String, \
        event_type Enum8('NewPart' = 1, 'MergeParts' = 2, 'DownloadPart' = 3, 'RemovePart' = 4, 'MutatePart' = 5, 'MovePart' = 6), \
        event_date Date, event_time DateTime, event_time_microseconds DateTime64(6), duration_ms UInt64, database String, \
        table String, table_uuid UUID, part_name String, partition_id String, part_type String, disk_name String, \
        rows UInt64, size_in_bytes UInt64, bytes_uncompressed UInt64, merged_from Array(String), error UInt16, exception String";

    fn rows(&self, server: &Origin) -> Vec<Vec<Value>> {
        let Self(name, PartEvent { kind, table, disk, part, sources, at, duration, query_id }) = self;
        let rest = row![
            duration.as_millis() as u64,
            &*name.database,
            &*name.table,
            &table.as_bytes()[..],
            part.name(),
            &*part.partition_id,
            "Parquet",
            &**disk,
            part.live_rows(),
            part.bytes,
            part.uncompressed_bytes(),
            sources.iter().map(String::as_str).collect::<Value>(),
            0u8,
            "",
        ];
        vec![
            [row![server.host_name, &**query_id, *kind as u8], event_times(*at, server.time_zone), rest]
                .concat(),
        ]
    }

    fn weight(&self) -> (u64, usize) {
        (1, size_of_val(&self.1.part.columns[..]))
    }
}
