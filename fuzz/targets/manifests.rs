//! Each line is the next entry of a log, or a checkpoint of the entries so far if it has a state. The log is
//! opened as a table's and as the catalog's.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hothouse_core::{Events, SystemClock};
use hothouse_storage::catalog::Catalog;
use hothouse_storage::log::{Log, LogStore};
use hothouse_storage::table::TableState;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

libfuzzer_sys::fuzz_target!(|text: &str| RUNTIME.block_on(open(text)));

async fn open(text: &str) {
    let (objects, mut number) = (Arc::new(InMemory::new()), 0);
    for line in text.lines() {
        let is_entry = !line.contains(r#""state""#);
        number += u64::from(is_entry);
        let path = format!("fuzzed/{}/{number:020}.json", if is_entry { "log" } else { "checkpoints" });
        objects.put(&path.into(), line.to_owned().into()).await.unwrap();
    }
    let store = LogStore::new("disk", objects, Arc::new(SystemClock), Events::default());
    if let Ok(table) = Log::<TableState>::new(store.clone(), "fuzzed".into()).refresh(Duration::ZERO).await {
        for part in table.state.partitions().flatten() {
            part.name();
            table.state.schema.can_read(part);
        }
    }
    if let Ok(catalog) = Log::<Catalog>::new(store, "fuzzed".into()).refresh(Duration::ZERO).await {
        catalog.state.tables().for_each(drop);
    }
}
