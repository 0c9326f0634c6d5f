//! The clauses that only views have.

use super::{SettingChange, TablePath};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct ViewClauses {
    /// The table that a materialized view writes to, unless it has its own.
    pub to: Option<TablePath>,
    pub refresh: Option<Refresh>,
    pub populate: bool,
    pub security: Option<SqlSecurity>,
}

/// Whose rights a view's query runs with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum SqlSecurity {
    /// Without a name, the current user.
    Definer(Option<String>),
    Invoker,
    None,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Refresh {
    /// Absent if the view only follows those that it depends on.
    pub schedule: Option<Schedule>,
    pub randomize_for: Option<Period>,
    pub depends_on: Vec<TablePath>,
    pub settings: Vec<SettingChange>,
    pub append: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Schedule {
    /// On the calendar.
    Every { period: Period, offset: Option<Period> },
    /// From the end of the last refresh.
    After(Period),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Period {
    pub months: u32,
    pub seconds: u32,
}

impl Period {
    /// From the longest to the shortest.
    pub const UNITS: [(&str, Self); 7] = [
        ("YEAR", Self { months: 12, seconds: 0 }),
        ("MONTH", Self { months: 1, seconds: 0 }),
        ("WEEK", Self { months: 0, seconds: 7 * 86400 }),
        ("DAY", Self { months: 0, seconds: 86400 }),
        ("HOUR", Self { months: 0, seconds: 3600 }),
        ("MINUTE", Self { months: 0, seconds: 60 }),
        ("SECOND", Self { months: 0, seconds: 1 }),
    ];
}

/// `SYSTEM ... VIEW`, for refreshable views.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ViewCommand {
    Refresh,
    Wait,
    Stop,
    Start,
    Cancel,
}

impl ViewCommand {
    pub const ALL: [Self; 5] = [Self::Refresh, Self::Wait, Self::Stop, Self::Start, Self::Cancel];

    pub fn keyword(self) -> &'static str {
        match self {
            Self::Refresh => "REFRESH",
            Self::Wait => "WAIT",
            Self::Stop => "STOP",
            Self::Start => "START",
            Self::Cancel => "CANCEL",
        }
    }
}
