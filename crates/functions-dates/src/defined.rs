//! Functions on dates and times that others add up to.

use hothouse_functions::Function;

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = &[
    Function::defined("toYearNumSinceEpoch", "The years since 1970.", &[
        "time -> toUInt16(toYear(time) - 1970)",
    ]),
    Function::defined("toMonthNumSinceEpoch", "The months since January 1970.", &[
        "time -> toUInt32((toYear(time) - 1970) * 12 + toMonth(time) - 1)",
    ]),
    Function::defined("fromDaysSinceYearZero", "The Date so many days after 0000-01-01.", &[
        "days -> toDate(toDate32(0) + (days - 719528))",
    ]).aliases(&["FROM_DAYS"]),
    Function::defined("fromDaysSinceYearZero32", "The Date32 so many days after 0000-01-01.", &[
        "days -> toDate32(0) + (days - 719528)",
    ]),
    Function::defined("toTimeWithFixedDate", "The same time of day on 1970-01-02.", &[
        "time -> toTimeWithFixedDate(time, timezoneOf(time))",
        "(time, zone) -> toDateTime(concat('1970-01-02 ', formatDateTime(time, '%T', zone)), zone)",
    ]),
    Function::defined("fromUTCTimestamp", "A time moved so that it reads in UTC as it did in a zone.", &[
        "(time, zone) -> addSeconds(time, timezoneOffset(toTimezone(time, zone)))",
    ]).aliases(&["from_utc_timestamp"]),
    Function::defined("toUTCTimestamp", "A time moved so that it reads in a zone as it did in UTC.", &[
        "(time, zone) -> subtractSeconds(time, timezoneOffset(toTimezone(time, zone)))",
    ]).aliases(&["to_utc_timestamp"]),
    Function::defined("timestamp", "Text as a DateTime64(6).", &[
        "text -> toDateTime64(text, 6)",
    ]).case_insensitive(),
    Function::defined("addTupleOfIntervals", "A time plus each of some intervals.", &[
        "(time, intervals) -> time + intervals",
    ]),
    Function::defined("subtractTupleOfIntervals", "A time minus each of some intervals.", &[
        "(time, intervals) -> time - intervals",
    ]),
];
