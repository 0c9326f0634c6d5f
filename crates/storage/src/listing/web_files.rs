//! Files at a URL. They are read in ranges if their server allows that, and otherwise downloaded first.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use bytes::Bytes;
use futures::TryStreamExt;
use hothouse_core::{Result, bail};
use http::StatusCode;
use object_store::memory::InMemory;
use object_store::path::Path;

use super::ListedFile;
use crate::Reader;
use crate::object::Content;
use crate::stores::{BaseStore, StoreKind, WebClient, WebReply, WebRequest};

/// The first request asks for this much, which is all of a small file.
const START_BYTES: u64 = 1 << 20;

pub(crate) async fn open(
    client: WebClient,
    request: WebRequest,
    temporary_folder: PathBuf,
    reader: impl FnOnce(&BaseStore) -> Reader,
) -> Result<ListedFile> {
    let mut reply = client.send(with_range(&request, 0..START_BYTES)?).await?;
    let total = |reply: &WebReply| reply.header("content-range")?.rsplit_once('/')?.1.parse::<u64>().ok();
    let size = total(&reply).filter(|_| reply.status == StatusCode::PARTIAL_CONTENT);
    // An empty file has no such range.
    if size.is_none()
        && [StatusCode::PARTIAL_CONTENT, StatusCode::RANGE_NOT_SATISFIABLE].contains(&reply.status)
    {
        reply = client.send(request.clone()).await?;
    }
    let reply = reply.checked().await?;
    let e_tag = reply.header("etag").unwrap_or_default().to_owned();
    let modified = reply.header("last-modified").and_then(|time| httpdate::parse_http_date(time).ok());
    let secrets = vec![request.url().to_string(), format!("{:?}", request.headers)];
    let base = BaseStore::new(
        Arc::new(InMemory::new()),
        StoreKind::S3,
        &request.url().origin().ascii_serialization(),
        secrets,
    );
    let path = percent_encoding::percent_decode_str(request.url().path()).decode_utf8_lossy().into_owned();
    let version = Some(e_tag.as_str()).filter(|tag| size.is_some() && tag.starts_with('"'));
    let (size, content): (_, Arc<dyn Content>) = match size {
        Some(size) => {
            let marks = marks(&reply);
            (size, Arc::new(Ranges { client, request, marks, start: reply.bytes().await? }))
        }
        None => download(reply, &temporary_folder).await.map(|(size, file)| (size, Arc::new(file) as _))?,
    };
    let object = reader(&base).object(Path::from(path.as_str()), size, None, version).with_content(content);
    Ok(ListedFile { object, path, modified: modified.unwrap_or(UNIX_EPOCH), e_tag })
}

fn with_range(request: &WebRequest, range: Range<u64>) -> Result<WebRequest> {
    let mut request = request.clone();
    request.set("range", &format!("bytes={}-{}", range.start, range.end - 1)).map(|()| request)
}

/// What changes when the file does.
fn marks(reply: &WebReply) -> [Option<String>; 3] {
    let size = reply.header("content-range").and_then(|range| range.rsplit('/').next());
    [reply.header("etag"), reply.header("last-modified"), size].map(|text| text.map(Into::into))
}

async fn download(mut reply: WebReply, folder: &std::path::Path) -> Result<(u64, File)> {
    std::fs::create_dir_all(folder)?;
    let (mut file, mut size) = (tempfile::tempfile_in(folder)?, 0);
    while let Some(chunk) = reply.body.try_next().await? {
        file.write_all(&chunk)?;
        size += chunk.len() as u64;
    }
    Ok((size, file))
}

#[async_trait]
impl Content for File {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes.into())
    }
}

#[derive(Debug)]
struct Ranges {
    client: WebClient,
    request: WebRequest,
    marks: [Option<String>; 3],
    start: Bytes,
}

#[async_trait]
impl Content for Ranges {
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        if range.end <= self.start.len() as u64 {
            return self.start.read(range).await;
        }
        let reply = self.client.send(with_range(&self.request, range)?).await?.checked().await?;
        if reply.status != StatusCode::PARTIAL_CONTENT || marks(&reply) != self.marks {
            bail!(S3ObjectChangedDuringRead, "{} changed while it was read", self.request.place());
        }
        reply.bytes().await
    }
}
