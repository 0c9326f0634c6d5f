// Each user's recent runs, kept in the browser, without secrets.

import { login } from "./connection.js";
import { button, byId, element, onClick } from "./dom.js";
import { withoutSecrets } from "./sql.js";

// Together these stay within the browser's quota.
const MAX_ENTRIES = 100;
const MAX_SQL_LENGTH = 20_000;

const key = () => `history of ${login.user}`;
const entries = () => JSON.parse(localStorage.getItem(key())) ?? [];
let open = null;

// `onOpen` gets the { sql, database } of the entry that was clicked.
export function startHistory(onOpen) {
  open = onOpen;
  byId("search").addEventListener("input", drawHistory);
  addEventListener("storage", drawHistory);
  onClick(byId("forget"), () => {
    if (confirm(`Forget the history of ${login.user}?`)) localStorage.removeItem(key());
    drawHistory();
  });
}

export function remember(script, database) {
  if (script.length > MAX_SQL_LENGTH) return;
  const sql = withoutSecrets(script).trim();
  const others = entries().filter((entry) => entry.sql !== sql || entry.database !== database);
  try {
    localStorage.setItem(key(), JSON.stringify([{ sql, database, time: Date.now() }, ...others].slice(0, MAX_ENTRIES)));
  } catch {
    // A full storage must not keep the statement from running.
  }
  drawHistory();
}

export function drawHistory() {
  const wanted = byId("search").value.toLowerCase();
  const shown = entries().filter(({ sql }) => sql.toLowerCase().includes(wanted)).map((entry) => {
    const time = new Date(entry.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
    const made = button("", () => open(entry), { className: "entry" });
    made.append(element("code", "", entry.sql.slice(0, 300)), element("small", "", `${time} · ${entry.database}`));
    return made;
  });
  byId("entries").replaceChildren(...(shown.length ? shown : [element("p", "faint", "Nothing here yet.")]));
}
