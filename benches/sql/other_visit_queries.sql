SELECT min(day), max(day), max(load_ms), min(title) FROM visits
SELECT campaign, count() AS c FROM visits WHERE campaign != 0 GROUP BY campaign ORDER BY c DESC, campaign
SELECT region, sum(campaign), count() AS c, avg(width), uniqExact(address) FROM visits GROUP BY region ORDER BY c DESC, region LIMIT 10
SELECT browser, system, language, count() AS c FROM visits GROUP BY ALL ORDER BY c DESC, browser, system, language LIMIT 20
SELECT phrase, uniqExact(visitor) AS u FROM visits WHERE phrase != '' GROUP BY phrase ORDER BY u DESC, phrase LIMIT 10
SELECT view_id FROM visits WHERE address = 123456789 ORDER BY view_id
SELECT title, count() AS c FROM visits WHERE site = 1 AND title != '' AND is_reload = 0 GROUP BY title ORDER BY c DESC, title LIMIT 10
SELECT engine, address, count() AS c, sum(is_reload), avg(height) FROM visits WHERE phrase != '' GROUP BY ALL ORDER BY c DESC, engine, address LIMIT 10
SELECT url_hash, day, count() AS c FROM visits WHERE source IN (1, 6) AND is_download = 0 GROUP BY ALL ORDER BY c DESC, url_hash, day LIMIT 10 OFFSET 50
SELECT phrase FROM visits WHERE phrase != '' ORDER BY phrase LIMIT 10
SELECT domain(referrer) AS host, count() AS c FROM visits GROUP BY host ORDER BY c DESC, host LIMIT 10
SELECT extractURLParameter(url, 'page') AS page, avg(load_ms) AS ms FROM visits GROUP BY page ORDER BY page LIMIT 10
SELECT count() FROM visits WHERE positionCaseInsensitive(title, 'angebote') > 0 AND referrer NOT LIKE '%www.%'
SELECT toStartOfHour(at) AS t, countIf(is_reload = 1), sumIf(load_ms, width > 1500), max(dns_ms + connect_ms) FROM visits GROUP BY t ORDER BY t
SELECT intDiv(age, 10) AS decade, quantileExact(0.95)(load_ms) FROM visits GROUP BY decade ORDER BY decade
SELECT site, argMax(url, view_id) AS any_url, count() AS c FROM visits GROUP BY site ORDER BY c DESC, site LIMIT 10
SELECT views, count() AS visitors FROM (SELECT visitor, count() AS views FROM visits GROUP BY visitor) GROUP BY views ORDER BY visitors DESC, views LIMIT 10
SELECT count() FROM visits WHERE visitor IN (SELECT visitor FROM visits WHERE campaign = 3)
SELECT multiIf(width < 500, 'phone', width < 1500, 'laptop', 'desktop') AS screen, count(), avg(load_ms) FROM visits GROUP BY screen ORDER BY screen
SELECT at, url, title, load_ms FROM visits WHERE browser = 7 ORDER BY load_ms DESC, view_id LIMIT 20
