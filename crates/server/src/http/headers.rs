//! The headers of a reply.

use std::convert::Infallible;

use hothouse_core::ProgressValues;
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Request, Response, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;

use crate::process::{CacheStatus, PartialAggregateReport, Process};

pub const DISPLAY_NAME: &str = "X-ClickHouse-Server-Display-Name";
pub const QUERY_ID: &str = "X-ClickHouse-Query-Id";
pub const FORMAT: &str = "X-ClickHouse-Format";
pub const TIMEZONE: &str = "X-ClickHouse-Timezone";
pub const SUMMARY: &str = "X-ClickHouse-Summary";
pub const PROGRESS: &str = "X-ClickHouse-Progress";
pub const EXCEPTION_CODE: &str = "X-ClickHouse-Exception-Code";
pub const EXCEPTION_TAG: &str = "X-ClickHouse-Exception-Tag";
/// Clients refuse a reply with a hundred headers.
pub const MAX_PROGRESS_HEADERS: usize = 32;

/// Adds a header. Control characters, which could end it, are escaped.
pub fn set(headers: &mut HeaderMap, name: &str, text: &str) {
    let value =
        HeaderValue::from_bytes(text.as_bytes()).or_else(|_| text.escape_default().to_string().parse());
    if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), value) {
        headers.append(name, value);
    }
}

/// A JSON object whose numbers are strings.
pub fn summary(process: &Process) -> String {
    let ProgressValues { read_rows, read_bytes, total_rows_to_read, written_rows, written_bytes } =
        process.progress.values();
    let (result_rows, result_bytes) =
        if process.kind == "Insert" { (written_rows, written_bytes) } else { process.result() };
    format!(
        "{{\"read_rows\":\"{read_rows}\",\"read_bytes\":\"{read_bytes}\",\"written_rows\":\"{written_rows}\",\
         \"written_bytes\":\"{written_bytes}\",\"total_rows_to_read\":\"{total_rows_to_read}\",\
         \"result_rows\":\"{result_rows}\",\"result_bytes\":\"{result_bytes}\",\"elapsed_ns\":\"{}\"}}",
        process.elapsed().as_nanos()
    )
}

pub fn describe_cache_use(headers: &mut HeaderMap, process: &Process) {
    let PartialAggregateReport { status, spared_rows, reason } = process.partial_aggregates();
    if !status.is_empty() {
        set(headers, "X-Partial-Aggregate-Cache", status);
        set(headers, "X-Partial-Aggregate-Cache-Spared-Rows", &spared_rows.to_string());
    }
    if !reason.is_empty() {
        set(headers, "X-Partial-Aggregate-Cache-Reason", &reason);
    }
    let report = process.cache.lock();
    let Some(status) = &report.status else { return };
    set(headers, "X-Query-Cache", status.name());
    status.reason().inspect(|reason| set(headers, "X-Query-Cache-Reason", reason));
    report
        .expires_at
        .inspect(|expiry| set(headers, header::EXPIRES.as_str(), &httpdate::fmt_http_date(*expiry)));
    if let CacheStatus::Hit { query_id, started_at, .. } = status {
        let age = process.started_at.duration_since(*started_at).unwrap_or_default();
        let started_on = chrono::DateTime::<chrono::Utc>::from(*started_at)
            .to_rfc3339_opts(chrono::SecondsFormat::Micros, true);
        headers.insert(header::AGE, age.as_secs().into());
        set(headers, "X-Query-Cache-Original-Query-Id", query_id);
        set(headers, "X-Query-Cache-Original-Started-On", &started_on);
    }
}

/// Keeps the case of "ClickHouse" in reply header names, since scripts search for it. hyper preserves only
/// the case of names that it has parsed, so this has it parse a request with all of them.
pub async fn spellings() -> Extensions {
    let names = [DISPLAY_NAME, QUERY_ID, FORMAT, TIMEZONE, SUMMARY, EXCEPTION_CODE, EXCEPTION_TAG];
    let lines: String = names
        .into_iter()
        .chain([PROGRESS; MAX_PROGRESS_HEADERS])
        .map(|name| format!("{name}: 0\r\n"))
        .collect();
    let request = format!("GET / HTTP/1.0\r\n{lines}\r\n");
    let (mut client, server) = tokio::io::duplex(request.len());
    let found = Mutex::new(Extensions::new());
    let service = hyper::service::service_fn(|request: Request<_>| {
        *found.lock() = request.into_parts().0.extensions;
        async { Ok::<_, Infallible>(Response::new(String::new())) }
    });
    if client.write_all(request.as_bytes()).await.is_ok() {
        let mut builder = hyper::server::conn::http1::Builder::new();
        drop(builder.preserve_header_case(true).serve_connection(TokioIo::new(server), service).await);
    }
    found.into_inner()
}
