//! Functions on dates and times that others add up to.

use hothouse_functions::Function;

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = &[
    Function::defined("toYearNumSinceEpoch", "The years since 1970.", &[
        "time -> toUInt16(greatest(toYear(time) - 1970, 0))",
    ]),
    Function::defined("toMonthNumSinceEpoch", "The months since January 1970.", &[
        "time -> toUInt32(greatest((toYear(time) - 1970) * 12 + toMonth(time) - 1, 0))",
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
        "(text, time) -> addMicroseconds(toDateTime64(text, 6), toUnixTimestamp64Micro(toDateTime64(concat('1970-01-01 ', time), 6, 'UTC')))",
    ]).case_insensitive(),
    Function::defined("addTupleOfIntervals", "A time plus each of some intervals.", &[
        "(time, intervals) -> time + intervals",
    ]),
    Function::defined("subtractTupleOfIntervals", "A time minus each of some intervals.", &[
        "(time, intervals) -> time - intervals",
    ]),
    Function::defined("changeYear", "A date or a time in another year. A day past the end of its month runs on.", &[
        "(time, year) -> addDays(addYears(subtractDays(time, toDayOfMonth(time) - 1), year - toYear(time)), toDayOfMonth(time) - 1)",
    ]),
    Function::defined("changeMonth", "A date or a time in another month of its year.", &[
        "(time, month) -> addDays(addMonths(subtractDays(time, toDayOfMonth(time) - 1), month - toMonth(time) + throwIf(month NOT BETWEEN 1 AND 12, 'No such month')), toDayOfMonth(time) - 1)",
    ]),
    Function::defined("changeDay", "A date or a time on another day of its month.", &[
        "(time, day) -> addDays(time, day - toDayOfMonth(time) + throwIf(day NOT BETWEEN 1 AND 31, 'No such day'))",
    ]),
    Function::defined("changeHour", "A time at another hour of its day.", &[
        "(time, hour) -> addHours(time, hour - toHour(addHours(time, 0)) + throwIf(hour NOT BETWEEN 0 AND 23, 'No such hour'))",
    ]),
    Function::defined("changeMinute", "A time at another minute of its hour.", &[
        "(time, minute) -> addMinutes(time, minute - toMinute(addHours(time, 0)) + throwIf(minute NOT BETWEEN 0 AND 59, 'No such minute'))",
    ]),
    Function::defined("changeSecond", "A time at another second of its minute.", &[
        "(time, second) -> addSeconds(time, second - toSecond(addHours(time, 0)) + throwIf(second NOT BETWEEN 0 AND 59, 'No such second'))",
    ]),
    Function::defined("toModifiedJulianDay", "The days from 1858-11-17 to a date that is given as text.", &[
        "text -> toInt32(toInt32(toDate32(text)) + 40587 + throwIf(toString(toDate32(text)) != text, 'No such date'))",
    ]),
    Function::defined("toModifiedJulianDayOrNull", "The same, or NULL.", &[
        "text -> if(toString(toDate32OrNull(text)) = text, toInt32(toInt32(toDate32OrNull(text)) + 40587), NULL)",
    ]),
    Function::defined("fromModifiedJulianDay", "The date so many days after 1858-11-17, as text.", &[
        "days -> toString(toDate32(0) + (days - 40587 + throwIf(days NOT BETWEEN -678941 AND 2973483, 'No such date')))",
    ]),
    Function::defined("fromModifiedJulianDayOrNull", "The same, or NULL.", &[
        "days -> if(days BETWEEN -678941 AND 2973483, toString(toDate32(0) + (days - 40587)), NULL)",
    ]),
    Function::defined("localtime", "The time of day.", &[
        "() -> toTime(now())",
    ]),
    Function::defined("tumbleStart", "The start of the window of a fixed length that holds a time.", &[
        "(time, size) -> toStartOfInterval(time, size)",
        "(time, size, zone) -> toStartOfInterval(time, size, zone)",
    ]),
    Function::defined("tumbleEnd", "Its end.", &[
        "(time, size) -> tumbleStart(time, size) + size",
        "(time, size, zone) -> tumbleStart(time, size, zone) + size",
    ]),
    Function::defined("tumble", "Its start and its end.", &[
        "(time, size) -> (tumbleStart(time, size), tumbleEnd(time, size))",
        "(time, size, zone) -> (tumbleStart(time, size, zone), tumbleEnd(time, size, zone))",
    ]),
    Function::defined("hopEnd", "The end of the last window that hops so far, and holds a time.", &[
        "(time, hop, size) -> tumbleEnd(time, hop)",
        "(time, hop, size, zone) -> tumbleEnd(time, hop, zone)",
    ]),
    Function::defined("hopStart", "Its start.", &[
        "(time, hop, size) -> tumbleEnd(time, hop) - size",
        "(time, hop, size, zone) -> tumbleEnd(time, hop, zone) - size",
    ]),
    Function::defined("hop", "Its start and its end.", &[
        "(time, step, size) -> (hopStart(time, step, size), hopEnd(time, step, size))",
        "(time, step, size, zone) -> (hopStart(time, step, size, zone), hopEnd(time, step, size, zone))",
    ]),
    Function::defined("icebergYear", "The years since 1970, as by Iceberg's transform.", &[
        "time -> toInt32(toYear(toDateTime64(time, 6, 'UTC')) - 1970)",
    ]),
    Function::defined("icebergMonth", "The months since 1970.", &[
        "time -> toInt32(icebergYear(time) * 12 + toMonth(toDateTime64(time, 6, 'UTC')) - 1)",
    ]),
    Function::defined("icebergDay", "The days since 1970.", &[
        "time -> toInt32(floor(icebergHour(time) / 24))",
    ]),
    Function::defined("icebergHour", "The hours since 1970.", &[
        "time -> toInt32(floor(toUnixTimestamp64Micro(toDateTime64(time, 6, 'UTC')) / 3600000000))",
    ]),
];
