// The SQL editor.

import { chart } from "./chart.js";
import { ROW_FORMAT, byId, bytes, element, isNumber, parseRows, readLines, send, showError, table } from "./common.js";

const MAX_ROWS = 5000;
const MAX_SERIES = 8;
const EXAMPLE = `SELECT toDateTime('2026-01-01 00:00:00') + number * 3600 AS time, round(100 + 50 * sin(number / 8)) AS visits
FROM numbers(168)`;

const editor = byId("query");
// A session keeps SET, USE and temporary tables from one run to the next.
const sessionId = `play-${crypto.getRandomValues(new Uint32Array(2)).join("-")}`;
let running = null;

// A time first, and numbers after it, is a time series. A column of names splits it into several.
function timeSeries({ names, types, rows }) {
  const columns = [...types.keys()].slice(1);
  const numbers = columns.filter((column) => isNumber(types[column]));
  const labels = columns.filter((column) => !numbers.includes(column));
  if (!/^(Nullable\()?Date/.test(types[0]) || !numbers.length || labels.length > 1 || rows.length < 2) return [];
  const series = new Map();
  for (const row of rows) {
    const time = Date.parse(`${row[0].replace(" ", "T")}${row[0].length > 10 ? "Z" : ""}`);
    for (const column of Number.isFinite(time) ? numbers : []) {
      const name = [...labels.map((label) => row[label]), names[column]].join(" ");
      if (!series.has(name)) series.set(name, { name, points: [] });
      series.get(name).points.push([time, Number(row[column])]);
    }
  }
  series.forEach(({ points }) => points.sort(([left], [right]) => left - right));
  return series.size <= MAX_SERIES ? [...series.values()] : [];
}

function showCacheStatus(headers) {
  const [status, reason] = [headers.get("X-Query-Cache"), headers.get("X-Query-Cache-Reason")];
  const age = status === "hit" ? `${headers.get("Age")} s old` : null;
  const details = [reason, age].filter(Boolean).join(", ");
  Object.assign(byId("cache-status"), {
    hidden: !status,
    className: `badge ${status}`,
    textContent: `Query cache: ${status}${details && ` (${details})`}`,
  });
}

async function showResult(response, started) {
  const { lines, isWhole } = await readLines(response, MAX_ROWS + 2);
  const seconds = ((performance.now() - started) / 1000).toFixed(3);
  let outcome = "Done";
  if (response.headers.get("X-ClickHouse-Format") !== ROW_FORMAT) {
    if (lines.length) byId("result").append(element("pre", "", lines.join("\n")));
  } else if (lines.length) {
    const result = parseRows(lines);
    const series = timeSeries(result);
    byId("result").append(table(result));
    byId("chart").hidden = !series.length;
    if (series.length) byId("chart").append(...chart(series, { width: byId("chart").clientWidth - 24, height: 220 }));
    const rows = result.rows.length;
    outcome = `${isWhole ? "" : "The first "}${rows.toLocaleString("en")} ${rows === 1 ? "row" : "rows"}`;
  }
  const summary = JSON.parse(response.headers.get("X-ClickHouse-Summary"));
  const read = `Read ${Number(summary.read_rows).toLocaleString("en")} rows, ${bytes(Number(summary.read_bytes))}.`;
  byId("status").textContent = `${outcome} in ${seconds} s. ${isWhole ? read : ""}`;
}

async function run() {
  if (running) return running.abort();
  running = new AbortController();
  byId("run").textContent = "Cancel";
  byId("status").textContent = "Running…";
  byId("cache-status").hidden = byId("chart").hidden = true;
  for (const id of ["chart", "result"]) byId(id).replaceChildren();
  showError(null);
  const selected = editor.value.slice(editor.selectionStart, editor.selectionEnd);
  const parameters = { default_format: ROW_FORMAT, session_id: sessionId, session_timeout: 3600 };
  if (byId("use-cache").checked) {
    Object.assign(parameters, {
      use_query_cache: 1,
      query_cache_use_only_when_data_was_not_changed: 1,
      query_cache_nondeterministic_function_handling: "ignore",
      query_cache_system_table_handling: "ignore",
    });
  }
  const started = performance.now();
  try {
    const response = await send(selected.trim() || editor.value, parameters, running.signal);
    showCacheStatus(response.headers);
    await showResult(response, started);
  } catch (error) {
    byId("status").textContent = running.signal.aborted ? "Cancelled." : "";
    showError(running.signal.aborted ? null : error);
  }
  running = null;
  byId("run").textContent = "Run";
}

editor.value = sessionStorage.getItem("query") ?? EXAMPLE;
editor.addEventListener("input", () => sessionStorage.setItem("query", editor.value));
byId("run").addEventListener("click", run);
document.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey) && !running) run();
});
