// The tree of databases, tables and columns.

import { select } from "./connection.js";
import { button, byId, element } from "./dom.js";
import { insert } from "./editor.js";
import { currentDatabase, offerDatabases } from "./session.js";
import { quoteName } from "./sql.js";

const DATABASES = "SELECT name FROM system.databases ORDER BY lower(name) IN ('system', 'information_schema'), name";
const TABLES = "SELECT database, name, engine FROM system.tables ORDER BY name";
// Names are sent in hex, since the value of a parameter has escapes of its own.
const COLUMNS = `SELECT name, type, comment FROM system.columns
  WHERE database = unhex({database:String}) AND table = unhex({table:String}) ORDER BY position`;
const hex = (text) => Array.from(new TextEncoder().encode(text), (byte) => byte.toString(16).padStart(2, "0")).join("");

// Whether each branch that the user has clicked is open, by its name in SQL.
const isOpen = new Map();
let [databases, tables, preview] = [[], [], null];

export function startSchema(onPreview) {
  preview = onPreview;
  byId("filter").addEventListener("input", draw);
  byId("reload").addEventListener("click", loadSchema);
}

export async function loadSchema() {
  try {
    [{ rows: databases }, { rows: tables }] = await Promise.all([select(DATABASES), select(TABLES)]);
    offerDatabases(databases.flat());
    draw();
  } catch (error) {
    byId("tree").replaceChildren(element("p", "error", error.message));
  }
}

function draw() {
  const wanted = byId("filter").value.trim().toLowerCase();
  const matching = tables.filter(([database, name]) => `${database}.${name}`.toLowerCase().includes(wanted));
  const branches = databases.flat().flatMap((database) => {
    const own = matching.filter(([owner]) => owner === database);
    if (wanted && !own.length) return [];
    const label = [element("span", "name", database), element("small", "", `${own.length}`)];
    const open = Boolean(wanted) || (isOpen.get(quoteName(database)) ?? database === currentDatabase());
    return branch(quoteName(database), open, label, () => own.map(tableBranch));
  });
  byId("tree").replaceChildren(...(branches.length ? branches : [element("p", "faint", "No table has such a name.")]));
}

function tableBranch([database, table, engine]) {
  const path = `${quoteName(database)}.${quoteName(table)}`;
  const action = (sign, title, act) => button(sign, act, { title, ariaLabel: title });
  const label = [
    element("span", { className: "name", title: `${table}: ${engine}` }, table),
    action("+", "Insert the name", () => insert(path)),
    action("▶", "Show 100 rows", () => preview(`SELECT * FROM ${path} LIMIT 100`)),
  ];
  return branch(path, isOpen.get(path), label, async () => {
    const { rows } = await select(COLUMNS, { param_database: hex(database), param_table: hex(table) });
    return rows.map(([name, type, comment]) => {
      const title = `${name} ${type}\n${comment}`;
      const entry = button("", () => insert(quoteName(name)), { className: "column", title });
      entry.append(element("span", "name", name), element("small", "", type));
      return entry;
    });
  });
}

// Its children are made each time that it opens.
function branch(path, open, label, children) {
  const [summary, content] = [element("summary", "", ...label), element("div", "")];
  const details = element("details", { open }, summary, content);
  summary.addEventListener("click", ({ target }) => target.closest("button") || isOpen.set(path, !details.open));
  details.addEventListener("toggle", async () => {
    try {
      if (details.open) content.replaceChildren(...(await children()));
    } catch (error) {
      content.replaceChildren(element("p", "error", error.message));
    }
  });
  return details;
}
