//! Turns a running statement into a response: held back at first, so that most errors get their own
//! status, and streamed from then on.

use std::io::{self, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use hothouse_core::{Error, ErrorCode, Result};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::Frame;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::io::{AsyncSeekExt, AsyncWriteExt};
use tokio_util::io::ReaderStream;

use super::encoder::{Negotiation, error_text};
use super::headers;
use super::sessions::Lease;
use super::socket::Control;
use crate::pipeline::{Chunk, Running};
use crate::shared::Shared;

/// What is held back beyond this goes to a temporary file.
const MAX_BYTES_IN_MEMORY: u64 = 32 << 20;

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub struct Reply {
    pub running: Running,
    pub negotiation: Negotiation,
    /// The session stays locked until the statement has ended.
    pub lease: Option<Lease>,
    pub socket: Arc<Control>,
}

impl Reply {
    pub async fn respond(mut self, shared: &Shared) -> Result<Response<Body>> {
        let mut headers = HeaderMap::new();
        let mut held =
            Held { folder: shared.engine.storage.tmp_path(), chunks: Vec::new(), file: None, length: 0 };
        let mut late_error = None;
        let is_whole = loop {
            match self.next(&mut headers).await {
                Chunk::Part(bytes) => held.add(bytes).await?,
                Chunk::End(bytes) => break held.add(bytes).await.map(|()| true)?,
                Chunk::Failed(error, bytes) if self.negotiation.fails_in_the_body(held.length) => {
                    held.add(bytes).await?;
                    late_error = Some(error);
                    break false;
                }
                Chunk::Failed(error, _) => {
                    let mut response = failure(&error);
                    headers::set(
                        response.headers_mut(),
                        headers::SUMMARY,
                        &headers::summary(&self.running.process),
                    );
                    return Ok(response);
                }
            }
            if self.negotiation.is_buffer_full(held.length) {
                break false;
            }
        };
        self.describe(&mut headers, held.length > 0);
        let body = if !is_whole {
            streamed(held.into_stream().await?.chain(self.into_stream(late_error)).boxed())
        } else if let [only] = held.chunks.as_slice() {
            whole(only.clone())
        } else {
            headers.insert(header::CONTENT_LENGTH, held.length.into());
            streamed(held.into_stream().await?)
        };
        let mut response = Response::new(body);
        *response.headers_mut() = headers;
        Ok(response)
    }

    /// Notes the progress while it waits, if the client asked for that.
    async fn next(&mut self, headers: &mut HeaderMap) -> Chunk {
        let process = self.running.process.clone();
        let interval = Duration::from_millis(process.settings.http_headers_progress_interval_ms.max(1));
        while process.settings.send_progress_in_http_headers && headers.len() < headers::MAX_PROGRESS_HEADERS
        {
            let due = interval.saturating_mul(headers.len() as u32 + 1).saturating_sub(process.elapsed());
            match tokio::time::timeout(due, self.running.next()).await {
                Ok(chunk) => return chunk,
                Err(_) => headers::set(headers, headers::PROGRESS, &headers::summary(&process)),
            }
        }
        self.running.next().await
    }

    fn describe(&self, headers: &mut HeaderMap, has_body: bool) {
        let (Negotiation { format, options, coding, exception_tag, has_result, .. }, process) =
            (&self.negotiation, &self.running.process);
        let summary = headers::summary(process);
        if process.settings.send_progress_in_http_headers && headers.is_empty() {
            headers::set(headers, headers::PROGRESS, &summary);
        }
        headers::set(headers, headers::SUMMARY, &summary);
        // Drivers take the header to mean that the statement has a result.
        if *has_result {
            headers::set(headers, headers::FORMAT, format.name());
        }
        headers::set(headers, headers::TIMEZONE, options.time_zone.name());
        headers::set(headers, headers::EXCEPTION_TAG, exception_tag);
        headers::set(headers, header::CONTENT_TYPE.as_str(), format.content_type());
        if let Some(coding) = coding.filter(|_| has_body) {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(coding.name()));
        }
        headers::describe_cache_use(headers, process);
    }

    fn into_stream(self, error: Option<Error>) -> BoxStream<'static, io::Result<Bytes>> {
        enum State {
            Running(Running, Option<Lease>),
            Ended,
            Failed(Error),
        }
        let socket = self.socket;
        let step = move |state| {
            let socket = socket.clone();
            async move {
                match state {
                    State::Running(mut running, lease) => Ok(Some(match running.next().await {
                        Chunk::Part(bytes) => (bytes, State::Running(running, lease)),
                        Chunk::End(bytes) => (bytes, State::Ended),
                        Chunk::Failed(error, bytes) => (bytes, State::Failed(error)),
                    })),
                    State::Ended => Ok(None),
                    // Aborting the connection tells the client that the body is incomplete. Flush first, or a
                    // buffered error message would be lost.
                    State::Failed(error) => {
                        socket.flushed.notified().await;
                        Err(error.into())
                    }
                }
            }
        };
        futures::stream::try_unfold(
            error.map_or(State::Running(self.running, self.lease), State::Failed),
            step,
        )
        .boxed()
    }
}

struct Held {
    folder: PathBuf,
    chunks: Vec<Bytes>,
    /// What came after `chunks`.
    file: Option<tokio::fs::File>,
    length: u64,
}

impl Held {
    async fn add(&mut self, bytes: Bytes) -> Result<()> {
        if self.file.is_none() && self.length > MAX_BYTES_IN_MEMORY {
            tokio::fs::create_dir_all(&self.folder).await?;
            self.file = Some(tempfile::tempfile_in(&self.folder)?.into());
        }
        self.length += bytes.len() as u64;
        match &mut self.file {
            Some(file) => file.write_all(&bytes).await?,
            None => self.chunks.extend(Some(bytes).filter(|bytes| !bytes.is_empty())),
        }
        Ok(())
    }

    async fn into_stream(self) -> Result<BoxStream<'static, io::Result<Bytes>>> {
        let in_memory = futures::stream::iter(self.chunks.into_iter().map(Ok));
        let Some(mut file) = self.file else { return Ok(in_memory.boxed()) };
        file.flush().await?;
        file.seek(SeekFrom::Start(0)).await?;
        Ok(in_memory.chain(ReaderStream::with_capacity(file, 1 << 20)).boxed())
    }
}

fn whole(bytes: Bytes) -> Body {
    Full::new(bytes).map_err(|never| match never {}).boxed_unsync()
}

fn streamed(chunks: BoxStream<'static, io::Result<Bytes>>) -> Body {
    StreamBody::new(chunks.map_ok(Frame::data)).boxed_unsync()
}

pub fn text(status: StatusCode, text: impl Into<Bytes>) -> Response<Body> {
    let mut response = typed("text/plain; charset=UTF-8", text);
    *response.status_mut() = status;
    response
}

pub fn typed(content_type: &'static str, body: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(whole(body.into()));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn failure(error: &Error) -> Response<Body> {
    let mut response = text(status(error.code()), error_text(error));
    let headers = response.headers_mut();
    headers::set(headers, headers::EXCEPTION_CODE, &error.code().number().to_string());
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if error.code() == ErrorCode::RequiredPassword {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"Hothouse\""));
    }
    response
}

fn status(code: ErrorCode) -> StatusCode {
    use ErrorCode::*;
    match code {
        SyntaxError
        | BadArguments
        | BadRequestParameter
        | TypeMismatch
        | IncorrectData
        | IllegalColumn
        | DuplicateColumn
        | ThereIsNoColumn
        | CannotParseText
        | CannotParseEscapeSequence
        | CannotParseQuotedString
        | CannotParseInputAssertionFailed
        | CannotParseDate
        | CannotParseDatetime
        | CannotParseNumber
        | CannotParseUuid
        | CannotParseIpv4
        | CannotParseIpv6
        | CannotCompileRegexp
        | TooDeepAst
        | TooBigAst
        | ValueIsOutOfRangeOfDataType => StatusCode::BAD_REQUEST,
        RequiredPassword => StatusCode::UNAUTHORIZED,
        AuthenticationFailed | UnknownUser | WrongPassword | SetNonGrantedRole | AccessDenied => {
            StatusCode::FORBIDDEN
        }
        UnknownTable
        | UnknownDatabase
        | UnknownFunction
        | UnknownAggregateFunction
        | UnknownIdentifier
        | UnknownType
        | UnknownStorage
        | UnknownFormat
        | UnknownSetting
        | UnknownRole => StatusCode::NOT_FOUND,
        TimeoutExceeded => StatusCode::REQUEST_TIMEOUT,
        HttpLengthRequired => StatusCode::LENGTH_REQUIRED,
        NotImplemented => StatusCode::NOT_IMPLEMENTED,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
