SELECT count() FROM visits WHERE campaign != 0
SELECT sum(campaign), count(), avg(width) FROM visits
SELECT uniqExact(visitor) FROM visits
SELECT uniqExact(phrase) FROM visits
SELECT region, uniqExact(visitor) AS u FROM visits GROUP BY region ORDER BY u DESC, region LIMIT 10
SELECT device, uniqExact(visitor) AS u FROM visits WHERE device != '' GROUP BY device ORDER BY u DESC, device LIMIT 10
SELECT engine, phrase, count() AS c FROM visits WHERE phrase != '' GROUP BY engine, phrase ORDER BY c DESC, engine, phrase LIMIT 10
SELECT visitor, count() AS c FROM visits GROUP BY visitor ORDER BY c DESC, visitor LIMIT 10
SELECT visitor, phrase, count() AS c FROM visits GROUP BY visitor, phrase ORDER BY c DESC, visitor, phrase LIMIT 10
SELECT count() FROM (SELECT visitor, phrase, count() FROM visits GROUP BY visitor, phrase LIMIT 10)
SELECT visitor, toMinute(at) AS m, phrase, count() AS c FROM visits GROUP BY visitor, m, phrase ORDER BY c DESC, visitor, m, phrase LIMIT 10
SELECT count() FROM visits WHERE url LIKE '%page=77%'
SELECT phrase, min(url), min(title), count() AS c FROM visits WHERE title LIKE '%basket%' AND url NOT LIKE '%www.%' AND phrase != '' GROUP BY phrase ORDER BY c DESC, phrase LIMIT 10
SELECT * FROM visits WHERE url LIKE '%page=77%' ORDER BY at, view_id LIMIT 10
SELECT phrase FROM visits WHERE phrase != '' ORDER BY at, phrase LIMIT 10
SELECT site, avg(length(url)) AS l, count() AS c FROM visits WHERE url != '' GROUP BY site HAVING c > 10000 ORDER BY l DESC, site LIMIT 25
SELECT replaceRegexpOne(referrer, '^https?://(?:www\\.)?([^/]+)/.*$', '\\1') AS host, avg(length(referrer)) AS l, count() AS c, min(referrer) FROM visits WHERE referrer != '' GROUP BY host HAVING c > 10000 ORDER BY l DESC, host LIMIT 25
SELECT sum(width), sum(width + 1), sum(width + 2), sum(width + 3), sum(width + 4), sum(width + 5), sum(width + 6), sum(width + 7), sum(width + 8), sum(width + 9), sum(height - 1), sum(height - 2), sum(height - 3), sum(height - 4), sum(height - 5), sum(height - 6) FROM visits
SELECT view_id, address, count() AS c, sum(is_reload), avg(width) FROM visits GROUP BY view_id, address ORDER BY c DESC, view_id LIMIT 10
SELECT url, count() AS c FROM visits GROUP BY url ORDER BY c DESC, url LIMIT 10
SELECT address, address - 1, address - 2, address - 3, count() AS c FROM visits GROUP BY ALL ORDER BY c DESC, address LIMIT 10
SELECT url, count() AS c FROM visits WHERE site = 3 AND day >= '2024-01-01' AND is_reload = 0 GROUP BY url ORDER BY c DESC, url LIMIT 10
SELECT source, engine, campaign, if(engine = 0 AND campaign = 0, referrer, '') AS origin, url, count() AS c FROM visits WHERE site = 2 AND is_reload = 0 GROUP BY ALL ORDER BY c DESC, source, engine, campaign, origin, url LIMIT 10 OFFSET 100
SELECT toStartOfMinute(at) AS m, count() FROM visits WHERE site = 1 AND is_download = 0 GROUP BY m ORDER BY m LIMIT 10 OFFSET 100
