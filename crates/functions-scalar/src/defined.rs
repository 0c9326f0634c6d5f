//! Functions on numbers, arrays, maps and the server that others add up to.

use hothouse_functions::Function;

#[rustfmt::skip]
pub(crate) const FUNCTIONS: &[Function] = &[
    Function::defined("sqr", "A number times itself.", &[
        "x -> x * x",
    ]),
    // The last comparison lets NULL through.
    Function::defined("roundAge", "An age as the start of its bracket: 0, 17, 18, 25, 35, 45 or 55.", &[
        "x -> toUInt8(multiIf(x < 1, 0, x < 18, 17, x < 25, 18, x < 35, 25, x < 45, 35, x < 55, 45, 55 + (x < 0)))",
    ]),
    Function::defined("bitPositionsToArray", "The positions of the bits that are set.", &[
        "x -> arrayFilter(i -> bitTest(x, i), range(toUInt64(length(bin(bitOr(x, bitNot(x)))))))",
    ]),
    Function::defined("bitmaskToArray", "The powers of two that add up to a number.", &[
        "x -> arrayMap(i -> CAST(bitShiftLeft(toUInt64(1), i), toTypeName(x)), bitPositionsToArray(x))",
    ]),
    Function::defined("bitmaskToList", "The powers of two that add up to a number, as text.", &[
        "x -> arrayStringConcat(bitmaskToArray(x), ',')",
    ]),
    Function::defined("L1Normalize", "A tuple over its `L1Norm`.", &[
        "v -> tupleDivideByNumber(v, L1Norm(v))",
    ]).aliases(&["normalizeL1"]),
    Function::defined("L2Normalize", "A tuple over its `L2Norm`.", &[
        "v -> tupleDivideByNumber(v, L2Norm(v))",
    ]).aliases(&["normalizeL2"]),
    Function::defined("LinfNormalize", "A tuple over its `LinfNorm`.", &[
        "v -> tupleDivideByNumber(v, LinfNorm(v))",
    ]).aliases(&["normalizeLinf"]),
    Function::defined("notHas", "Whether an array lacks a value.", &[
        "(a, x) -> NOT has(a, x)",
    ]),
    Function::defined("indexOfAssumeSorted", "`indexOf` in a sorted array.", &[
        "(a, x) -> indexOf(a, x)",
    ]),
    Function::defined("arrayPartialSort", "An array whose first elements are its least, in order.", &[
        "(count, a) -> arraySort(a)",
        "(count, a, mapped) -> arraySort((x, key) -> key, a, mapped)",
    ]),
    Function::defined("arrayPartialReverseSort", "An array whose first elements are its greatest, in order.", &[
        "(count, a) -> arrayReverseSort(a)",
        "(count, a, mapped) -> arrayReverseSort((x, key) -> key, a, mapped)",
    ]),
    Function::defined("arrayTopK", "The greatest elements that are not NULL, in order.", &[
        "(count, a) -> arrayMap(x -> assumeNotNull(x), arraySlice(arrayReverseSort(arrayFilter(x -> x IS NOT NULL, a)), 1, count))",
        "(count, a, mapped) -> arrayMap(x -> assumeNotNull(x.1), arraySlice(arrayReverseSort(x -> x.2, arrayFilter(x -> x.1 IS NOT NULL AND x.2 IS NOT NULL, arrayZip(a, mapped))), 1, count))",
    ]),
    Function::defined("arrayBottomK", "The least elements that are not NULL, in order.", &[
        "(count, a) -> arrayMap(x -> assumeNotNull(x), arraySlice(arraySort(arrayFilter(x -> x IS NOT NULL, a)), 1, count))",
        "(count, a, mapped) -> arrayMap(x -> assumeNotNull(x.1), arraySlice(arraySort(x -> x.2, arrayFilter(x -> x.1 IS NOT NULL AND x.2 IS NOT NULL, arrayZip(a, mapped))), 1, count))",
    ]),
    Function::defined("arrayPartialShuffle", "An array whose first elements are a random sample of it.", &[
        "a -> arrayShuffle(a)",
        "(a, count) -> arrayShuffle(a)",
    ]),
    Function::defined("arrayRandomSample", "Some elements, drawn at random.", &[
        "(a, count) -> arraySlice(arrayShuffle(a), 1, count)",
    ]),
    Function::defined("arrayMinIndex", "Where the least element first is, or 0.", &[
        "a -> toUInt32(indexOf(a, arrayMin(a)))",
        "(a, mapped) -> toUInt32(indexOf(mapped, arrayMin(mapped)))",
    ]),
    Function::defined("arrayMaxIndex", "Where the greatest element first is, or 0.", &[
        "a -> toUInt32(indexOf(a, arrayMax(a)))",
        "(a, mapped) -> toUInt32(indexOf(mapped, arrayMax(mapped)))",
    ]),
    Function::defined("arrayJaccardIndex", "The common elements of two arrays, over all different ones.", &[
        "(a, b) -> length(arrayIntersect(a, b)) / arrayUniq(arrayConcat(a, b))",
    ]),
    Function::defined("arrayShingles", "Each run of so many elements.", &[
        "(a, n) -> arrayMap(i -> arraySlice(a, i + 1, n), range(toUInt64(length(a) - n + 1 + throwIf(n < 1 OR n > length(a), 'A shingle must have from 1 element to all'))))",
    ]),
    Function::defined("arrayFlattenedLength", "The number of elements at the deepest level.", &[
        "a -> length(arrayFlatten(a))",
    ]),
    Function::defined("arrayTranspose", "The columns of an array of equally long rows.", &[
        "a -> arrayMap(i -> arrayMap(row -> row[i + throwIf(length(row) != length(a[1]), 'The rows must be equally long')], a), arrayEnumerate(a[1]))",
    ]),
    Function::defined("arrayZipUnaligned", "Tuples of the elements of up to three arrays, with NULL where one has ended.", &[
        "a -> arrayMap(x -> tuple(toNullable(x)), a)",
        "(a, b) -> arrayMap(i -> (arrayElementOrNull(a, i + 1), arrayElementOrNull(b, i + 1)), range(greatest(length(a), length(b))))",
        "(a, b, c) -> arrayMap(i -> (arrayElementOrNull(a, i + 1), arrayElementOrNull(b, i + 1), arrayElementOrNull(c, i + 1)), range(greatest(length(a), length(b), length(c))))",
    ]).aliases(&["zip"]),
    Function::defined("replicate", "A value, once for each element of an array.", &[
        "(x, a) -> arrayWithConstant(length(a), x)",
    ]),
    Function::defined("mapRemove", "A map without a key.", &[
        "(m, key) -> mapFilter((k, v) -> k IS DISTINCT FROM key, m)",
    ]),
    Function::defined("mapContainsKeyValue", "Whether a map has a pair.", &[
        "(m, key, value) -> mapExists((k, v) -> k = key AND v IS NOT DISTINCT FROM value, m)",
    ]),
    Function::defined("mapContainsValueLike", "Whether any value is LIKE a pattern.", &[
        "(m, pattern) -> mapExists((k, v) -> v LIKE pattern, m)",
    ]),
    Function::defined("mapExtractValueLike", "The pairs whose value is LIKE a pattern.", &[
        "(m, pattern) -> mapFilter((k, v) -> v LIKE pattern, m)",
    ]),
    Function::defined("mapPartialSort", "A map whose first pairs have its least keys, in order.", &[
        "(count, m) -> mapSort(m)",
    ]),
    Function::defined("mapPartialReverseSort", "A map whose first pairs have its greatest keys, in order.", &[
        "(count, m) -> mapReverseSort(m)",
    ]),
    Function::defined("currentQueryID", "The id of the query.", &[
        "() -> queryID()",
    ]).aliases(&["current_query_id"]),
    Function::defined("authenticatedUser", "The name of the user who logged in.", &[
        "() -> currentUser()",
    ]).aliases(&["authUser"]),
    Function::defined("FQDN", "The name of the server's host.", &[
        "() -> hostName()",
    ]).aliases(&["fullHostName"]).case_insensitive(),
    Function::defined("shardNum", "0, since no table has shards.", &[
        "() -> toUInt32(0)",
    ]),
    Function::defined("shardCount", "0, since no table has shards.", &[
        "() -> toUInt32(0)",
    ]),
    Function::defined("array_position", "Where a value first is in an array, or NULL.", &[
        "(a, x) -> nullIf(indexOf(a, x), 0)",
    ]),
    Function::defined("arrayRemoveAt", "An array without the element at a position, from 1 or from the end.", &[
        "(a, at) -> arrayFilter((x, i) -> i != at AND i - length(a) - 1 != at, a, arrayEnumerate(a))",
    ]),
    Function::defined("arraySymmetricDifference", "The different elements that only one of two arrays has.", &[
        "(a, b) -> arrayFilter((x, i) -> has(a, x) != has(b, x) AND i = indexOf(arrayConcat(b, a), x), arrayConcat(b, a), arrayEnumerate(arrayConcat(b, a)))",
        "(a, b, c) -> arrayFilter((x, i) -> NOT (has(a, x) AND has(b, x) AND has(c, x)) AND i = indexOf(arrayConcat(c, b, a), x), arrayConcat(c, b, a), arrayEnumerate(arrayConcat(c, b, a)))",
    ]),
    Function::defined("arrayReduceInRanges", "An aggregate of each range of an array, given by its start and length.", &[
        "(name, ranges, a) -> arrayMap(own -> arrayReduce(name, arraySlice(a, own.1, own.2)), ranges)",
        "(name, ranges, a, b) -> arrayMap(own -> arrayReduce(name, arraySlice(a, own.1, own.2), arraySlice(b, own.1, own.2)), ranges)",
    ]),
    Function::defined("mapEntries", "The pairs of a map, as named tuples.", &[
        "m -> CAST(m, concat('Array(Tuple(key ', toTypeName(mapKeys(m)[1]), ', value ', toTypeName(mapValues(m)[1]), '))'))",
    ]),
    Function::defined("LpNormalize", "A tuple over its `LpNorm`.", &[
        "(v, p) -> tupleDivideByNumber(v, LpNorm(v, p))",
    ]).aliases(&["normalizeLp"]),
    Function::defined("tupleHammingDistance", "At how many positions two tuples differ.", &[
        "(a, b) -> toUInt16(arrayCount((x, y) -> x.2 != y.2, tupleToNameValuePairs(a), tupleToNameValuePairs(b)))",
    ]),
    Function::defined("kqlMultiply", "Kusto's product of two numbers.", &[
        "(a, b) -> a * b",
    ]),
    Function::defined("kqlRangeCount", "How many numbers Kusto's `range` gives, from one to another in steps.", &[
        "(first, last, step) -> toUInt64(greatest(floor((last - first) / step) + 1, throwIf(step = 0, 'The step of a range must not be zero')))",
    ]),
    Function::defined("countDigits", "The decimal digits of an integer, or of a decimal at its scale.", &[
        "x -> toUInt8(greatest(1, length(replaceRegexpAll(if(toTypeName(x) LIKE '%Decimal%', toDecimalString(x, toUInt8OrZero(extract(toTypeName(x), ' ([0-9]+)'))), toString(x)), '^[-0.]+|[.]', ''))))",
    ]),
    Function::defined("isDecimalOverflow", "Whether a decimal has more digits than its type, or than so many.", &[
        "x -> isDecimalOverflow(x, toUInt8OrZero(extract(toTypeName(x), '[(]([0-9]+)')))",
        "(x, digits) -> countDigits(x) > digits",
    ]),
    Function::defined("mapPopulateSeries", "A map of integers with a pair for each key from its least to its greatest.", &[
        "m -> mapPopulateSeries(m, arrayMax(mapKeys(m)))",
        "(a, b) -> if(toTypeName(a) LIKE 'Map%', CAST(arrayMap(key -> (key, a[key]), range(toInt64(arrayMin(mapKeys(a))), if(empty(a), 0, toInt64(b) + 1))), toTypeName(a)), mapPopulateSeries(a, b, arrayMax(a)))",
        "(keys, values, last) -> (mapKeys(mapPopulateSeries(mapFromArrays(keys, values), last) AS filled), mapValues(filled))",
    ]),
    Function::defined("currentSchemas", "The current database, in an array.", &[
        "implicit -> [currentDatabase()]",
    ]).aliases(&["current_schemas"]),
    Function::defined("currentRoles", "The roles that the session has set.", &[
        "() -> (SELECT arraySort(groupArray(role_name)) FROM system.current_roles)",
    ]),
    Function::defined("enabledRoles", "Those, and the roles that they include.", &[
        "() -> (SELECT arraySort(groupArray(role_name)) FROM system.enabled_roles)",
    ]),
    Function::defined("hasColumnInTable", "Whether a table of a database has a column.", &[
        "(in_database, in_table, wanted) -> has((SELECT groupArray((database, table, name)) FROM system.columns), (in_database, in_table, wanted)) OR throwIf(NOT has((SELECT groupArray((database, name)) FROM system.tables), (in_database, in_table)), 'hasColumnInTable names a table that does not exist')",
    ]),
    Function::defined("financialNetPresentValue", "What cash flows are worth at a rate, the first one now.", &[
        "(rate, flows) -> arraySum((flow, period) -> flow / pow(1 + rate, period - 1), flows, arrayEnumerate(flows))",
        "(rate, flows, starts_now) -> arraySum((flow, period) -> flow / pow(1 + rate, period - (starts_now != 0)), flows, arrayEnumerate(flows))",
    ]),
    Function::defined("runningDifferenceStartingWithFirstValue", "`runningDifference`, with the first value of a block as it is.", &[
        "x -> if(rowNumberInBlock() = 0, CAST(x, toTypeName(runningDifference(x))), runningDifference(x))",
    ]),
];
