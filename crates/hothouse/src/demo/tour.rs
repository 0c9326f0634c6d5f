//! What the demo runs, and how it is measured.

use std::cell::Cell;
use std::time::{Duration, Instant};

use hothouse_core::{Event, Result, bail, err};

use super::Arguments;
use super::connection::Connection;
use super::screen::{Cost, Screen, duration, grouped, size};

const LOGS: &str = include_str!("../../../../benches/sql/logs.sql");
const PANELS: &str = include_str!("../../../../benches/sql/panels.sql");
const FIRST_SECOND: u64 = 1_704_067_200;
const ROWS_PER_SECOND: u64 = 20;
const CREATE_LOGS: &str =
    "CREATE TABLE logs ENGINE = MergeTree PARTITION BY toDate(at) ORDER BY (service, at) AS";
const CREATE_SERVICES: &str = "\
CREATE TABLE services ENGINE = MergeTree ORDER BY service AS
SELECT concat('service-', toString(number + 1)) AS service, concat('team-', toString(number % 5)) AS team
FROM numbers(40)";

const QUESTIONS: [(&str, &str); 3] = [
    (
        "Which services are busiest?",
        "SELECT service, count() AS lines, round(avg(duration_ns) / 1e6, 1) AS average_ms\n\
         FROM logs GROUP BY service ORDER BY lines DESC, service LIMIT 3",
    ),
    (
        "When did most go wrong?",
        "SELECT toStartOfHour(at) AS hour, countIf(level = 'ERROR') AS errors, sum(amount) AS amount\n\
         FROM logs GROUP BY hour ORDER BY errors DESC, hour LIMIT 3",
    ),
    (
        "Which routes failed, and for how many sessions?",
        "SELECT attributes['http.route'] AS route, count() AS errors, uniqExact(session) AS sessions\n\
         FROM logs WHERE level = 'ERROR' GROUP BY route ORDER BY errors DESC, route LIMIT 3",
    ),
];

const ERRORS: &str = "SELECT count() AS errors FROM logs WHERE level = 'ERROR'";
const ONE_MORE_ERROR: &str = "INSERT INTO logs (at, level) VALUES ('2024-01-01 00:00:00', 'ERROR')";

const CACHES: [&str; 4] = ["QUERY", "COLUMNS", "PAGE", "PARQUET METADATA"];

const NEW_ROWS: u64 = 600;
const REFRESHES: u64 = 3;

fn log_rows(first: u64, rows: u64) -> String {
    let query = LOGS.replace("{first}", &first.to_string()).replace("{rows}", &rows.to_string());
    format!("\n{}", query.replace("{{", "{").replace("}}", "}"))
}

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
        self.screen.text(&format!(
            "\nGenerating {} rows of an application's log, ordered by service and time...",
            grouped(rows)
        ))?;
        self.connection.query(CREATE_SERVICES, "")?;
        let (_, cost) = self.measure(&format!("{CREATE_LOGS} {}", log_rows(0, rows)), "")?;
        let stored = size(self.last_count(Event::WriteBufferFromS3Bytes)?);
        // A merge would replace the parts that the caches have just been filled with.
        self.connection.query("SYSTEM STOP MERGES", "")?;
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
        // The other two need a second copy of the rows.
        let panels: Vec<_> =
            PANELS.lines().filter(|line| line.starts_with("SELECT") && line.contains("FROM logs")).collect();
        self.screen.code(&format!("{}\n...", panels[0].replace(" FROM", "\nFROM")))?;
        self.screen.text(&format!(
            "These are {} panels, with joins, ROLLUP, exact distinct counts, top rows and searches, over 95% of the log.\n\
             Before each refresh, {NEW_ROWS} rows arrive and the window moves with them.\n",
            panels.len()
        ))?;
        let loaded = self.arguments.rows;
        for refresh in 0..=REFRESHES {
            let first_new = loaded + refresh * NEW_ROWS;
            self.connection.query(&format!("INSERT INTO logs {}", log_rows(first_new, NEW_ROWS)), "")?;
            let [from, to] = [first_new - loaded * 95 / 100, first_new + NEW_ROWS]
                .map(|row| (FIRST_SECOND + row / ROWS_PER_SECOND).to_string());
            let mut totals = [(0, Duration::ZERO); 2];
            for sql in panels.iter().map(|panel| panel.replace("{from}", &from).replace("{to}", &to)) {
                // What is new is fetched here, so that neither timing has the bucket's latency in it.
                let mut answers = vec![self.measure(&sql, "")?.0];
                for (keeps_states, (rows, time)) in totals.iter_mut().enumerate() {
                    let (answer, cost) =
                        self.measure(&sql, &format!("use_partial_aggregate_cache={keeps_states}"))?;
                    (*rows, *time) = (*rows + self.last_count(Event::SelectedRows)?, *time + cost.time);
                    answers.push(answer);
                }
                if answers[2] != answers[1] {
                    bail!(LogicalError, "The partial aggregate cache changed the answer to:\n{}", answers[2]);
                }
            }
            let [plain, cached] =
                totals.map(|(rows, time)| format!("{:>11} rows in {:>8}", grouped(rows), duration(time)));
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
