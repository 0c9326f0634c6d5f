//! Stores that go away, throttle or crawl.

use std::time::Duration;

use futures::TryStreamExt;
use object_store::PutMode;
use tokio::net::TcpSocket;
use tokio::time::sleep;

use super::Mishap::{Coded, Nothing, Reset, ShortBody, Silence, Status};
use super::*;
use crate::{Fault, Upload, store_error};

/// The store of a disk, which has answered once if `remote` is up.
async fn disk(remote: RemoteConfig) -> (Rig, Arc<dyn ObjectStore>) {
    let (rig, store) = unused_disk(remote);
    store.head(&"a".into()).await.unwrap();
    (rig, store)
}

fn unused_disk(remote: RemoteConfig) -> (Rig, Arc<dyn ObjectStore>) {
    let rig = Rig::new(|config| drop(config.disks.insert("s3".into(), DiskConfig::Remote(remote))));
    let store = rig.storage.disk("s3").unwrap().store(rig.storage.events());
    (rig, store)
}

async fn write(mut upload: Upload, bytes: &'static str) -> Result<()> {
    upload.put(bytes.into()).await?;
    upload.finish().await
}

#[tokio::test]
async fn every_kind_of_call_outlasts_every_kind_of_trouble() {
    for mishap in [Reset, ShortBody, Silence, Status(500), Status(429), Coded(503, "SlowDown")] {
        let script = Script::start(&[mishap, Nothing].repeat(9)).await;
        let request_timeout = Duration::from_millis(if matches!(mishap, Silence) { 250 } else { 0 });
        let (rig, store) = disk(RemoteConfig { request_timeout, ..script.config("bucket", key("pw")) }).await;
        let path = "a".into();
        assert_eq!(store.get(&path).await.unwrap().bytes().await.unwrap(), BODY);
        assert_eq!(store.list(None).try_collect::<Vec<_>>().await.unwrap().len(), 2);
        store.put_opts(&path, BODY.into(), PutMode::Create.into()).await.unwrap();
        store.delete(&path).await.unwrap();
        let mut upload = store.put_multipart(&path).await.unwrap();
        upload.put_part(BODY.into()).await.unwrap();
        upload.complete().await.unwrap();
        upload.abort().await.unwrap();
        let failures = [
            Event::S3ReadRequestsErrors,
            Event::S3ReadRequestsThrottling,
            Event::S3WriteRequestsErrors,
            Event::S3WriteRequestsThrottling,
        ];
        // On a busy machine, a sound reply can miss the short time-out too.
        assert!(failures.map(|event| rig.storage.events().get(event)).iter().sum::<u64>() >= 9, "{mishap:?}");
    }
}

#[tokio::test]
async fn a_download_that_breaks_off_again_and_again_gives_each_byte_once() {
    let script = Script::start(&[ShortBody, Status(503), ShortBody, Reset]).await;
    let (_rig, store) = disk(script.config("bucket", key("pw"))).await;
    assert_eq!(store.get(&"a".into()).await.unwrap().bytes().await.unwrap(), BODY);
    assert_eq!(script.gets(), 5);
}

#[tokio::test]
async fn a_failure_under_status_200_is_retried() {
    let script = Script::start(&[Nothing, Nothing, Nothing, Coded(200, "InternalError")]).await;
    let (_rig, store) = disk(script.config("bucket", key("pw"))).await;
    write(Upload::new(store, "a".into(), 5), BODY).await.unwrap();
    assert_eq!((script.count("post"), script.count("delete")), (3, 0));
}

#[tokio::test]
async fn a_store_that_has_answered_is_waited_for_while_it_refuses_connections() {
    let bound = |address| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseport(true).and_then(|()| socket.bind(address)).map(|()| socket).unwrap()
    };
    // Bound but not listening, so the port stays ours.
    let keeper = bound("127.0.0.1:0".parse().unwrap());
    let start = || Script::serve(bound(keeper.local_addr().unwrap()).listen(8).unwrap(), &[]);
    let script = start();
    let (rig, store) = disk(script.config("bucket", key("pw"))).await;
    drop(script);
    let restart = async {
        while rig.storage.events().get(Event::S3WriteRequestsErrors) < 5 {
            sleep(Duration::from_millis(10)).await;
        }
        start()
    };
    let path = "a".into();
    let (put, script) = tokio::join!(store.put_opts(&path, BODY.into(), PutMode::Create.into()), restart);
    assert_eq!((put.is_ok(), script.count("put")), (true, 1));
}

#[tokio::test]
async fn a_swallowed_request_does_not_wait_for_its_time_out() {
    let script = Script::start(&[Silence]).await;
    let (_rig, store) =
        disk(RemoteConfig { request_timeout: Duration::ZERO, ..script.config("bucket", key("pw")) }).await;
    store.put_opts(&"a".into(), BODY.into(), PutMode::Create.into()).await.unwrap();
    assert_eq!(script.count("put"), 2);
}

#[tokio::test]
async fn retries_end_with_their_caller() {
    let script = Script::start(&[Status(503); 99]).await;
    let (rig, store) = disk(script.config("bucket", key("pw"))).await;
    let refusals = || rig.storage.events().get(Event::S3ReadRequestsThrottling);
    let read = tokio::spawn(async move { store.get(&"a".into()).await.map(drop) });
    while refusals() == 0 {
        tokio::task::yield_now().await;
    }
    read.abort();
    assert!(read.await.unwrap_err().is_cancelled());
    let before = refusals();
    sleep(Duration::from_millis(500)).await;
    assert_eq!(refusals(), before);
}

#[tokio::test]
async fn an_upload_whose_reply_was_lost_is_told_from_that_of_another_writer() {
    let lost_completion = [Nothing, Nothing, Nothing, Reset, Coded(404, "NoSuchUpload")];
    for (mishaps, piece_bytes, bytes, is_ours) in [
        (&[Reset, Status(412)][..], 10, BODY, true),
        (&[Reset, Status(412)], 10, "9876543210", false),
        (&[Status(412)], 10, BODY, false),
        (&lost_completion, 5, BODY, true),
        (&lost_completion, 5, "9876543210", false),
    ] {
        let script = Script::start(mishaps).await;
        let (_rig, store) = disk(script.config("bucket", key("pw"))).await;
        let outcome = write(Upload::contested(store, "a".into(), piece_bytes, PutMode::Create), bytes).await;
        assert_eq!(outcome.is_ok(), is_ours, "{mishaps:?} {bytes} {outcome:?}");
    }
}

#[tokio::test]
async fn only_silence_times_an_upload_out() {
    const SIZE: usize = 8 << 20;
    const STEP: usize = 64 << 10;
    const SILENCE: Duration = Duration::from_secs(1);
    let put = async |size: usize, pause_of_step: Duration, pause_of_reply: Duration| {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/bucket", listener.local_addr().unwrap());
        let _server = AbortOnDropHandle::new(tokio::spawn(async move {
            let mut socket = BufReader::new(listener.accept().await.unwrap().0);
            while socket.read_line(&mut String::new()).await.unwrap() > 2 {}
            for _ in 0..size / STEP {
                sleep(pause_of_step).await;
                socket.read_exact(&mut vec![0; STEP]).await.unwrap();
            }
            sleep(pause_of_reply).await;
            socket.write_all(reply("put", None).as_bytes()).await.unwrap();
        }));
        let remote = RemoteConfig::new(Service::S3, url, Credentials::Anonymous);
        let (_rig, store) =
            unused_disk(RemoteConfig { request_timeout: SILENCE, retry_attempts: 0, ..remote });
        let outcome = store.put(&"a".into(), vec![0; size].into()).await;
        outcome.map(drop).map_err(|error| store_error(error).message().ends_with("timed out"))
    };
    let outcomes = tokio::join!(
        put(SIZE, SILENCE / 64, Duration::ZERO),
        // As behind a proxy that takes the body at once and passes it on slowly.
        put(SIZE, Duration::ZERO, 2 * SILENCE),
        put(SIZE, 60 * SILENCE, Duration::ZERO),
        put(STEP, Duration::ZERO, 60 * SILENCE),
    );
    assert_eq!(outcomes, (Ok(()), Ok(()), Err(true), Err(true)));
}

#[tokio::test]
async fn a_put_that_fails_leaves_the_probe_undecided() {
    for failed in 0..21 {
        let (rig, mut puts) = (Rig::new(|_| {}), 0..);
        let store = rig.storage.log_store("remote").unwrap();
        rig.faults.plan(move |call| {
            (call.operation == Operation::Put && puts.next() == Some(failed)).then_some(Fault::Refuse)
        });
        assert!(store.check_writable().await.is_err() && !store.is_unfit(), "put {failed}");
        store.check_writable().await.unwrap();
    }
}
