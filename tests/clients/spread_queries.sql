SELECT count() FROM sales
SELECT count(), sum(price), min(item), uniqExact(shop), quantileExact(0.9)(price), argMax(id, (price, id)) FROM sales
SELECT count(), sum(price), max(item), avg(price) FROM sales WHERE price > 1000 + id
SELECT shop, count(), uniq(item), arraySort(groupUniqArrayArray(tags)) FROM sales GROUP BY shop ORDER BY shop
SELECT item, price, count() AS c FROM sales GROUP BY item, price HAVING c > 0 ORDER BY ALL LIMIT 50 OFFSET 40000
SELECT shop % 3 AS a, tags, count() FROM sales GROUP BY ROLLUP(a, tags) ORDER BY ALL
SELECT shop % 3 AS a, sum(price) FROM sales GROUP BY a WITH TOTALS ORDER BY a
SELECT count(), max(c) FROM (SELECT id % 5000 AS k, count() AS c FROM sales GROUP BY k)
SELECT uniqMerge(u), avgMerge(a), bitmapCardinality(groupBitmapOrState(b)) FROM (SELECT uniqState(item) AS u, avgState(price) AS a, groupBitmapState(id) AS b FROM sales GROUP BY shop)
SELECT sumMerge(initializeAggregation('sumState', id)), max(arrayReduce('uniq', tags)), countResample(0, 90, 30)(shop) FROM sales
SELECT DISTINCT tags FROM sales ORDER BY tags
SELECT * FROM sales ORDER BY price DESC, item, id LIMIT 20
SELECT id, item FROM sales ORDER BY item DESC, id
SELECT id FROM sales WHERE item LIKE '%item 70' ORDER BY id LIMIT 5 FORMAT JSONCompactEachRowWithNamesAndTypes
SELECT shop, id FROM sales ORDER BY shop, price, id LIMIT 2 BY shop
SELECT 1 FROM sales WHERE id % 20000 = 0
SELECT count() FROM (SELECT id FROM sales LIMIT 30000)
SELECT tag, count() FROM sales ARRAY JOIN tags AS tag GROUP BY tag ORDER BY tag
SELECT sum(arraySum(x -> arrayCount(y -> y != x AND shop > 5, tags), tags)) FROM sales
SELECT count() FROM sales WHERE shop IN (SELECT shop FROM shops WHERE city = 'city 3') AND price > (SELECT avg(price) FROM sales)
SELECT count() FROM sales WHERE (item, shop) IN (SELECT item, shop FROM sales WHERE id % 50 = 0)
SELECT city, count(), sum(price) FROM sales JOIN shops USING shop GROUP BY city ORDER BY city
SELECT city, count() FROM sales LEFT JOIN shops USING shop GROUP BY city ORDER BY city
SELECT city, count(), uniqExact(id) FROM sales RIGHT JOIN shops USING shop GROUP BY city ORDER BY city
SELECT city, count(), uniqExact(id) FROM sales FULL JOIN shops ON sales.shop = shops.shop AND id % 3 = 0 GROUP BY city ORDER BY city
SELECT count(), sum(id) FROM sales LEFT ANTI JOIN shops USING shop
SELECT count(), sum(shop) FROM shops LEFT SEMI JOIN sales USING shop
SELECT count(), uniqExact(city) FROM sales ANY LEFT JOIN shops USING shop
SELECT count() FROM shops AS a CROSS JOIN shops AS b
SELECT count(), sum(b.shop) FROM shops AS a LEFT JOIN shops AS b ON a.shop > b.shop + 50
SELECT count(), sum(b.shop) FROM shops AS a FULL JOIN shops AS b ON a.shop > b.shop + 50
SELECT note, count() FROM sales FULL JOIN notes USING shop GROUP BY note ORDER BY note
SELECT note, count() FROM notes LEFT JOIN sales USING shop GROUP BY note ORDER BY note
SELECT note, count() FROM sales JOIN notes USING shop GROUP BY note ORDER BY note
SELECT count(), sum(n.number) FROM numbers_mt(300000) AS n FULL JOIN sales ON n.number = sales.id
SELECT count() FROM sales AS a JOIN (SELECT id FROM sales LIMIT 1000) AS b USING id
SELECT count(), sum(b.id) FROM sales AS a ASOF JOIN (SELECT shop, id FROM sales WHERE id % 100 = 0) AS b ON a.shop = b.shop AND a.id > b.id
SELECT count() FROM shops WHERE EXISTS (SELECT 1 FROM sales WHERE sales.shop = shops.shop AND price > 23)
SELECT shop, (SELECT max(id) FROM sales WHERE sales.shop = shops.shop) FROM shops ORDER BY shop
SELECT count(), sum(shop) FROM (SELECT shop FROM sales UNION ALL SELECT shop FROM shops)
SELECT count(), sum(shop) FROM (SELECT shop FROM sales UNION ALL SELECT 7 UNION ALL SELECT shop FROM notes)
SELECT shop FROM (SELECT shop FROM sales EXCEPT DISTINCT SELECT shop FROM shops) ORDER BY shop
SELECT sum(r * id) FROM (SELECT id, rank() OVER (PARTITION BY shop ORDER BY price) AS r FROM sales)
SELECT groupArray(id) FROM (SELECT id FROM sales ORDER BY price, id LIMIT 10)
SELECT intDiv(id, 10000) * 2 AS k, count() FROM sales GROUP BY k ORDER BY k WITH FILL
SELECT _partition_id, uniqExact(_part) FROM sales GROUP BY 1 ORDER BY 1
SELECT sum(h) FROM (SELECT toHour(toDateTime(id)) AS h FROM sales SETTINGS session_timezone = 'Asia/Kolkata')
