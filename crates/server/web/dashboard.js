// Live plots of the caches, from the system tables. The history is what this page has seen.

import { Chart } from "./chart.js";
import { newId, pause, select } from "./connection.js";
import { byId, element, say } from "./dom.js";
import { grid } from "./grid.js";
import { askForLogin, startLogin } from "./login.js";
import { bytes, exact } from "./units.js";

const PERIOD_MS = 1000;
const HISTORY_MS = 300_000;
// Rates are averaged over this many samples, since one second seldom has a query.
const SMOOTHING = 5;
// Without an answer for this long, the figures are marked as old. After the second, the page asks anew.
const LATE_MS = 3000;
const TIMEOUT_MS = 20_000;
const NO_ANSWER = "The server is not answering.";

const EVENTS = "SELECT name, value FROM system.events";
const METRICS = `SELECT name, toFloat64(value) FROM system.metrics
  UNION ALL SELECT name, value FROM system.asynchronous_metrics`;
const ENTRIES = `SELECT query, result_size AS bytes, expires_at, stale, shared, tag, count() OVER ()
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
const level = (name) => (now) => now.metrics.get(name) ?? 0;
const growth = (name, now, before) => (now.events.get(name) ?? 0) - (before.events.get(name) ?? 0);
const rate = (...names) => (now, before) =>
  (1000 * names.reduce((sum, name) => sum + growth(name, now, before), 0)) / (now.time - before.time);
const hitRate = (stem) => (now, before) =>
  (100 * rate(`${stem}Hits`)(now, before)) / rate(`${stem}Hits`, `${stem}Misses`)(now, before);

const FETCHED_BYTES = ["ReadBufferFromS3Bytes", "ReadBufferFromAzureBytes", "ReadBufferFromFileDescriptorReadBytes"];
const SIZES = { format: bytes, base: 2, minTop: 1024 };
const PLOTS = [
  {
    title: "Hit rate of each cache",
    options: { format: (value) => `${Math.round(value)}%`, minTop: 100 },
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
    options: { minTop: 1 },
    lines: [
      ["Made", rate("S3ReadRequestsCount", "AzureGetObject", "ReadBufferFromFileDescriptorRead")],
      ["Saved by cached blocks", rate("PageCacheHits", "CachedReadBufferReadFromCacheHits")],
      ["Saved by cached columns and states", rate("ColumnsCacheHits", "PartialAggregateCacheHits")],
    ],
  },
  {
    title: "Rows a second",
    options: { minTop: 1 },
    lines: [["Read", rate("SelectedRows")], ["Inserted", rate("InsertedRows")]],
  },
  {
    title: "Bytes fetched a second",
    options: SIZES,
    lines: [["From the store", rate(...FETCHED_BYTES)]],
  },
];

const charts = PLOTS.map(({ options }) => new Chart({ height: 170, maxStep: LATE_MS + PERIOD_MS, ...options }));
let samples = [];
// Counters can be compared only within one stretch. A stretch has a session, which a restart of the server ends.
let stretch = null;
let shownEntries = "";
let onLogin = () => {};

// A clock that is never set back, in local time.
const origin = performance.timeOrigin - new Date().getTimezoneOffset() * 60_000;
const now = () => origin + performance.now();

async function poll() {
  const own = (stretch ??= { sessionId: newId(), hasSession: false, polledRows: 0, samples: [] });
  async function ask(sql) {
    const session = { session_id: own.sessionId, session_timeout: 120, session_check: Number(own.hasSession) };
    const table = await select(sql, session, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    own.hasSession = true;
    own.polledRows += table.readRows;
    return table;
  }
  const numbers = ({ rows }) => new Map(rows.map(([name, value]) => [name, Number(value)]));
  // The counters include the rows of this page's earlier queries, and not yet those of the one that reads them.
  const { polledRows } = own;
  const events = numbers(await ask(EVENTS));
  events.set("SelectedRows", (events.get("SelectedRows") ?? 0) - polledRows);
  const sample = { time: now(), events, metrics: numbers(await ask(METRICS)) };
  own.samples = [...own.samples, sample].slice(-SMOOTHING - 1);
  // A rate of a stretch's first sample is NaN, which leaves a gap.
  const values = PLOTS.map(({ lines }) => lines.map(([, value]) => value(sample, own.samples[0])));
  samples = samples.filter(({ time }) => time > now() - HISTORY_MS);
  samples.push({ time: Math.floor(sample.time / 1000) * 1000, values });
  await ask(ENTRIES).then(drawEntries, (error) => {
    if (error.kind !== "ACCESS_DENIED") throw error;
    shownEntries = byId("entry-count").textContent = "";
    say(byId("entries"), element("p", "error", error.message));
  });
}

function drawEntries({ names, types, rows }) {
  // Drawing the same again would undo the reader's sorting and selection.
  if (shownEntries === JSON.stringify(rows)) return;
  shownEntries = JSON.stringify(rows);
  const total = Number(rows[0]?.at(-1) ?? 0);
  byId("entry-count").textContent =
    total > rows.length ? `The ${rows.length} that expire last, of ${exact(total)}` : `${total || "None"}`;
  const table = { names: names.slice(0, -1), types, rows: rows.map((row) => row.slice(0, -1)), footers: [] };
  say(byId("entries"), total && grid(table));
}

// With a `problem`, the figures are marked as old.
function draw(problem) {
  const last = samples.length && new Date(samples.at(-1).time).toISOString().slice(11, 19);
  document.body.classList.toggle("stale", Boolean(problem));
  byId("liveness").textContent = problem ? "Not live" : "Live";
  say(byId("notice"), problem, problem && last && ` These figures are from ${last}.`);
  PLOTS.forEach(({ lines }, plot) => {
    const points = (line) => samples.map(({ time, values }) => [time, values[plot][line]]);
    charts[plot].show(lines.map(([name], line) => ({ name, points: points(line) })), { showsLast: !problem });
  });
}

async function follow() {
  for (;;) {
    const late = setTimeout(draw, LATE_MS, NO_ANSWER);
    const error = await poll().catch((failure) => failure);
    clearTimeout(late);
    if (error) stretch = null;
    draw(error && explain(error));
    // Asking on with a password that no longer holds would fill the server's log.
    if (error?.kind === "AUTHENTICATION_FAILED") {
      askForLogin(error);
      await nextLogin();
    }
    await pause(PERIOD_MS);
  }
}

function explain({ kind, message }) {
  if (kind === "SESSION_NOT_FOUND") return "The server has restarted, or another one has answered.";
  return kind ? message : NO_ANSWER;
}

const nextLogin = () => new Promise((resolve) => (onLogin = resolve));

const card = ({ title }, plot) => element("section", "card", element("h2", "", title), charts[plot].view);
byId("plots").append(...PLOTS.map(card));
nextLogin().then(follow);
startLogin(() => onLogin());
