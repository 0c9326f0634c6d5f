//! Functions on strings, addresses and ids that others add up to.

use hothouse_functions::Function;

/// The SQL for `url` without its `user:password@`.
macro_rules! url_without_user {
    () => {
        "replaceRegexpOne(url, '^((?:[^:/?#]+:)?//)?[^/?#]*@', '\\\\1')"
    };
}

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = &[
    Function::defined("appendTrailingCharIfAbsent", "A string that ends with a character, unless it is empty.", &[
        "(s, c) -> if(s = '' OR endsWith(s, c), s, concat(s, c))",
    ]),
    Function::defined("firstLine", "A string up to its first line break.", &[
        "s -> splitByChar('\\r', splitByChar('\\n', s)[1])[1]",
    ]),
    Function::defined("startsWithCaseInsensitive", "Whether a string starts with another, in any ASCII case.", &[
        "(s, part) -> startsWith(lower(s), lower(part))",
    ]),
    Function::defined("startsWithCaseInsensitiveUTF8", "Whether a string starts with another, in any case.", &[
        "(s, part) -> startsWith(lowerUTF8(s), lowerUTF8(part))",
    ]),
    Function::defined("endsWithCaseInsensitive", "Whether a string ends with another, in any ASCII case.", &[
        "(s, part) -> endsWith(lower(s), lower(part))",
    ]),
    Function::defined("endsWithCaseInsensitiveUTF8", "Whether a string ends with another, in any case.", &[
        "(s, part) -> endsWith(lowerUTF8(s), lowerUTF8(part))",
    ]),
    Function::defined("notMatch", "Whether a regular expression does not match.", &[
        "(s, pattern) -> NOT match(s, pattern)",
    ]),
    Function::defined("matchCaseInsensitive", "Whether a regular expression matches, in any case.", &[
        "(s, pattern) -> match(s, concat('(?i)', pattern))",
    ]),
    Function::defined("notMatchCaseInsensitive", "Whether a regular expression matches in no case.", &[
        "(s, pattern) -> NOT matchCaseInsensitive(s, pattern)",
    ]),
    Function::defined("countMatchesCaseInsensitive", "How often a regular expression matches, in any case.", &[
        "(s, pattern) -> countMatches(s, concat('(?i)', pattern))",
    ]),
    Function::defined("extractAllGroupsHorizontal", "For each group of a regular expression, what it took in each match.", &[
        "(s, pattern) -> arrayMap(group -> arrayMap(found -> found[group], extractAllGroupsVertical(s, pattern)), arrayEnumerate(extractGroups('', concat(pattern, '|'))))",
    ]),
    Function::defined("overlay", "A string with a part replaced, from a position in bytes.", &[
        "(s, new, start) -> overlay(s, new, start, length(new))",
        "(s, new, start, count) -> concat(substring(s, 1, least(greatest(if(start > 0, start - 1, toInt64(length(s)) + start), 0), toInt64(length(s)))) AS head, new, substring(s, length(head) + 1 + if(count < 0, toInt64(length(new)), toInt64(count))))",
    ]).case_insensitive(),
    Function::defined("overlayUTF8", "A string with a part replaced, from a position in characters.", &[
        "(s, new, start) -> overlayUTF8(s, new, start, lengthUTF8(new))",
        "(s, new, start, count) -> concat(substringUTF8(s, 1, least(greatest(if(start > 0, start - 1, toInt64(lengthUTF8(s)) + start), 0), toInt64(lengthUTF8(s)))) AS head, new, substringUTF8(s, lengthUTF8(head) + 1 + if(count < 0, toInt64(lengthUTF8(new)), toInt64(count))))",
    ]),
    Function::defined("reverseBySeparator", "The parts between separators, in the opposite order.", &[
        "s -> reverseBySeparator(s, '.')",
        "(s, separator) -> arrayStringConcat(arrayReverse(splitByString(separator, s)), separator)",
    ]),
    Function::defined("encodeXMLComponent", "Text with the five characters that XML reserves as entities.", &[
        "s -> arrayFold((text, pair) -> replaceAll(text, pair.1, pair.2), [('&', '&amp;'), ('<', '&lt;'), ('>', '&gt;'), ('\"', '&quot;'), ('''', '&apos;')], s)",
    ]),
    Function::defined("stringBytesUniq", "The number of different bytes.", &[
        "s -> toUInt16(arrayUniq(splitByString('', s)))",
    ]),
    Function::defined("compareSubstrings", "-1, 0 or 1, for so many bytes of two strings, from offsets.", &[
        "(a, b, from_a, from_b, count) -> toInt8(((substring(a, from_a + 1, count) AS own) > (substring(b, from_b + 1, count) AS other)) - (own < other))",
    ]),
    Function::defined("netloc", "The user, host and port of a URL.", &[
        "url -> extract(url, '^(?:[A-Za-z][A-Za-z0-9+.-]*://|//)?([^/?#]*)')",
    ]),
    Function::defined("URLHash", "A hash of a URL without a last /, ? or #, or of a level of its hierarchy.", &[
        "url -> cityHash64(replaceRegexpOne(url, '[/?#]$', ''))",
        "(url, level) -> URLHash(URLHierarchy(url)[level + 1])",
    ]),
    Function::defined("IPv4CIDRToRange", "The first and the last address of a network.", &[
        "(address, bits) -> (toIPv4(bitAnd(toUInt32(address), bitNot(toUInt32(bitShiftRight(toUInt64(4294967295), bits)) AS host))), toIPv4(bitOr(toUInt32(address), host)))",
    ]),
    Function::defined("IPv4ToIPv6", "The IPv6 address that an IPv4 one maps to.", &[
        "address -> toIPv6(toIPv4(address))",
    ]),
    Function::defined("IPv6StringToNumOrNull", "An IPv6 address as 16 bytes, or NULL.", &[
        "text -> toFixedString(unhex(hex(toIPv6OrNull(text))), 16)",
    ]),
    Function::defined("IPv6StringToNumOrDefault", "An IPv6 address as 16 bytes, or zeros.", &[
        "text -> toFixedString(unhex(hex(toIPv6OrZero(text))), 16)",
    ]),
    Function::defined("MACNumToString", "A MAC address as text.", &[
        "x -> arrayStringConcat(extractAll(leftPad(hex(bitAnd(x, 0xFFFFFFFFFFFF)), 12, '0'), '..'), ':')",
    ]),
    Function::defined("MACStringToNum", "A MAC address as a number, or 0.", &[
        "text -> if(match(text, '^([[:xdigit:]]{2}.){5}[[:xdigit:]]{2}$'), reinterpretAsUInt64(reverse(unhex(replaceRegexpAll(text, '(..).?', '\\\\1')))), 0)",
    ]),
    Function::defined("MACStringToOUI", "The first three bytes of a MAC address as a number, or 0.", &[
        "text -> bitShiftRight(MACStringToNum(concat(left(text, 8), ':00:00:00')), 24)",
    ]),
    Function::defined("UUIDToNum", "A UUID as 16 bytes.", &[
        "id -> toFixedString(unhex(hex(id)), 16)",
        "(id, variant) -> toFixedString(if(variant + throwIf(variant NOT IN (1, 2), 'The variant of a UUID is 1 or 2') = 2, concat(reverse(substring(unhex(hex(id)), 1, 4)), reverse(substring(unhex(hex(id)), 5, 2)), reverse(substring(unhex(hex(id)), 7, 2)), substring(unhex(hex(id)), 9)), unhex(hex(id))), 16)",
    ]),
    Function::defined("UUIDStringToNum", "The text of a UUID as 16 bytes.", &[
        "text -> UUIDToNum(toUUIDOrZero(toString(text)))",
        "(text, variant) -> UUIDToNum(toUUIDOrZero(toString(text)), variant)",
    ]),
    Function::defined("UUIDNumToString", "16 bytes as the text of a UUID.", &[
        "bytes -> toString(toUUID(hex(bytes)))",
        "(bytes, variant) -> toString(toUUID(hex(UUIDToNum(toUUID(hex(bytes)), variant))))",
    ]),
    Function::defined("UUIDv7ToDateTime", "The time in a UUID of version 7.", &[
        "(id) -> fromUnixTimestamp64Milli(if(substring(hex(id), 13, 1) = '7', reinterpretAsInt64(reverse(unhex(left(hex(id), 12)))), 0))",
        "(id, zone) -> fromUnixTimestamp64Milli(if(substring(hex(id), 13, 1) = '7', reinterpretAsInt64(reverse(unhex(left(hex(id), 12)))), 0), zone)",
    ]),
    Function::defined("snowflakeIDToDateTime64", "The time in a Snowflake ID, after an epoch in milliseconds.", &[
        "id -> snowflakeIDToDateTime64(id, 0)",
        "(id, epoch) -> fromUnixTimestamp64Milli(toInt64(bitShiftRight(id, 22) + epoch))",
        "(id, epoch, zone) -> toTimezone(snowflakeIDToDateTime64(id, epoch), zone)",
    ]),
    Function::defined("snowflakeIDToDateTime", "The second in a Snowflake ID.", &[
        "(id) -> toDateTime(snowflakeIDToDateTime64(id))",
        "(id, epoch) -> toDateTime(snowflakeIDToDateTime64(id, epoch))",
        "(id, epoch, zone) -> toDateTime(snowflakeIDToDateTime64(id, epoch, zone))",
    ]),
    Function::defined("dateTime64ToSnowflakeID", "The first Snowflake ID of a millisecond.", &[
        "time -> dateTime64ToSnowflakeID(time, 0)",
        "(time, epoch) -> bitShiftLeft(toUInt64(toUnixTimestamp64Milli(time) - epoch), 22)",
    ]),
    Function::defined("dateTimeToSnowflakeID", "The first Snowflake ID of a second.", &[
        "time -> dateTimeToSnowflakeID(time, 0)",
        "(time, epoch) -> dateTime64ToSnowflakeID(toDateTime64(time, 3), epoch)",
    ]),
    Function::defined("domainRFC", "`domain`, where a password may come before the host, and the host may be an IPv6 address.", &[
        concat!("url -> concat(extract(url, '^(?:(?:[^:/?#]+:)?//)?(?:[^/?#]*@)?\\\\[([[:xdigit:]]*:[[:xdigit:]:]*:[[:xdigit:]:]*)\\\\]'), domain(", url_without_user!(), "))"),
    ]).aliases(&["url_extract_host"]),
    Function::defined("portRFC", "`port`, with the same hosts.", &[
        "url -> portRFC(url, toUInt16(0))",
        concat!("(url, otherwise) -> port(replaceRegexpOne(", url_without_user!(), ", '\\\\[[[:xdigit:]:.]+\\\\]', 'a.b'), otherwise)"),
    ]),
    Function::defined("domainWithoutWWWRFC", "`domainWithoutWWW`, where a password may come before the host.", &[
        concat!("url -> domainWithoutWWW(", url_without_user!(), ")"),
    ]),
    Function::defined("topLevelDomainRFC", "`topLevelDomain`, where a password may come before the host.", &[
        concat!("url -> topLevelDomain(", url_without_user!(), ")"),
    ]),
    Function::defined("firstSignificantSubdomainRFC", "`firstSignificantSubdomain`, where a password may come before the host.", &[
        concat!("url -> firstSignificantSubdomain(", url_without_user!(), ")"),
    ]),
    Function::defined("cutToFirstSignificantSubdomainRFC", "`cutToFirstSignificantSubdomain`, where a password may come before the host.", &[
        concat!("url -> cutToFirstSignificantSubdomain(", url_without_user!(), ")"),
    ]),
    Function::defined("cutToFirstSignificantSubdomainWithWWWRFC", "`cutToFirstSignificantSubdomainWithWWW`, where a password may come before the host.", &[
        concat!("url -> cutToFirstSignificantSubdomainWithWWW(", url_without_user!(), ")"),
    ]),
    Function::defined("IPv6CIDRToRange", "The first and the last address of a network.", &[
        "(address, bits) -> (toIPv6(bitAnd(toUInt128(toIPv6(address)), bitNot(bitShiftRight(bitNot(toUInt128(0)), bits) AS host))), toIPv6(bitOr(toUInt128(toIPv6(address)), host)))",
    ]),
    Function::defined("cutIPv6", "An address as text, with so many last bytes of an IPv6 or a mapped IPv4 address as zeros.", &[
        "(address, of_six, of_four) -> toString(IPv6CIDRToRange(address, toUInt8(128 - 8 * if(startsWith(hex(address), '00000000000000000000FFFF'), of_four, of_six))).1)",
    ]),
    Function::defined("dateTimeToUUIDv7", "A random UUID that starts with a time.", &[
        "time -> toUUID(concat(leftPad(hex(toUInt64(toUnixTimestamp(time)) * 1000), 12, '0'), right(hex(generateUUIDv7(time)), 20)))",
    ]),
    Function::defined("editDistanceRatio", "1 minus `editDistance` over the longer length.", &[
        "(a, b) -> 1 - editDistance(a, b) / greatest(length(a), length(b), 1)",
    ]).aliases(&["levenshteinRatio"]),
    Function::defined("editDistanceRatioUTF8", "The same, in characters.", &[
        "(a, b) -> 1 - editDistanceUTF8(a, b) / greatest(lengthUTF8(a), lengthUTF8(b), 1)",
    ]).aliases(&["levenshteinRatioUTF8"]),
    Function::defined("stringBytesEntropy", "Shannon's entropy of the bytes, in bits.", &[
        "s -> arrayReduce('entropy', splitByString('', s))",
    ]),
    Function::defined("hasPhrase", "Whether the tokens of a phrase come one after another in a string.", &[
        "(s, phrase) -> notEmpty(tokens(phrase)) AND hasSubstr(tokens(s), tokens(phrase))",
    ]).aliases(&["matchPhrase"]),
    Function::defined("hasTokenOrNull", "`hasToken`, or NULL if what is sought is no token.", &[
        "(s, token) -> if(tokens(token) = [token], has(tokens(s), token), NULL)",
    ]),
    Function::defined("hasTokenCaseInsensitiveOrNull", "The same, in any ASCII case.", &[
        "(s, token) -> hasTokenOrNull(lower(s), lower(token))",
    ]),
    Function::defined("icebergBucket", "The bucket of Iceberg's transform.", &[
        "(count, x) -> toUInt32(bitAnd(icebergHash(x), 2147483647) % count)",
    ]),
    Function::defined("ULIDStringToDateTime", "The time in a ULID.", &[
        "text -> fromUnixTimestamp64Milli(arrayFold((sum, digit) -> toInt64(sum * 32 + position('0123456789ABCDEFGHJKMNPQRSTVWXYZ', digit) - 1), splitByString('', upper(left(text, 10))), toInt64(throwIf(length(text) != 26, 'A ULID has 26 characters'))))",
        "(text, zone) -> toTimezone(ULIDStringToDateTime(text), zone)",
    ]),
    Function::defined("tokensForLikePattern", "The tokens that any match of a LIKE pattern has.", &[
        "pattern -> arrayFilter(token -> token != '' AND NOT match(token, '[%_]'), splitByRegexp('[^[:alnum:]%_[:^ascii:]]+', replaceRegexpAll(pattern, '\\\\\\\\[%_\\\\\\\\]', ' ')))",
    ]),
    Function::defined("generateULID", "A random ULID that starts with the time.", &[
        "() -> generateULID(0)",
        "x -> toFixedString(arrayStringConcat(arrayMap(i -> substring('0123456789ABCDEFGHJKMNPQRSTVWXYZ', 1 + toUInt8(bitShiftRight(bitOr(bitShiftLeft(toUInt128(toUnixTimestamp64Milli(now64())), 80), toUInt128(rand64(i)) * 65536 + rand(x) % 65536), 125 - 5 * i) % 32), 1), range(26))), 26)",
    ]),
    Function::defined("icebergTruncate", "A number or a string, cut as by Iceberg's transform.", &[
        "(width, x) -> if(toTypeName(x) LIKE '%String%', leftUTF8(x, width), x - positiveModulo(x, width))",
    ]),
];
