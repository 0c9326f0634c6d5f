use futures::future::{join_all, try_join_all};
use hothouse_core::{ErrorCode, Event, bail};
use object_store::{ObjectStore, ObjectStoreExt};
use serde::Deserialize;

use super::bucket::Bucket;
use super::*;
use crate::{Call, Fault, Interceptor, Operation, intercept};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Numbers(Vec<u64>);

impl State for Numbers {
    type Change = u64;

    fn apply(&mut self, number: &u64) {
        self.0.push(*number);
    }
}

impl Bucket {
    async fn server(&self) -> Arc<Log<Numbers>> {
        let store = self.store();
        store.check_writable().await.unwrap();
        Log::new(store, "numbers".into())
    }

    async fn numbers(&self) -> Vec<u64> {
        self.server().await.refresh(Duration::ZERO).await.unwrap().state.0.clone()
    }

    async fn requests_of<T>(&self, work: impl Future<Output = T>) -> usize {
        let before = self.faults.calls().len();
        work.await;
        self.faults.calls().len() - before
    }
}

/// Appends the count so far, so that a change prepared from a stale state would show.
async fn count_on(log: &Arc<Log<Numbers>>) -> Result<bool> {
    log.commit(|numbers| Ok(Some(numbers.0.len() as u64))).await
}

async fn count_up(log: &Arc<Log<Numbers>>, commits: u64) {
    for _ in 0..commits {
        count_on(log).await.unwrap();
    }
}

#[tokio::test]
async fn racing_servers_lose_and_double_nothing() {
    let bucket = Bucket::new();
    let servers = [bucket.server().await, bucket.server().await, bucket.server().await];
    join_all(servers.iter().map(|server| count_up(server, 40))).await;
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..120));
    assert!(bucket.events.get(Event::LogCommitConflicts) > 0);
}

#[tokio::test]
async fn commits_that_wait_together_share_an_entry() {
    let log = Bucket::new().server().await;
    try_join_all((0..20).map(|_| count_on(&log))).await.unwrap();
    assert_eq!((log.current().version, log.current().state.0.len()), (1, 20));
}

#[tokio::test]
async fn a_refusal_comes_from_the_newest_state() {
    let bucket = Bucket::new();
    let (stale, other) = (bucket.server().await, bucket.server().await);
    stale.refresh(Duration::ZERO).await.unwrap();
    count_up(&other, 1).await;
    let needs_one =
        |numbers: &Numbers| if numbers.0.is_empty() { bail!(BadArguments, "empty") } else { Ok(Some(7)) };
    assert_eq!(stale.commit(needs_one).await, Ok(true));
}

#[tokio::test]
async fn readers_pay_one_request_for_each_interval() {
    let bucket = Bucket::new();
    let (log, second) = (bucket.server().await, Duration::from_secs(1));
    count_up(&log, 3).await;
    let concurrent_refreshes = || join_all((0..8).map(|_| log.refresh(second)));
    assert_eq!(bucket.requests_of(concurrent_refreshes()).await, 0);
    bucket.clock.advance(second);
    assert_eq!(bucket.requests_of(concurrent_refreshes()).await, 1);
    assert_eq!(bucket.requests_of(join_all((0..8).map(|_| log.refresh(Duration::ZERO)))).await, 2);
}

#[tokio::test]
async fn opening_and_committing_cost_the_same_however_long_the_history() {
    let bucket = Bucket::new();
    let writer = bucket.server().await;
    let mut costs = Vec::new();
    for commits in [36, 595] {
        count_up(&writer, commits).await;
        let reader = bucket.server().await;
        costs.push((
            bucket.requests_of(reader.refresh(Duration::ZERO)).await,
            bucket.requests_of(count_on(&writer)).await,
        ));
        count_up(&writer, 12).await;
    }
    assert_eq!(costs, [(8, 1), (8, 1)]);
}

#[tokio::test]
async fn any_one_failed_call_leaves_each_commit_whole() {
    for fault in [Fault::Refuse, Fault::LoseReply] {
        for call in 0..24 {
            let bucket = Bucket::new();
            let log = bucket.server().await;
            bucket.faults.break_call(call, fault.clone());
            let mut acknowledged = 0;
            for _ in 0..18 {
                acknowledged += u64::from(count_on(&log).await.is_ok());
            }
            bucket.faults.heal();
            assert_eq!(bucket.numbers().await, Vec::from_iter(0..acknowledged), "{fault:?} at {call}");
        }
    }
}

async fn write_and_collect(bucket: &Bucket, log: &Arc<Log<Numbers>>) {
    count_up(log, ANCHOR_INTERVAL + 3).await;
    assert!(log.collect().await.unwrap());
    bucket.clock.advance(RETENTION);
    assert!(!log.collect().await.unwrap());
}

#[tokio::test]
async fn a_server_that_was_away_is_not_fooled_by_deleted_entries() {
    let bucket = Bucket::new();
    let (away, busy) = (bucket.server().await, bucket.server().await);
    count_up(&away, 1).await;
    write_and_collect(&bucket, &busy).await;
    assert_eq!(futures::StreamExt::count(bucket.objects.list(None)).await, 1 + 4);
    count_up(&away, 1).await;
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..ANCHOR_INTERVAL + 5));
}

#[tokio::test]
async fn a_stalled_put_of_a_deleted_number_is_not_acknowledged() {
    let bucket = Bucket::new();
    let (stalled, busy) = (bucket.server().await, bucket.server().await);
    count_up(&stalled, 1).await;
    let (gate, puts) = (Arc::new(tokio::sync::Semaphore::new(0)), bucket.faults.count(Operation::Put));
    bucket.faults.break_call(0, Fault::Hold(gate.clone()));
    let meanwhile = async {
        bucket.faults.wait_for(Operation::Put, puts + 1).await;
        write_and_collect(&bucket, &busy).await;
        gate.add_permits(1);
    };
    let (outcome, ()) = tokio::join!(stalled.commit(|_| Ok(Some(999))), meanwhile);
    assert_eq!(outcome.unwrap_err().code(), ErrorCode::UnknownStatusOfInsert);
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..ANCHOR_INTERVAL + 4));
}

#[tokio::test]
async fn a_newer_or_damaged_entry_stops_reads_and_writes() {
    let sealed = |start: &str| format!(r#"{start},"crc32":"{:08x}"}}"#, crc32fast::hash(start.as_bytes()));
    for (body, code) in [
        (r#"{"format_version":3}"#.into(), ErrorCode::UnknownFormatVersion),
        (
            sealed(r#"{"format_version":2,"features":["novelty"],"changes":[1]"#),
            ErrorCode::UnknownFormatVersion,
        ),
        (sealed(r#"{"format_version":2,"novelty":true,"changes":[1]"#), ErrorCode::UnknownFormatVersion),
        (
            sealed(r#"{"format_version":2,"changes":[1]"#).replace("[1]", "[3]"),
            ErrorCode::ChecksumDoesntMatch,
        ),
        (r#"{"format_version":2,"changes":[1]}"#.into(), ErrorCode::CorruptedData),
        ("{".into(), ErrorCode::CorruptedData),
    ] {
        let bucket = Bucket::new();
        let log = bucket.server().await;
        count_up(&log, 1).await;
        bucket.objects.put(&"numbers/log/00000000000000000002.json".into(), body.into()).await.unwrap();
        assert_eq!(count_on(&log).await.unwrap_err().code(), code);
        assert_eq!(log.refresh(Duration::ZERO).await.unwrap_err().code(), code);
    }
}

#[tokio::test]
async fn a_put_that_hangs_after_a_lost_race_is_not_waited_for() {
    let bucket = Bucket::new();
    let (slow, other) = (bucket.server().await, bucket.server().await);
    for log in [&slow, &other, &slow] {
        count_up(log, 1).await;
    }
    count_up(&other, 1).await;
    bucket.faults.break_call(0, Fault::Hold(Arc::new(tokio::sync::Semaphore::new(0))));
    count_up(&slow, 1).await;
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..5));
}

fn entry(number: u64) -> Path {
    format!("numbers/log/{number:020}.json").into()
}

#[tokio::test]
async fn a_running_server_commits_nothing_into_a_gap() {
    let bucket = Bucket::new();
    let (behind, ahead) = (bucket.server().await, bucket.server().await);
    count_up(&behind, 3).await;
    count_up(&ahead, 9).await;
    for number in 4..=10 {
        bucket.objects.delete(&entry(number)).await.unwrap();
    }
    bucket.clock.advance(Duration::from_secs(1));
    for error in [count_on(&behind).await.unwrap_err(), behind.refresh(RETENTION).await.unwrap_err()] {
        assert!(
            error.code() == ErrorCode::CorruptedData && error.message().contains(entry(4).as_ref()),
            "{error}"
        );
    }
    assert!(bucket.objects.head(&entry(4)).await.is_err());
    // A server that read the entries before they were lost still has all that they held.
    assert!(ahead.salvage().await.unwrap().is_none());
    count_up(&behind, 1).await;
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..13));
}

#[tokio::test]
async fn entries_stand_in_for_a_damaged_anchor_and_are_kept() {
    let bucket = Bucket::new();
    let log = bucket.server().await;
    count_up(&log, ANCHOR_INTERVAL + 3).await;
    let anchor = Path::from(format!("numbers/checkpoints/{ANCHOR_INTERVAL:020}.json"));
    bucket.objects.put(&anchor, "{".into()).await.unwrap();
    for _ in 0..3 {
        log.collect().await.unwrap();
        bucket.clock.advance(RETENTION);
    }
    assert_eq!(bucket.numbers().await, Vec::from_iter(0..ANCHOR_INTERVAL + 3));
    assert!(log.check().await.unwrap_err().message().contains(anchor.as_ref()));
}

#[tokio::test]
async fn the_last_snapshot_serves_while_the_store_is_away() {
    for fault in [Fault::Refuse, Fault::Hold(Arc::new(tokio::sync::Semaphore::new(0)))] {
        let (bucket, second) = (Bucket::new(), Duration::from_secs(1));
        let log = bucket.server().await;
        count_up(&log, 2).await;
        let planned = fault.clone();
        bucket.faults.plan(move |_| Some(planned.clone()));
        bucket.clock.advance(30 * second);
        assert_eq!(log.refresh(second).await.unwrap().state.0, [0, 1]);
        assert_eq!(log.files.store.stale_snapshot_age(), Some(30 * second));
        match &fault {
            Fault::Hold(gate) => gate.add_permits(100),
            _ => assert!(log.refresh(Duration::ZERO).await.is_err()),
        }
        bucket.faults.heal();
        count_up(&bucket.server().await, 1).await;
        bucket.clock.advance(second);
        assert_eq!(log.refresh(second).await.unwrap().state.0, [0, 1, 2]);
        assert_eq!(
            (log.files.store.stale_snapshot_age(), bucket.events.get(Event::StaleSnapshotReads)),
            (None, 1)
        );
    }
}

/// Lets a conditional put overwrite: always, or only if the object was absent a moment before.
#[derive(Debug)]
struct LooseCondition {
    objects: Arc<dyn ObjectStore>,
    checks_first: bool,
}

#[async_trait::async_trait]
impl Interceptor for LooseCondition {
    async fn before(&self, call: &Call) -> object_store::Result<()> {
        if call.operation == Operation::Put
            && !(self.checks_first && self.objects.head(&call.path).await.is_ok())
        {
            tokio::task::yield_now().await;
            self.objects.delete(&call.path).await?;
        }
        Ok(())
    }
}

#[tokio::test]
async fn a_store_with_loose_conditional_puts_is_read_only() {
    for (checks_first, reason) in [(false, "overwrite"), (true, "more than one winner")] {
        let objects: Arc<dyn ObjectStore> = Arc::new(object_store::memory::InMemory::new());
        let loose = Arc::new(LooseCondition { objects: objects.clone(), checks_first });
        let bucket = Bucket { objects: intercept(objects, loose), ..Bucket::new() };
        let error = count_on(&Log::new(bucket.store(), "numbers".into())).await.unwrap_err();
        assert!(error.code() == ErrorCode::TableIsReadOnly && error.message().contains(reason), "{error}");
    }
}

#[tokio::test]
async fn a_document_is_updated_from_its_newest_value() {
    let bucket = Bucket::new();
    let [first, second] = [(); 2].map(|()| Document::<u64>::new(bucket.store(), "counter"));
    for document in [&first, &second, &first] {
        document.update(|count| Ok(count + 1)).await.unwrap();
    }
    assert_eq!((*first.current(), *second.current()), (3, 2));
    assert_eq!(*second.refresh(Duration::ZERO).await.unwrap(), 3);
}

#[tokio::test]
async fn conflicts_without_a_winner_cost_only_another_try() {
    let (bucket, mut conflicts) = (Bucket::new(), 0..18);
    let store = bucket.store();
    bucket.faults.plan(move |call| {
        (call.operation == Operation::Put && conflicts.next().is_some()).then_some(Fault::Conflict)
    });
    assert!(store.check_writable().await.is_err() && !store.is_unfit());
    store.check_writable().await.unwrap();

    let log = bucket.server().await;
    log.refresh(Duration::ZERO).await.unwrap();
    bucket.faults.break_call(0, Fault::Conflict);
    assert!(count_on(&log).await.unwrap());
    assert_eq!(bucket.numbers().await, [0]);
}
