//! A statement's progress bar and its final summary line.

use std::collections::HashMap;
use std::time::Instant;

use hothouse_core::memory::readable_size;
use hothouse_core::{Event, ProgressValues};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

/// The hits that are reported, from the layer that saves most.
const LAYERS: [(Event, &str); 5] = [
    (Event::QueryCacheHits, "query cache"),
    (Event::PartialAggregateCacheHits, "partial aggregate cache"),
    (Event::ColumnsCacheHits, "columns cache"),
    (Event::PageCacheHits, "page cache"),
    (Event::CachedReadBufferReadFromCacheHits, "filesystem cache"),
];

pub struct Progress {
    pub started: Instant,
    /// `None` for a statement without a result.
    pub result_rows: Option<u64>,
    pub events: HashMap<String, u64>,
    values: ProgressValues,
    shows_bar: bool,
    bar: Option<ProgressBar>,
}

impl Progress {
    pub fn new(shows_bar: bool) -> Self {
        Self {
            started: Instant::now(),
            result_rows: None,
            events: HashMap::new(),
            values: ProgressValues::default(),
            shows_bar,
            bar: None,
        }
    }

    pub fn add(&mut self, new: ProgressValues) {
        self.values.read_rows += new.read_rows;
        self.values.read_bytes += new.read_bytes;
        self.values.total_rows_to_read += new.total_rows_to_read;
        self.values.written_rows += new.written_rows;
        // A quick statement reports once, at its end, and needs no bar.
        if !self.shows_bar || self.started.elapsed().as_millis() < 100 {
            return;
        }
        let ProgressValues { read_rows, read_bytes, total_rows_to_read, .. } = self.values;
        let bar = self.bar.get_or_insert_with(ProgressBar::new_spinner);
        let template =
            if total_rows_to_read > 0 { "{msg} {wide_bar:.green} {percent}%" } else { "{spinner} {msg}" };
        bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner()),
        );
        bar.set_length(total_rows_to_read.max(read_rows));
        bar.set_position(read_rows);
        bar.set_message(format!("Read {} rows, {}", HumanCount(read_rows), readable_size(read_bytes)));
    }

    /// Clears the bar for other output. The next progress update draws it again.
    pub fn hide(&mut self) {
        self.bar.take().inspect(ProgressBar::finish_and_clear);
    }

    pub fn summary(&self) -> String {
        let rows = |count: u64| format!("{} row{}", HumanCount(count), if count == 1 { "" } else { "s" });
        let outcome = match (self.result_rows, self.values.written_rows) {
            (Some(count), _) => rows(count),
            (None, 0) => "Done".into(),
            (None, count) => format!("Inserted {}", rows(count)),
        };
        let timed = format!("{outcome} in {:.3} s.", self.started.elapsed().as_secs_f64());
        if self.result_rows.is_none() {
            return timed;
        }
        let count = |event: Event| self.events.get(event.name()).copied().unwrap_or(0);
        let hits: Vec<_> =
            LAYERS.iter().filter(|(event, _)| count(*event) > 0).map(|(_, name)| *name).collect();
        let caches = if hits.is_empty() {
            "No cache answered.".into()
        } else {
            format!("Answered by: {}.", hits.join(", "))
        };
        let fetched = match count(Event::ReadBufferFromS3Bytes) + count(Event::ReadBufferFromAzureBytes) {
            0 => String::new(),
            bytes => format!(" Fetched {} from the store.", readable_size(bytes)),
        };
        format!("{timed} Read {}. {caches}{fetched}", rows(self.values.read_rows))
    }

    pub fn statistics(&self, rows_before_limit: Option<u64>) -> hothouse_formats::Statistics {
        let ProgressValues { read_rows: rows_read, read_bytes: bytes_read, .. } = self.values;
        hothouse_formats::Statistics {
            elapsed: self.started.elapsed(),
            rows_read,
            bytes_read,
            rows_before_limit,
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.hide();
    }
}
