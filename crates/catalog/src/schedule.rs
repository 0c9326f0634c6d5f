//! When a refreshable view is due. Times are in milliseconds since 1970, and calendars are in UTC.

use chrono::{DateTime, Datelike, Months};
use hothouse_core::{Error, Result, Value, bail};
use hothouse_sql::{Period, Refresh, Schedule};
use hothouse_storage::table::RefreshStatus;

const SETTINGS: [(&str, i64); 3] = [
    ("refresh_retries", 2),
    ("refresh_retry_initial_backoff_ms", 100),
    ("refresh_retry_max_backoff_ms", 60_000),
];
const WEEK: u64 = 7 * 86_400_000;
/// 1970 began on a Thursday.
const FIRST_MONDAY: u64 = 4 * 86_400_000;

pub fn check_settings(refresh: &Refresh) -> Result<()> {
    for change in &refresh.settings {
        match (change.name.as_str(), change.value.as_ref().and_then(Value::as_i128)) {
            ("prefer_dependency_replica" | "prefer_dependency_replica_delay_ms", _)
            | ("all_replicas", Some(0)) => {}
            ("all_replicas", _) => return Err(Error::unsupported("The refresh setting all_replicas")),
            (name, _) if SETTINGS.iter().all(|(known, _)| *known != name) => {
                bail!(UnknownSetting, "Unknown refresh setting '{name}'")
            }
            (name, None) => bail!(CannotConvertType, "The refresh setting {name} must be a whole number"),
            _ => {}
        }
    }
    Ok(())
}

/// A negative value means no limit.
fn settings(refresh: &Refresh) -> [u64; 3] {
    SETTINGS.map(|(name, default)| {
        let given = refresh
            .settings
            .iter()
            .rfind(|change| change.name == name)
            .and_then(|change| change.value.as_ref()?.as_i128());
        u64::try_from(given.unwrap_or(default.into())).unwrap_or(u64::MAX)
    })
}

/// The failures since the view was last due by its schedule.
pub fn retries(refresh: &Refresh, status: &RefreshStatus) -> u64 {
    status.failures % settings(refresh)[0].saturating_add(1)
}

/// `empty_since` is the creation time of a view that is not filled at once. `seed` differs between views.
pub fn next_time(refresh: &Refresh, status: &RefreshStatus, empty_since: Option<u64>, seed: u64) -> u64 {
    let [_, initial_backoff, max_backoff] = settings(refresh);
    let (began, ended) = match (&status.last_attempt, retries(refresh, status)) {
        (Some((ended, _)), retries @ 1..) => {
            return ended
                .saturating_add(initial_backoff.saturating_mul(1 << (retries - 1).min(32)).min(max_backoff));
        }
        (Some((ended, _)), _) => {
            status.last_success.filter(|_| status.failures == 0).unwrap_or((*ended, *ended))
        }
        (None, _) => match empty_since {
            Some(created) => (created, created),
            None => return 0,
        },
    };
    let due = match refresh.schedule {
        Some(Schedule::Every { period, offset }) => {
            let shifted = |start| add(start, offset.unwrap_or_default());
            let start = floor(began, period);
            shifted(if shifted(start) > began { start } else { floor(add(start, period), period) })
        }
        Some(Schedule::After(period)) => add(ended, period),
        None => ended,
    };
    // Only later, so that no refresh counts for the time before its own.
    let spread = refresh.randomize_for.map_or(0, |period| add(0, period) / 2);
    due.saturating_add((seed ^ due).wrapping_mul(0x9E37_79B9_7F4A_7C15).checked_rem(spread).unwrap_or(0))
}

fn add(time: u64, period: Period) -> u64 {
    let later = DateTime::from_timestamp_millis(time as i64)
        .and_then(|time| time.checked_add_months(Months::new(period.months)));
    later.map_or(u64::MAX / 4, |later| later.timestamp_millis() as u64) + u64::from(period.seconds) * 1000
}

/// The start of the period that holds `time`.
fn floor(time: u64, period: Period) -> u64 {
    let length = u64::from(period.seconds) * 1000;
    if length > 0 {
        let origin = if length.is_multiple_of(WEEK) { FIRST_MONDAY } else { 0 };
        return time - time.saturating_sub(origin) % length;
    }
    let date = DateTime::from_timestamp_millis(time as i64).unwrap_or_default();
    let months = (date.year() - 1970) as u32 * 12 + date.month0();
    add(0, Period { months: months - months % period.months.max(1), seconds: 0 })
}

#[cfg(test)]
mod tests {
    use hothouse_sql::{Definition, StatementKind, parse_stored};

    use super::*;

    #[test]
    fn the_next_refresh_follows_the_calendar_and_the_failures() {
        let time =
            |text: &str| DateTime::parse_from_rfc3339(&format!("{text}Z")).unwrap().timestamp_millis() as u64;
        let (began, ended) = (time("2024-02-14T10:20:00"), time("2024-02-14T10:20:30"));
        for (clause, failures, expected) in [
            ("EVERY 1 HOUR", 0, "2024-02-14T11:00:00"),
            ("EVERY 1 HOUR OFFSET 25 MINUTE", 0, "2024-02-14T10:25:00"),
            ("EVERY 1 WEEK", 0, "2024-02-19T00:00:00"),
            ("EVERY 3 MONTH OFFSET 1 DAY", 0, "2024-04-02T00:00:00"),
            ("AFTER 1 MONTH 1 SECOND", 0, "2024-03-14T10:20:31"),
            ("EVERY 1 HOUR", 2, "2024-02-14T10:20:30.200"),
            ("EVERY 1 HOUR", 3, "2024-02-14T11:00:00"),
            ("EVERY 1 HOUR SETTINGS refresh_retries = -1", 99, "2024-02-14T10:21:30"),
        ] {
            let statement =
                parse_stored(&format!("CREATE MATERIALIZED VIEW v REFRESH {clause} AS SELECT 1")).unwrap();
            let StatementKind::Definition(definition) = statement.kind else { unreachable!() };
            let Definition::CreateTable(create) = *definition else { unreachable!() };
            let status = RefreshStatus {
                last_attempt: Some((ended, String::new())),
                last_success: Some((began, ended)),
                failures,
                ..Default::default()
            };
            assert_eq!(
                next_time(&create.view.refresh.unwrap(), &status, None, 7),
                time(expected),
                "{clause}"
            );
        }
    }
}
