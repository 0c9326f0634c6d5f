// Live plots of the caches, from the system tables. The history is what this page has seen.

import { chart } from "./chart.js";
import { ROW_FORMAT, byId, bytes, count, element, parseRows, send, showError, table } from "./common.js";

const PERIOD_MS = 1000;
const MAX_SAMPLES = 300;
// Rates are averaged over this many samples, since one second seldom has a query.
const SMOOTHING = 5;

const COUNTERS = `SELECT name, toFloat64(value) FROM system.events
  UNION ALL SELECT name, toFloat64(value) FROM system.metrics WHERE name NOT IN ('Query', 'Merge')
  UNION ALL SELECT name, value FROM system.asynchronous_metrics`;
const ENTRIES = `SELECT query, result_size AS bytes, expires_at, stale, shared, tag
  FROM system.query_cache ORDER BY expires_at DESC, query LIMIT 100`;

// The name of each layer, the stem of its Hits and Misses events, and the metric of its size.
const LAYERS = [
  ["Query", "QueryCache", "QueryCacheBytes"],
  ["Partial aggregate", "PartialAggregateCache", "PartialAggregateCacheBytes"],
  ["Columns", "ColumnsCache", "ColumnsCacheBytes"],
  ["Page", "PageCache", "PageCacheBytes"],
  ["Filesystem", "CachedReadBufferReadFromCache", "FilesystemCacheSize"],
];

// Each of these gives a value from a sample and from an earlier one.
const level = (name) => (now) => now.values.get(name) ?? 0;
const rate = (...names) => (now, before) =>
  names.reduce((sum, name) => sum + level(name)(now) - level(name)(before), 0) / ((now.time - before.time) / 1000);
const hitRate = (stem) => (now, before) =>
  (100 * rate(`${stem}Hits`)(now, before)) / rate(`${stem}Hits`, `${stem}Misses`)(now, before);

const SIZES = { format: bytes, base: 1024, most: 1024 };
const PLOTS = [
  {
    title: "Hit rate of each cache",
    options: { format: (value) => `${Math.round(value)}%`, most: 100 },
    lines: LAYERS.map(([name, stem]) => [name, hitRate(stem)]),
  },
  { title: "Size of each cache", options: SIZES, lines: LAYERS.map(([name, , size]) => [name, level(size)]) },
  {
    title: "Memory",
    options: SIZES,
    lines: [["Resident", level("MemoryResident")], ["Queries and caches", level("MemoryTracking")]],
  },
  {
    title: "Store reads a second",
    options: { most: 1 },
    lines: [
      ["Made", rate("S3ReadRequestsCount", "AzureGetObject", "ReadBufferFromFileDescriptorRead")],
      ["Saved by cached blocks", rate("PageCacheHits", "CachedReadBufferReadFromCacheHits")],
      ["Saved by cached columns and states", rate("ColumnsCacheHits", "PartialAggregateCacheHits")],
    ],
  },
  {
    title: "Rows a second",
    options: { most: 1 },
    lines: [["Read", rate("SelectedRows")], ["Inserted", rate("InsertedRows")]],
  },
  {
    title: "Bytes fetched a second",
    options: SIZES,
    lines: [["From the store", rate("ReadBufferFromS3Bytes", "ReadBufferFromAzureBytes", "ReadBufferFromFileDescriptorReadBytes")]],
  },
];

const cards = PLOTS.map(() => element("section", "card"));
let samples = [];
// The page's own statements stay out of the log, unless the user may not change that.
let quiet = { log_queries: 0 };

async function select(sql) {
  try {
    return parseRows((await (await send(sql, { default_format: ROW_FORMAT, ...quiet })).text()).split("\n"));
  } catch (error) {
    if (!quiet || !/^Code: (164|452)\./.test(error.message)) throw error;
    quiet = null;
    return select(sql);
  }
}

function draw() {
  PLOTS.forEach(({ title, options, lines }, index) => {
    const series = lines.map(([name, value]) => ({
      name,
      points: samples.map((sample, at) => [sample.time, value(sample, samples[Math.max(0, at - SMOOTHING)])]),
    }));
    const size = { width: cards[index].clientWidth - 24, height: 170 };
    cards[index].replaceChildren(element("h2", "", title), ...chart(series, { format: count, showsLast: true, ...size, ...options }));
  });
}

async function refresh() {
  try {
    const values = new Map((await select(COUNTERS)).rows.map(([name, value]) => [name, Number(value)]));
    // A server that has restarted counts from zero again.
    if (values.get("Query") < samples.at(-1)?.values.get("Query")) samples = [];
    const time = Date.now() - new Date().getTimezoneOffset() * 60_000;
    samples = [...samples, { time, values }].slice(-MAX_SAMPLES);
    draw();
    byId("entries").replaceChildren(table(await select(ENTRIES)));
    showError(null);
  } catch (error) {
    showError(error);
  }
  setTimeout(refresh, PERIOD_MS);
}

byId("plots").append(...cards);
refresh();
