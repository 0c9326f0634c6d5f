//! The Gregorian calendar, on days since 1970-01-01.

pub(super) const MINUTE: i64 = 60;
pub(super) const HOUR: i64 = 3600;
pub(super) const DAY: i64 = 86_400;
pub(super) const LAST_YEAR: i64 = 9999;
pub(super) const FIRST_DAY: i64 = Date::new(0, 1, 1).days();
pub(super) const LAST_DAY: i64 = Date::new(LAST_YEAR, 12, 31).days();

pub(super) const MONTH_NAMES: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(super) const WEEKDAY_NAMES: [&str; 7] =
    ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

/// The conversions count years from March, so that a leap day comes last, and from the year -400.
const DAYS_BEFORE_1970: i64 = 719_468 + DAYS_IN_400_YEARS;
const DAYS_IN_400_YEARS: i64 = 146_097;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Date {
    pub year: i64,
    pub month: i64,
    pub day: i64,
}

impl Date {
    pub const fn new(year: i64, month: i64, day: i64) -> Self {
        Self { year, month, day }
    }

    #[inline]
    pub fn of(days: i64) -> Self {
        let quarter_days = 4 * (days.clamp(FIRST_DAY, LAST_DAY) + DAYS_BEFORE_1970) as u32 + 3;
        let (century, in_century) = (quarter_days / 146_097, (quarter_days % 146_097) | 3);
        let (year, in_year) = (100 * century + in_century / 1461, in_century % 1461 / 4);
        let (month, day) = ((5 * in_year + 2) / 153, (5 * in_year + 2) % 153 / 5 + 1);
        let is_next_year = u32::from(month >= 10);
        Self::new(i64::from(year + is_next_year) - 400, i64::from(month + 3 - 12 * is_next_year), day.into())
    }

    /// The first day of a month, counted from January of the year 0.
    #[inline]
    pub fn of_month(months: i64) -> Self {
        Self::new(months.div_euclid(12).clamp(0, LAST_YEAR), months.rem_euclid(12) + 1, 1)
    }

    /// A day past the end of its month runs into the next.
    #[inline]
    pub const fn days(self) -> i64 {
        let year = self.year + 400 - (self.month < 3) as i64;
        let in_year = (153 * ((self.month + 9) % 12) + 2) / 5 + self.day - 1;
        365 * year + year / 4 - year / 100 + year / 400 + in_year - DAYS_BEFORE_1970
    }

    #[inline]
    pub fn months(self) -> i64 {
        self.year * 12 + self.month - 1
    }

    pub fn quarter(self) -> i64 {
        (self.month + 2) / 3
    }

    pub fn day_of_year(self) -> i64 {
        self.days() - Self::new(self.year, 1, 0).days()
    }

    pub fn days_in_month(self) -> i64 {
        match self.month {
            2 => 28 + i64::from(self.year % 4 == 0 && (self.year % 100 != 0 || self.year % 400 == 0)),
            4 | 6 | 9 | 11 => 30,
            _ => 31,
        }
    }

    /// A day that the new month lacks becomes its last.
    pub fn add_months(self, months: i64) -> Self {
        let month = Self::of_month(self.months().saturating_add(months));
        Self { day: self.day.min(month.days_in_month()), ..month }
    }
}

/// Monday is 0.
#[inline]
pub(super) fn weekday(days: i64) -> i64 {
    (days + 3).rem_euclid(7)
}

/// One of MySQL's ten ways to number weeks.
#[derive(Clone, Copy)]
pub(super) struct WeekMode {
    starts_on_monday: bool,
    /// The day of January that is always in week 1.
    anchor: i64,
    /// Whether the days before week 1 are week 0, instead of the end of the year before.
    has_week_zero: bool,
}

impl WeekMode {
    pub const ISO: Self = Self::new(3);

    pub const fn new(mode: u8) -> Self {
        let starts_on_monday = mode & 1 != 0;
        let anchor = match mode & 8 {
            0 if starts_on_monday == (mode & 4 == 0) => 4,
            0 => 7,
            _ => 1,
        };
        Self { starts_on_monday, anchor, has_week_zero: mode & (2 | 8) == 0 }
    }

    #[inline]
    pub fn start_of_week(self, days: i64) -> i64 {
        days - weekday(days + i64::from(!self.starts_on_monday))
    }

    pub fn start_of_year(self, year: i64) -> i64 {
        self.start_of_week(Date::new(year, 1, self.anchor).days())
    }

    /// The year that a day's whole week belongs to, and the number of that week.
    pub fn year_and_week(self, days: i64) -> (i64, i64) {
        let year = Date::of(days).year;
        let year =
            [year + 1, year].into_iter().find(|&year| self.start_of_year(year) <= days).unwrap_or(year - 1);
        (year, (days - self.start_of_year(year)) / 7 + 1)
    }

    pub fn week(self, days: i64) -> i64 {
        match self.has_week_zero {
            true => (days - self.start_of_year(Date::of(days).year)).div_euclid(7) + 1,
            false => self.year_and_week(days).1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_day_follows_the_one_before() {
        let mut expected = Date::new(1800, 1, 1);
        for days in expected.days()..Date::new(2201, 1, 1).days() {
            assert_eq!((Date::of(days), expected.days()), (expected, days));
            expected.day += 1;
            if expected.day > expected.days_in_month() {
                expected = Date::of_month(expected.months() + 1);
            }
        }
        let ends = [Date::new(0, 1, 1), Date::new(1970, 1, 1), Date::new(9999, 12, 31)];
        assert_eq!([-719_528, 0, 2_932_896].map(Date::of), ends);
    }
}
