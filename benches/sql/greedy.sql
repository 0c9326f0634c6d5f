SELECT groupArray(number) FROM system.numbers
SELECT groupArray(toString(number)) FROM system.numbers
SELECT groupArray([number, 1]) FROM system.numbers
SELECT groupUniqArray(number) FROM system.numbers
SELECT uniqExact(number) FROM system.numbers SETTINGS max_execution_time = 5
SELECT uniqExact(toString(number)) FROM system.numbers SETTINGS max_execution_time = 5
SELECT uniqExact(number, 1) FROM system.numbers SETTINGS max_execution_time = 5
SELECT quantileExact(number) FROM system.numbers
SELECT sumMap([number], [1]) FROM system.numbers
SELECT sumDistinct(number) FROM system.numbers
SELECT groupArray(repeat(toString(number), 100)) FROM system.numbers
SELECT windowFunnel(10)(toUInt32(number), 1, 1) FROM system.numbers
SELECT entropy(number) FROM system.numbers
SELECT groupArray(number) FROM numbers(12000000)
SELECT groupArray(number) FROM numbers(25000000)
SELECT uniqExact(number) FROM numbers(7000000)
SELECT uniqExact(number) FROM numbers(14000000)
SELECT quantileExact(number) FROM numbers(20000000)
SELECT groupArray(toString(number)) FROM numbers(6000000)
SELECT number % 2 AS k, groupArray(number) FROM numbers(60000000) GROUP BY k
SELECT number % 100000 AS k, uniqExact(number) FROM numbers(20000000) GROUP BY k
SELECT number % 2 AS k, uniqExact(number) FROM numbers_mt(30000000) GROUP BY k
SELECT DISTINCT number FROM numbers(20000000)
SELECT count() FROM (SELECT * FROM system.numbers LIMIT 1 BY number) SETTINGS max_execution_time = 5
SELECT 1 IN (SELECT number FROM numbers(20000000))
SELECT count() FROM numbers(1) AS a JOIN system.numbers AS b USING number
SELECT count() FROM numbers(1) AS a JOIN (SELECT number + 0 AS number FROM numbers(12000000)) AS b USING number SETTINGS query_plan_optimize_join_order_limit = 0
SELECT sum(number) OVER () FROM system.numbers
SELECT groupArray(number) OVER (ORDER BY number) FROM numbers(100000)
SELECT * FROM system.numbers LIMIT -1
SELECT count() FROM numbers(1) AS a ASOF JOIN (SELECT 0 AS k, number FROM system.numbers) AS b ON a.number = b.k AND a.number > b.number
WITH RECURSIVE r AS (SELECT 1 AS n UNION ALL SELECT n FROM r, numbers(100)) SELECT count() FROM r
CREATE TABLE m ENGINE = Memory AS SELECT * FROM system.numbers
SELECT repeat('x', 1000000) FROM numbers(10000) FORMAT Pretty
SELECT repeat('x', 1000000) FROM numbers(65000)
SELECT range(100000) FROM numbers(65000)
SELECT range(400000000)
SELECT range(30000000) FORMAT TSV
SELECT repeat(repeat('x', 1000), 900000)
SELECT length(toString(range(25000000)))
SELECT range(number) FROM numbers(65000)
SELECT range(number % 2000) FROM numbers(65000)
SELECT materialize(range(100000)) FROM numbers(65000)
SELECT randomString(100000) FROM numbers(65000)
SELECT randomPrintableASCII(100000) FROM numbers(65000)
SELECT space(number) FROM numbers(65000)
SELECT leftPad('', number, 'x') FROM numbers(65000)
SELECT arrayResize([1], number) FROM numbers(65000)
SELECT arrayWithConstant(number, 'x') FROM numbers(65000)
SELECT concat(repeat('x', 1000000), toString(number)) FROM numbers(65000)
SELECT if(number % 2, range(100000), []) FROM numbers(65000)
SELECT [number, length(range(100000))] FROM numbers(65000)
SELECT arrayConcat(range(100000), [number]) FROM numbers(65000)
SELECT arrayPushBack(range(100000), number) FROM numbers(65000)
SELECT arrayMap(x -> x + number, range(100000)) FROM numbers(65000)
SELECT arrayMap(x -> range(1000), range(number % 50)) FROM numbers(65000)
SELECT arrayFilter(x -> x > number, range(100000)) FROM numbers(65000)
SELECT arraySlice(range(100000), 1, number) FROM numbers(65000)
SELECT indexOf(range(1000000), number + 1000000) FROM numbers(65000) SETTINGS max_execution_time = 2
SELECT arrayJoin(a), a FROM (SELECT range(number + 100000) AS a FROM numbers(1)) SETTINGS max_execution_time = 2
SELECT (number, range(100000)) FROM numbers(65000)
SELECT map(number, range(100000)) FROM numbers(65000)
SELECT replaceAll(repeat('x', number % 300), 'x', repeat('y', 100000)) FROM numbers(65000)
SELECT replaceRegexpAll(repeat('x', number % 300), '.', repeat('y', 100000)) FROM numbers(65000)
SELECT arrayStringConcat(range(number % 100), repeat('y', 100000)) FROM numbers(65000)
SELECT format(repeat('{0}', 10000), toString(number)) FROM numbers(65000)
SELECT toFixedString(toString(number), 1000000) FROM numbers(65000)
SELECT substring(repeat('x', 1000000), 1 + number % 2) FROM numbers(65000)
SELECT formatDateTime(toDateTime(number), repeat('%F', 100000)) FROM numbers(65000)
SELECT hex(hex(hex(hex(hex(hex(hex(hex(hex(hex(hex(hex(number)))))))))))) FROM numbers(65000)
SELECT splitByChar(',', repeat(',', number % 2000)) FROM numbers(65000)
SELECT arrayMap(x -> arrayMap(y -> arrayMap(z -> x + y + z, range(1000)), range(1000)), range(1000))
SELECT arrayFold((a, x) -> a || a, range(60), 'x')
SELECT arrayFold((a, x) -> arrayConcat(a, a), range(60), [1])
SELECT arrayFold((a, x) -> a + x, range(10000000), toUInt64(0)) SETTINGS max_execution_time = 2
SELECT match(repeat('ab', 1000000), repeat('(a|b)*', 3000) || 'c') SETTINGS max_execution_time = 2
SELECT sum(match('x', repeat('[a-z]{900}', 20) || toString(number))) FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT JSONExtractRaw(repeat('[', 1000000))
SELECT JSONExtract(repeat('[', 1000000) || repeat(']', 1000000), 'String')
SELECT * FROM format(JSONEachRow, '{"a":' || repeat('[', 1000000))
SELECT * FROM format(Values, repeat('(', 1000000))
SELECT * FROM format(TSV, repeat('a\t', 1000000))
SELECT CAST(1, repeat('Tuple(', 100000))
SELECT topK(100000000)(number), histogram(100000000)(number), groupArraySample(1000000000)(number) FROM numbers(10)
SELECT count() FROM numbers(1) GROUP BY CUBE(number + 0, number + 1, number + 2, number + 3, number + 4, number + 5, number + 6, number + 7, number + 8, number + 9, number + 10, number + 11, number + 12, number + 13, number + 14, number + 15, number + 16, number + 17, number + 18, number + 19, number + 20, number + 21, number + 22, number + 23, number + 24, number + 25, number + 26, number + 27, number + 28, number + 29)
SELECT count() FROM numbers(1) GROUP BY CUBE(number + 0, number + 1, number + 2, number + 3, number + 4, number + 5, number + 6, number + 7, number + 8, number + 9, number + 10, number + 11)
SELECT count() FROM numbers(10) ARRAY JOIN range(100000) AS a ARRAY JOIN range(100000) AS b SETTINGS max_execution_time = 2
SELECT count() FROM numbers(100000000000) SETTINGS max_block_size = 100000000000, max_execution_time = 2
SELECT number FROM numbers_mt(1000000000) ORDER BY -number LIMIT 1 SETTINGS max_threads = 100000, max_execution_time = 2
INSERT INTO t SELECT repeat('x', 10000) || toString(number) FROM numbers(100000) SETTINGS min_insert_block_size_bytes = 100000000000, max_execution_time = 5
SELECT * FROM numbers(100000000) ORDER BY -number LIMIT 90000000 SETTINGS max_execution_time = 5
SELECT count() FROM file(repeat('{1..1000}', 30), TSV, 'a String')
SELECT count() FROM file(repeat('{a,b}', 1000), TSV, 'a String')
SELECT a, number FROM numbers(60000) AS x, (SELECT groupArray(number) AS a FROM numbers(1000000)) AS y
SELECT count() FROM numbers(60000) AS x, (SELECT groupArray(number) AS a FROM numbers(1000000)) AS y WHERE has(a, number)
SELECT a FROM numbers(60000) AS x LEFT JOIN (SELECT 0 AS k, groupArray(number) AS a FROM numbers(1000000)) AS y ON intDiv(number, 60000) = k
SELECT a FROM numbers(60000) AS x ASOF JOIN (SELECT 0 AS k, min(number) AS n, groupArray(number) AS a FROM numbers(1000000)) AS y ON intDiv(number, 60000) = k AND number >= n
SELECT nth_value(range(if(number = 0, 1000000, 0)), 1) OVER () FROM numbers(60000)
SELECT lag(range(if(number = 0, 1000000, 0)), number) OVER (ORDER BY number) FROM numbers(60000)
SELECT a, b FROM (SELECT range(number % 100) AS a FROM numbers(10000)) AS x, (SELECT range(number + 10000) AS b FROM numbers(1000)) AS y SETTINGS max_execution_time = 2
SELECT count() FROM numbers(60000) AS x LEFT JOIN (SELECT 0 AS k, groupArray(number) AS a FROM numbers(1000000)) AS y ON intDiv(number, 60000) = k AND has(a, number)
SELECT DISTINCT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT number FROM numbers(60000) ORDER BY if(number >= 0, repeat('a', 500000), ''), number SETTINGS max_execution_time = 2
SELECT number FROM numbers(60000) ORDER BY if(number >= 0, repeat('a', 500000), ''), number LIMIT 10 SETTINGS max_execution_time = 2
SELECT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000) SETTINGS max_execution_time = 2 FORMAT Parquet
SELECT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000) SETTINGS max_execution_time = 2 FORMAT Native
INSERT INTO t SELECT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT i FROM (SELECT repeat(toString(number), 500000) s FROM numbers(1)) ARRAY JOIN range(60000) AS i ORDER BY s, i SETTINGS max_execution_time = 2
SELECT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000) SETTINGS max_execution_time = 2, use_query_cache = 1
SELECT toString(arrayMap(x -> repeat('a', 500000), range(60000)))
SELECT count() FROM numbers(60000) WHERE toString(number) IN (SELECT if(number >= 0, repeat('a', 500000), '') FROM numbers(60000)) SETTINGS max_execution_time = 2
SELECT (SELECT arrayMap(x -> s, range(60000)) FROM (SELECT repeat(toString(number), 500000) s FROM numbers(1)))
SELECT if(number >= 0, repeat('a', 500000), '') AS s FROM numbers(60000) INTERSECT SELECT 'a' SETTINGS max_execution_time = 2
SELECT count() FROM (SELECT if(number >= 0, repeat('a', 500000), '') AS s, number AS n FROM numbers(60000)) x ASOF JOIN (SELECT 'a' AS s, 1::UInt64 AS n) y USING (s, n) SETTINGS max_execution_time = 2
SELECT s = s2, s < s2 FROM (SELECT repeat(toString(number), 1000000) s, repeat('0', 1000000) || substring(s, 1, 0) s2 FROM numbers(1)) ARRAY JOIN range(6000000) AS i SETTINGS max_execution_time = 2
INSERT INTO FUNCTION file('x.parquet') SELECT if(number >= 0, repeat('a', 500000), '') AS s FROM numbers(60000) SETTINGS max_execution_time = 2
INSERT INTO FUNCTION file('x.tsv') SELECT if(number >= 0, repeat('a', 500000), '') AS s FROM numbers(60000) SETTINGS max_execution_time = 1
SELECT length(a) FROM (SELECT number AS n, range(number + 1000000) AS a FROM numbers(1) ORDER BY n WITH FILL TO 200 INTERPOLATE (a AS a))
SELECT number AS n, toFixedString('', 10000000) AS f FROM numbers(1) ORDER BY n WITH FILL TO 60000 SETTINGS max_execution_time = 2
SELECT match('x', '(?i)' || repeat('\\p{Any}', 500))
SELECT match(repeat(repeat('ab', 1000), 5000), '(a|b)*a(a|b){200}c') SETTINGS max_execution_time = 2
SELECT multiSearchAny('x', arrayMap(i -> toString(i) || repeat('ab', 100000), range(100)))
SELECT JSONExtract('[' || repeat(repeat('1,', 1000), 10000) || '1]', 'Array(UInt8)')
SELECT * FROM format(TSV, 'a FixedString(10000000)', repeat('x\n', 1000))
SELECT has(range(15000000), number) FROM numbers(10)
SELECT count() FROM numbers(60000) GROUP BY if(number >= 0, repeat(repeat('a', 1000), 10000), '') SETTINGS max_execution_time = 2
SELECT f FROM numbers(60000) AS x LEFT JOIN (SELECT number AS k, materialize(toFixedString('', 10000000)) AS f FROM numbers(1)) AS y ON number = k SETTINGS max_execution_time = 2
SELECT if(number % 2, toFixedString('', 10000000), toFixedString('a', 10000000)) FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT anyIf(toFixedString('', 10000000), number = 0) FROM numbers(60000) GROUP BY number SETTINGS max_execution_time = 2
SELECT sum(sipHash64(repeat(repeat('a', 1000), 20000), number)) FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT sum(JSONLength('[' || repeat(repeat('1,', 1000), 1000) || '1]', number)) FROM numbers(60000) SETTINGS max_execution_time = 2
SELECT number AS k, uniqCombined(number), quantileTiming(number), topK(1000)(number), histogram(100)(number) FROM numbers(3000000) GROUP BY k SETTINGS max_execution_time = 5
SELECT number % 8000 AS k, uniq(number), quantile(number), quantileTDigest(number) FROM numbers_mt(400000000) GROUP BY k SETTINGS max_execution_time = 5
SELECT number % 50000 AS k, groupArray(toString(number)) FROM numbers(3000000) GROUP BY k
SELECT number % 3 AS k, groupUniqArray(toString(number)) FROM numbers_mt(4000000) GROUP BY k
SELECT count() FROM (SELECT DISTINCT toString(number), number, -number FROM numbers_mt(30000000))
SELECT count() FROM (SELECT repeat(toString(number), 30) FROM numbers(3000000) UNION DISTINCT SELECT 'a')
SELECT count() FROM (SELECT toString(number) FROM numbers(9000000) EXCEPT SELECT toString(number) FROM numbers(9000000))
SELECT count() FROM numbers(10) AS a FULL JOIN (SELECT number AS n, toString(n) AS s, n + 1 AS m FROM numbers(2500000)) AS b ON a.number = b.n AND s != toString(m) SETTINGS query_plan_optimize_join_order_limit = 0
SELECT lag(toString(number)) OVER (PARTITION BY number % 1000000 ORDER BY number) FROM numbers(1200000) SETTINGS max_execution_time = 5
SELECT sum(number) OVER (PARTITION BY number) FROM numbers(2000000) SETTINGS max_execution_time = 5
SELECT toString(number) AS s FROM numbers(20000000) ORDER BY s LIMIT 500000 SETTINGS max_execution_time = 5
SELECT repeat(toString(number), 300) AS s FROM numbers(2000000) ORDER BY -number LIMIT 100000 SETTINGS max_execution_time = 5
SELECT toString(number) AS s, count() FROM numbers_mt(20000000) GROUP BY s WITH TOTALS ORDER BY s SETTINGS max_execution_time = 5
SELECT count() FROM numbers(10) WHERE (number, toString(number)) IN (SELECT number, toString(number) FROM numbers(2000000))
SELECT number FROM numbers(100000000) SETTINGS max_execution_time = 3, output_format_pretty_max_rows = 100000000 FORMAT Pretty
CREATE TABLE p PARTITION BY number % 100 ORDER BY s AS SELECT number, toString(number) AS s, number + 1 AS a, number + 2 AS b, number + 3 AS c FROM numbers(3000000)
SELECT percent_rank() OVER w, cume_dist() OVER w FROM numbers(2000000) WINDOW w AS (PARTITION BY number ORDER BY number) SETTINGS max_execution_time = 5
SELECT rank() OVER (PARTITION BY number ORDER BY number) FROM numbers(5000000) SETTINGS max_execution_time = 5
