use futures::StreamExt;
use hothouse_core::ErrorCode;
use object_store::{ObjectStore, ObjectStoreExt};

use super::*;
use crate::log::State;
use crate::log::bucket::Bucket;

const GRACE: Duration = Duration::from_secs(60);

impl Bucket {
    fn table(&self) -> Arc<StoredTable> {
        StoredTable::new(self.store(), Uuid::nil())
    }

    async fn upload(&self, table: &Arc<StoredTable>) -> (Writer, String) {
        let writer = table.writer(GRACE).await.unwrap();
        let file = writer.new_file(PART_EXTENSION);
        self.objects.put(&table.part_path(&file), "rows".into()).await.unwrap();
        (writer, file)
    }

    /// How many files there are after each of the passes.
    async fn passes(&self, table: &StoredTable, passes: usize) -> Vec<usize> {
        let mut counts = Vec::new();
        for _ in 0..passes {
            self.clock.advance(GRACE);
            table.collect(GRACE).await.unwrap();
            counts.push(self.objects.list(Some(&table.parts_folder())).count().await);
        }
        counts
    }
}

fn part(file: &str, partition: &str, block: u64) -> Arc<Part> {
    Arc::new(Part {
        file: file.into(),
        partition_id: partition.into(),
        min_block: block,
        max_block: block,
        ..Part::default()
    })
}

async fn insert(writer: &Writer, file: &str) -> Result<bool> {
    let change = TableChange::Insert { parts: vec![part(file, "all", 1)], tokens: vec![], token_window: 0 };
    writer.commit(move |_| Ok(Some(change.clone()))).await
}

#[tokio::test]
async fn an_orphan_is_deleted_and_can_no_longer_be_committed() {
    let bucket = Bucket::new();
    let (stalled, file) = bucket.upload(&bucket.table()).await;
    let collector = bucket.table();
    assert_eq!(bucket.passes(&collector, 3).await, [1, 1, 0]);
    assert_eq!(insert(&stalled, &file).await.unwrap_err().code(), ErrorCode::Aborted);
    bucket.clock.advance(GRACE);
    assert_eq!(collector.collect(GRACE).await, Ok(false));
}

#[tokio::test]
async fn a_slow_writer_keeps_its_files_by_leases() {
    let bucket = Bucket::new();
    let (slow, collector) = (bucket.table(), bucket.table());
    let (writer, file) = bucket.upload(&slow).await;
    let (id, first_epoch) = writer::origin(&file).unwrap();
    for _ in 0..4 {
        assert_eq!(bucket.passes(&collector, 1).await, [1]);
        assert_eq!(slow.renew(id, first_epoch).await, Ok(true));
    }
    assert_eq!(bucket.passes(&slow, 4).await, [1; 4]);
    assert_eq!(insert(&writer, &file).await, Ok(true));
}

#[tokio::test]
async fn a_replaced_part_stays_while_a_snapshot_is_held() {
    let bucket = Bucket::new();
    let table = bucket.table();
    let (writer, file) = bucket.upload(&table).await;
    insert(&writer, &file).await.unwrap();
    drop(writer);
    assert_eq!(bucket.passes(&table, 3).await, [1; 3]);
    let snapshot = table.snapshot(GRACE).await.unwrap();
    let truncate = TableChange::Alter {
        schema: None,
        parts: Replacement { removed: vec![file], ..Replacement::default() },
    };
    table.commit(move |_| Ok(Some(truncate.clone()))).await.unwrap();
    assert_eq!(bucket.passes(&table, 5).await, [1; 5]);
    drop(snapshot);
    assert_eq!(bucket.passes(&table, 1).await, [0]);
}

#[test]
fn content_versions_and_tokens_follow_the_rows() {
    let mut state = TableState::default();
    let tokens =
        vec![Arc::new(Token { hash: "t".into(), partitions: ["a".into(), "b".into()].into(), at: None })];
    let replace = |removed: &[&str], added| Replacement {
        removed: removed.iter().map(|&file| file.into()).collect(),
        added,
        ..Replacement::default()
    };
    let changes = [
        TableChange::Insert { parts: vec![part("1", "b", 1), part("2", "a", 2)], tokens, token_window: 9 },
        TableChange::Insert { parts: vec![part("3", "a", 3)], tokens: vec![], token_window: 9 },
        TableChange::Merge { parts: replace(&["2", "3"], vec![part("4", "a", 2)]), keeps_rows: true },
        TableChange::Alter { schema: None, parts: replace(&["1"], vec![]) },
        TableChange::Alter { schema: None, parts: replace(&["4"], vec![]) },
    ];
    let states = changes.map(|change| {
        state.apply(&change);
        format!("{} {:?} {}", state.content_version, state.partition_versions, state.has_token("t"))
    });
    let expected = [
        r#"1 {"a": 1, "b": 1} true"#,
        r#"2 {"a": 2, "b": 1} true"#,
        r#"2 {"a": 2, "b": 1} true"#,
        r#"3 {"a": 2} true"#,
        "4 {} false",
    ];
    assert_eq!(states, expected);
}
