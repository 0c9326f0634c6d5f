//! The nodes of the cluster, as this server sees them.

use hothouse_cluster::NodeStatus;
use hothouse_planner::QueryContext;

use super::{Rows, SystemTable, row};
use crate::reader::Reader;

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    name: "clusters",
    columns: "cluster String, shard_num UInt32, shard_weight UInt32, replica_num UInt32, host_name String, \
              host_address String, port UInt16, is_local UInt8, errors_count UInt32, is_active UInt8, last_error String",
    rows: clusters,
}];

/// Every node can read all data, so in ClickHouse's terms they are the replicas of one shard.
fn clusters(reader: &Reader, _: &QueryContext) -> Rows {
    let row = |(NodeStatus { host, address, port, is_local, failures, error }, number): (_, u64)| {
        let address = address.map(|address| address.ip().to_string()).unwrap_or_default();
        let (failures, is_active, error) =
            (failures.min(u32::MAX.into()), error.is_none(), error.unwrap_or_default());
        row![
            "default",
            1u64,
            1u64,
            number,
            host,
            address,
            u64::from(port),
            is_local,
            failures,
            is_active,
            error
        ]
    };
    reader.shared.cluster.iter().flat_map(|cluster| cluster.nodes()).zip(1..).map(row).collect()
}
