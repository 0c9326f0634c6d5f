// The SQL console: ties the editor, the side panels and the results together.

import { login, pause } from "./connection.js";
import { button, byId, element, onClick, say } from "./dom.js";
import * as editor from "./editor.js";
import { drawHistory, remember, startHistory } from "./history.js";
import { lineAndColumn, locate, withoutPosition } from "./locate.js";
import { askForLogin, startLogin } from "./login.js";
import { card, resultCard } from "./result.js";
import { Cancelled, Run } from "./run.js";
import { loadSchema, startSchema } from "./schema.js";
import { currentDatabase, followLogin, useDatabase } from "./session.js";
import { onlyReads, splitStatements, withoutSecrets } from "./sql.js";
import { bytes, counted, exact } from "./units.js";

const EXAMPLE = `SELECT
    toDateTime('2026-01-01 00:00:00') + number * 3600 AS time,
    round(100 + 50 * sin(number / 8)) AS visits
FROM numbers(168)`;
const QUERY_CACHE = {
  use_query_cache: 1,
  query_cache_use_only_when_data_was_not_changed: 1,
  query_cache_nondeterministic_function_handling: "ignore",
  query_cache_system_table_handling: "ignore",
};
// A second click on Run within this time is taken for half of a double click.
const DOUBLE_CLICK_MS = 500;

const [notice, results] = [byId("notice"), byId("results")];
let [running, progress] = [null, null];

// Runs the selection if there is one, and otherwise everything, or just the statement at the cursor.
function runEditor({ atCursor } = {}) {
  const { value: script, selectionStart: start, selectionEnd: end } = editor.input;
  const atOrBeforeCursor = (each, index) => !index || each.start <= start;
  const whole = { start: 0, end: script.length };
  const span = start < end ? { start, end } : (atCursor && splitStatements(script).findLast(atOrBeforeCursor)) || whole;
  return exclusively(async (run) => {
    const statements = splitStatements(script.slice(0, span.end), span.start);
    if (!statements.length) return say(notice, "There is no statement to run.");
    remember(script.slice(span.start, span.end), currentDatabase());
    await runStatements(run, statements, script);
  });
}

// Stops at the first failure. `script` is the editor's text, if the statements are from there.
async function runStatements(run, statements, script) {
  editor.clearMark();
  results.replaceChildren();
  let [tried, goesOn] = [0, true];
  while (goesOn && tried < statements.length) {
    const statement = statements[tried++];
    byId("step").textContent = statements.length > 1 ? `Statement ${tried} of ${statements.length}` : "Running";
    goesOn = (await runStatement(run, statement, script)) && !run.isCancelled;
  }
  if (tried < statements.length) {
    const left = counted(statements.length - tried, "statement");
    say(notice, `Stopped at statement ${tried} of ${statements.length}. Not run: ${left}.`);
  }
  if (!goesOn) results.lastChild.scrollIntoView({ block: "nearest" });
  if (!statements.slice(0, tried).every(onlyReads)) loadSchema();
}

async function runStatement(run, statement, script) {
  const database = currentDatabase();
  const settings = byId("use-cache").checked && onlyReads(statement) && QUERY_CACHE;
  try {
    const reply = await run.show(statement, { database, ...settings });
    const onDownload = (format, name) => download(statement, { database, default_format: format }, name);
    results.append(await resultCard(statement, reply, onDownload));
    if (run.isCancelled) results.lastChild.append(element("p", "notice", "It finished before it could be cancelled."));
    return true;
  } catch (error) {
    results.append(error instanceof Cancelled ? card(statement, error.message) : failureCard(statement, error, script));
    return false;
  }
}

function failureCard(statement, error, script) {
  const found = locate(error, statement.text);
  const text = found ? withoutPosition(error.message) : error.message;
  const message = element("pre", { className: "error", role: "alert" }, text);
  if (script) {
    const span = found ? { start: statement.start + found.start, end: statement.start + found.end } : statement;
    const { line, column } = lineAndColumn(script, span.start);
    const label = found ? `Line ${line}, column ${column}` : `Statement at line ${line}`;
    const isUnedited = () => editor.input.value.startsWith(script.slice(0, span.end));
    message.prepend(button(label, () => isUnedited() && editor.goTo(span)));
    if (found && isUnedited()) editor.mark(span);
  }
  return card(statement, "Failed.", message);
}

function download(statement, parameters, name) {
  return exclusively(async (run) => {
    byId("step").textContent = "Downloading";
    try {
      const href = URL.createObjectURL((await run.download(statement, parameters)).body);
      element("a", { href, download: name }).click();
      pause(60_000).then(() => URL.revokeObjectURL(href));
    } catch (error) {
      say(notice, `Nothing was downloaded. ${error.message}`);
    }
  });
}

// One thing runs at a time, and meanwhile the database and the user stay as they are.
async function exclusively(work) {
  if (running) return;
  running = new Run((latest) => {
    progress = latest;
    drawProgress();
  });
  const ticker = setInterval(drawProgress, 100);
  drawControls();
  say(notice);
  try {
    await loginTried;
    await (currentDatabase() ? work(running) : askForLogin());
  } finally {
    clearInterval(ticker);
    [running, progress] = [null, null];
    drawControls();
  }
}

function drawControls() {
  for (const id of ["run", "database", "current-user"]) byId(id).disabled = Boolean(running);
  byId("cancel").disabled = byId("progress").hidden = !running;
  byId("cancel").textContent = running?.isCancelled ? "Stop waiting" : "Cancel";
  results.ariaBusy = Boolean(running);
}

function drawProgress() {
  if (!progress) return;
  const { started, readRows, readBytes, totalRows, writtenRows, memory } = progress;
  const isBounded = totalRows > 0 && totalRows >= readRows;
  if (isBounded) byId("meter").value = readRows / totalRows;
  else byId("meter").removeAttribute("value");
  byId("figures").textContent = [
    `${((performance.now() - started) / 1000).toFixed(1)} s`,
    readRows && `read ${exact(readRows)}${isBounded ? ` of ${exact(totalRows)}` : ""} rows, ${bytes(readBytes)}`,
    writtenRows && `wrote ${counted(writtenRows, "row")}`,
    memory && `${bytes(memory)} of memory`,
  ].filter(Boolean).join(" · ");
}

// Puts a query from a link or the history into the editor. It neither runs it nor changes the database.
function openQuery({ sql, database }, ...remarks) {
  editor.replaceAll(sql);
  if (database && database !== currentDatabase()) {
    const use = () => {
      if (running) return;
      useDatabase(database);
      say(notice);
    };
    remarks.push(`It was written for the database ${database}, and you are in ${currentDatabase()}. `);
    remarks.push(button(`Use ${database}`, use));
  }
  say(notice, ...remarks);
}

// The query is in the fragment, which a browser sends to no server.
function copyLink() {
  const sql = editor.input.value;
  const link = new URL(`play#${new URLSearchParams({ database: currentDatabase() ?? "", query: sql })}`, location).href;
  const field = element("input", { value: link, readOnly: true, ariaLabel: "Link" });
  const warning = withoutSecrets(sql) !== sql && "It includes any password or key in the text. ";
  say(notice, "This link opens the query without running it. ", warning, field);
  field.select();
  // The newer clipboard interface is missing on plain HTTP.
  if (document.execCommand("copy")) notice.prepend("Copied. ");
}

function followLink() {
  const link = new URLSearchParams(location.hash.slice(1));
  if (!link.has("query")) return;
  // Otherwise a reload would put the link's text over later edits.
  history.replaceState(null, "", location.pathname);
  const database = link.get("database");
  if (!currentDatabase()) useDatabase(database || null);
  openQuery({ sql: link.get("query"), database }, "This query came from a link, and has not been run. ");
}

editor.startEditor(EXAMPLE);
startSchema((sql) => exclusively((run) => runStatements(run, splitStatements(sql))));
startHistory(openQuery);
followLink();
let shownUser = login.user;
const loginTried = startLogin((defaultDatabase) => {
  if (shownUser !== login.user) results.replaceChildren();
  shownUser = login.user;
  followLogin(defaultDatabase);
  loadSchema();
  drawHistory();
});

onClick(byId("run"), async () => {
  editor.input.focus();
  runEditor();
  byId("run").inert = true;
  await pause(DOUBLE_CLICK_MS);
  byId("run").inert = false;
});
onClick(byId("cancel"), () => {
  running.cancel();
  drawControls();
});
onClick(byId("link"), copyLink);
addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey) || document.querySelector("dialog[open]")) return;
  event.preventDefault();
  if (!event.repeat) runEditor({ atCursor: event.shiftKey });
});
document.addEventListener("selectionchange", () => {
  byId("run").textContent = editor.input.selectionStart < editor.input.selectionEnd ? "Run selection" : "Run";
});
addEventListener("hashchange", followLink);
addEventListener("beforeunload", (event) => running && event.preventDefault());
