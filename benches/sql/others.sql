SELECT uniq(user_id) FROM requests
SELECT country, uniq(user_id) AS u FROM requests GROUP BY country ORDER BY country LIMIT 10
SELECT browser, quantileExact(0.95)(ms) FROM requests GROUP BY browser ORDER BY browser
SELECT toStartOfDay(ts) AS t, quantilesTiming(0.5, 0.99)(ms) FROM requests GROUP BY t ORDER BY t
SELECT tenant, argMax(ts, (ms, ts)) FROM requests WHERE status = 404 GROUP BY tenant ORDER BY tenant LIMIT 10
SELECT domain(url) AS d, count() AS c FROM requests GROUP BY d ORDER BY c DESC, d LIMIT 10
SELECT count() FROM requests WHERE user_id IN (SELECT user_id FROM requests WHERE status = 500)
SELECT toStartOfFiveMinutes(ts) AS t, sumIf(bytes, status = 200) FROM requests GROUP BY t ORDER BY t DESC LIMIT 10
SELECT toHour(ts) AS h, toDayOfWeek(ts) AS d, avg(length(url)) FROM requests GROUP BY h, d ORDER BY h, d
SELECT count() FROM requests WHERE country = 'BA' AND browser IN ('bot', 'curl')
SELECT ts, url FROM requests WHERE tenant = 3 ORDER BY ts DESC, url LIMIT 10
SELECT count(), max(bytes) FROM requests WHERE match(url, 'cart/[0-9]+$')
