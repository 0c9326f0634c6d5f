//! What the demo runs, and how it is measured.

use std::cell::Cell;
use std::time::Instant;

use hothouse_core::{Event, Result, bail, err};

use super::Arguments;
use super::connection::Connection;
use super::screen::{Cost, Screen, duration, grouped, size};

const CREATE: &str = "\
CREATE TABLE requests (
    time DateTime, country LowCardinality(String), page String, user_id UInt32, status UInt16, ms Float32
) ENGINE = MergeTree ORDER BY time";

/// A week of traffic to a shop, whose checkout has a bad hour on Thursday afternoon.
const FILL: &str = "\
INSERT INTO requests
WITH
    (salt) -> intHash32(number * 8 + salt) / 4294967296 AS chance,
    (salt, size) -> toUInt32(pow(size + 1, chance(salt))) AS skewed,
    ['item', 'search', 'cart', 'checkout', 'help'][skewed(2, 5)] AS section,
    intDiv(number * 168, {rows}) = 86 AND section = 'checkout' AS is_outage
SELECT
    toDateTime('2026-01-05 00:00:00') + intDiv(number * 604800, {rows}),
    ['US', 'DE', 'IN', 'BR', 'JP', 'GB', 'FR', 'NG', 'CA', 'AU', 'MX', 'SE'][skewed(1, 12)],
    concat('/', section, '/', toString(skewed(3, 20000))),
    intHash32(skewed(4, 500000)),
    multiIf(chance(5) < if(is_outage, 0.6, 0.002), 500, chance(5) > 0.97, 404, 200),
    round(5 + pow(if(is_outage, 9000, 400), chance(6)), 1)
FROM numbers({rows})";

const QUESTIONS: [(&str, &str); 3] = [
    (
        "Where does the traffic come from?",
        "SELECT country, count() AS requests, round(avg(ms), 1) AS average_ms\n\
         FROM requests GROUP BY country ORDER BY requests DESC, country LIMIT 3",
    ),
    (
        "When did things go wrong?",
        "SELECT toStartOfHour(time) AS hour, countIf(status = 500) AS errors, max(ms) AS slowest_ms\n\
         FROM requests GROUP BY hour ORDER BY errors DESC, hour LIMIT 3",
    ),
    (
        "Which pages failed, and for how many people?",
        "SELECT page, count() AS errors, uniqExact(user_id) AS people\n\
         FROM requests WHERE status = 500 GROUP BY page ORDER BY errors DESC, page LIMIT 3",
    ),
];

const ERRORS: &str = "SELECT count() AS errors FROM requests WHERE status = 500";
const ONE_MORE_ERROR: &str = "INSERT INTO requests (time, status) VALUES ('2026-01-12 00:00:00', 500)";

const CACHES: [&str; 4] = ["QUERY", "COLUMNS", "PAGE", "PARQUET METADATA"];

/// The last six days, as of `{minutes}` into the next week.
const PANEL: &str = "\
SELECT toStartOfHour(time) AS hour, count() AS requests, countIf(status = 500) AS errors
FROM requests WHERE time >= toDateTime('2026-01-06 00:00:00') + INTERVAL {minutes} MINUTE
GROUP BY hour ORDER BY hour";
const NEW_TRAFFIC: &str = "\
INSERT INTO requests (time, status)
SELECT toDateTime('2026-01-12 00:00:00') + INTERVAL {minutes} MINUTE, 200 FROM numbers(1000)";
const REFRESHES: u32 = 3;

/// No other server writes to this bucket, so no query needs to look for commits. Aggregate states are
/// kept only where the demo is about them.
const BASELINE: &str = "table_refresh_interval_ms=86400000&use_partial_aggregate_cache=0";

/// Each has the caches that the one before it has, and one more.
struct Stage {
    name: &'static str,
    meaning: &'static str,
    settings: &'static str,
}

const STAGES: [Stage; 4] = [
    Stage { name: "cold", meaning: "every cache is emptied first", settings: "use_columns_cache=0" },
    Stage { name: "page cache", meaning: "the Parquet bytes are in memory", settings: "use_columns_cache=0" },
    Stage {
        name: "columns cache",
        meaning: "the columns are already decoded",
        settings: "use_columns_cache=1",
    },
    Stage { name: "result cache", meaning: "the answer itself is kept", settings: "use_query_cache=1" },
];

pub struct Tour {
    pub connection: Connection,
    pub screen: Screen,
    pub arguments: Arguments,
    /// How many statements have been measured, which numbers their query ids.
    pub measured: Cell<u64>,
}

impl Tour {
    pub fn run(&self) -> Result<()> {
        self.load()?;
        let mut totals = STAGES.map(|stage| (stage.name, Cost::default()));
        for (number, (question, sql)) in (1..).zip(QUESTIONS) {
            self.screen.heading(&format!("{number}. {question}"))?;
            for ((_, total), (_, cost)) in totals.iter_mut().zip(self.ask(sql)?) {
                *total = Cost {
                    time: total.time + cost.time,
                    requests: total.requests + cost.requests,
                    bytes: total.bytes + cost.bytes,
                };
            }
        }
        self.show_freshness()?;
        self.show_live_dashboard()?;
        self.screen.heading(&format!("The {} queries together", QUESTIONS.len()))?;
        self.screen.costs(&totals)?;
        self.connection.query("SYSTEM START MERGES", "").map(drop)
    }

    fn load(&self) -> Result<()> {
        let Arguments { rows, latency_ms } = self.arguments;
        self.screen
            .heading("Hothouse: ClickHouse's SQL over Parquet in a bucket, with no work done twice")?;
        self.screen.text(&format!(
            "The bucket is simulated: a temporary local folder, with {latency_ms} ms of latency added to each request.\n\
             The server, the HTTP connection and the measurements are real."
        ))?;
        if cfg!(debug_assertions) {
            self.screen.text(
                "This is a debug build, which is many times slower; use `cargo run --release -- demo`.",
            )?;
        }
        self.screen.text(&format!("\nGenerating {} rows of a shop's web log...", grouped(rows)))?;
        self.connection.query(CREATE, "")?;
        // A merge would replace the parts that the caches have just been filled with.
        self.connection.query("SYSTEM STOP MERGES", "")?;
        let (_, cost) = self.measure(&FILL.replace("{rows}", &rows.to_string()), "")?;
        let stored = size(self.last_count(Event::WriteBufferFromS3Bytes)?);
        self.screen.text(&format!(
            "Stored as {stored} of Parquet in {}. Each query is timed once at each stage:\n",
            duration(cost.time)
        ))?;
        STAGES
            .iter()
            .try_for_each(|stage| self.screen.text(&format!("  {:<14} {}", stage.name, stage.meaning)))
    }

    fn ask(&self, sql: &str) -> Result<Vec<(&'static str, Cost)>> {
        self.screen.code(sql)?;
        CACHES.iter().try_for_each(|cache| {
            self.connection.query(&format!("SYSTEM DROP {cache} CACHE"), "").map(drop)
        })?;
        let (answer, cold) = self.measure(sql, STAGES[0].settings)?;
        self.screen.table(&answer)?;
        let mut costs = vec![(STAGES[0].name, cold)];
        for Stage { name, settings, .. } in &STAGES[1..] {
            // The first run fills the cache that the second is timed with.
            self.measure(sql, settings)?;
            let (again, cost) = self.measure(sql, settings)?;
            if again != answer {
                bail!(LogicalError, "The {name} changed the answer to:\n{again}");
            }
            costs.push((name, cost));
        }
        self.screen.costs(&costs).map(|()| costs)
    }

    fn show_freshness(&self) -> Result<()> {
        const FRESH: &str = "use_query_cache=1&query_cache_use_only_when_data_was_not_changed=1";
        self.screen.heading("A cached result need never be stale")?;
        let count = || {
            let (answer, _) = self.measure(&format!("{ERRORS} FORMAT TSV"), FRESH)?;
            let source = if self.last_count(Event::QueryCacheHits)? > 0 {
                "from the result cache"
            } else {
                "computed"
            };
            self.screen.text(&format!("    {} errors, {source}", answer.trim()))
        };
        self.screen.code(&format!("SET {}\n{ERRORS}", FRESH.replace('&', ", ").replace('=', " = ")))?;
        count().and_then(|()| count())?;
        self.screen.code(&format!("{ONE_MORE_ERROR}\n{ERRORS}"))?;
        self.connection.query(ONE_MORE_ERROR, "")?;
        count()
    }

    fn show_live_dashboard(&self) -> Result<()> {
        self.screen.heading("A live dashboard reads only the edge of its window and the new rows")?;
        self.screen.code(&PANEL.replace("{minutes}", "n"))?;
        self.screen.text("Before each refresh, 1,000 rows arrive and the window moves by a minute.\n")?;
        for refresh in 0..=REFRESHES {
            let now = |sql: &str| sql.replace("{minutes}", &refresh.to_string());
            let run = |keeps_states: u8| {
                let (answer, cost) =
                    self.measure(&now(PANEL), &format!("use_partial_aggregate_cache={keeps_states}"))?;
                let rows = grouped(self.last_count(Event::SelectedRows)?);
                Result::<_>::Ok((answer, format!("{rows:>10} rows in {:>8}", duration(cost.time))))
            };
            self.connection.query(&now(NEW_TRAFFIC), "")?;
            // The new part is fetched here, so that neither timing has the bucket's latency in it.
            run(0)?;
            let ((expected, plain), (answer, cached)) = (run(0)?, run(1)?);
            if answer != expected {
                bail!(LogicalError, "The partial aggregate cache changed the answer to:\n{answer}");
            }
            let name = if refresh == 0 { "first load".into() } else { format!("refresh {refresh}") };
            self.screen.text(&format!("    {name:<10} {cached}   (without cached states: {plain})"))?;
        }
        Ok(())
    }

    fn measure(&self, sql: &str, settings: &str) -> Result<(String, Cost)> {
        self.measured.update(|count| count + 1);
        let start = Instant::now();
        let answer = self
            .connection
            .query(sql, &format!("{BASELINE}&{settings}&query_id=demo-{}", self.measured.get()))?;
        let time = start.elapsed();
        let requests = self.last_count(Event::S3ReadRequestsCount)?;
        Ok((answer, Cost { time, requests, bytes: self.last_count(Event::ReadBufferFromS3Bytes)? }))
    }

    /// What the query log says of the last statement that was measured.
    fn last_count(&self, event: Event) -> Result<u64> {
        let sql = format!(
            "SELECT ProfileEvents['{}'] FROM system.query_log \
             WHERE query_id = 'demo-{}' AND type = 'QueryFinish' FORMAT TSV",
            event.name(),
            self.measured.get()
        );
        self.connection
            .query(&sql, "")?
            .trim()
            .parse()
            .map_err(|_| err!(LogicalError, "The query log gave no number"))
    }
}
