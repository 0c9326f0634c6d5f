SELECT toStartOfInterval(ts, INTERVAL {step} HOUR) AS t, count() FROM requests WHERE {window} GROUP BY t ORDER BY t
SELECT toStartOfInterval(ts, INTERVAL {step} HOUR) AS t, countIf(status >= 500) / count() FROM requests WHERE {window} GROUP BY t ORDER BY t
SELECT toStartOfInterval(ts, INTERVAL {step} HOUR) AS t, avg(ms), max(ms) FROM requests WHERE {window} GROUP BY t ORDER BY t
SELECT toStartOfInterval(ts, INTERVAL {step} HOUR) AS t, status, count() FROM requests WHERE {window} GROUP BY t, status ORDER BY t, status
SELECT country, count() AS c, sum(bytes) FROM requests WHERE {window} GROUP BY country ORDER BY c DESC, country LIMIT 10
SELECT browser, quantileTiming(0.95)(ms) FROM requests WHERE {window} GROUP BY browser ORDER BY browser
SELECT tenant, count() AS errors FROM requests WHERE {window} AND status >= 500 GROUP BY tenant ORDER BY errors DESC, tenant LIMIT 10
SELECT count(), sum(bytes), uniqExact(tenant) FROM requests WHERE {window}
