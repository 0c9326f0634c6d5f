// Shows rows or text a page at a time, so that a result of any size takes the same time to lay out.

import { element } from "./dom.js";
import { exact } from "./units.js";

const MAX_PAGE_ROWS = 200;
const MAX_PAGE_CELLS = 3000;
// A longer value is shortened until it is clicked.
const MAX_CELL_LENGTH = 200;
// Up to 1,000 lines. Very long lines count as several.
const TEXT_PAGE = /(?:[^\n]{1,200}\n?|\n){1,1000}/gu;

export const isNumber = (type) => /^(\w+\((\w+, )?)*?(U?Int\d|B?Float|Decimal)/.test(type) && !isNested(type);
export const isTime = (type) => /^(\w+\((\w+, )?)*?Date/.test(type) && !isNested(type);
const isNested = (type) => /\b(Array|Tuple|Map|Variant|Nested|AggregateFunction)\(/.test(type);
const isNull = (value, type) => value === null || (value === "ᴺᵁᴸᴸ" && /Nullable|Variant|Dynamic/.test(type));

// `render` gives a page's content, and `describe` says which part of the whole that is.
function paged(pageCount, render, describe) {
  const [content, label] = [element("div", { className: "scroll", tabIndex: 0 }), element("span", "faint")];
  const turns = [
    ["«", "First page", () => 0],
    ["‹", "Previous page", () => page - 1],
    ["›", "Next page", () => page + 1],
    ["»", "Last page", () => pageCount - 1],
  ].map(([sign, title, target]) => element("button", { title, ariaLabel: title, onclick: () => show(target()) }, sign));
  let page;
  function show(wanted) {
    page = wanted;
    content.replaceChildren(render(page));
    content.scrollTop = 0;
    label.textContent = describe(page);
    turns.forEach((turn, index) => (turn.disabled = page === (index < 2 ? 0 : pageCount - 1)));
  }
  show(0);
  return { view: element("div", "grid", content, pageCount > 1 && element("div", "pager", ...turns, label)), show };
}

export function textPages(text) {
  const pages = text.match(TEXT_PAGE) ?? [""];
  const describe = (page) => `Page ${page + 1} of ${pages.length}`;
  return paged(pages.length, (page) => element("pre", "", pages[page]), describe).view;
}

// A click on a heading sorts the rows that are here: up, down, and then as they came.
export function grid({ names, types, rows, footers }) {
  const pageRows = Math.max(1, Math.min(MAX_PAGE_ROWS, Math.floor(MAX_PAGE_CELLS / names.length)));
  const kinds = types.map((type) => (isNumber(type) ? "number" : ""));
  let [ordered, order] = [rows, {}];

  function sortBy(column) {
    const direction = order.column !== column ? 1 : order.direction === 1 ? -1 : 0;
    order = direction ? { column, direction } : {};
    ordered = direction ? sorted(rows, column, types[column], direction) : rows;
    show(0);
  }
  function heading(name, column) {
    const ariaSort = order.column !== column ? null : order.direction === 1 ? "ascending" : "descending";
    const label = element("button", { title: "Sort", onclick: () => sortBy(column) }, name);
    return element("th", { className: kinds[column], ariaSort }, label, element("small", "", types[column]));
  }
  function cell(value, column) {
    if (isNull(value, types[column])) return element("td", `${kinds[column]} null`, "NULL");
    // A lone value, as of SHOW CREATE TABLE, is there to be read.
    const limit = rows.length * names.length === 1 ? 100 * MAX_CELL_LENGTH : MAX_CELL_LENGTH;
    if (value.length <= limit) return element("td", kinds[column], value);
    const onclick = ({ target }) => target.parentNode.replaceChildren(value);
    return element("td", "", value.slice(0, limit), element("button", { title: "Show all", onclick }, "…"));
  }
  const line = (label, row) => element("tr", "", element("th", "", label), ...row.map(cell));
  const bounds = (page) => [page * pageRows, Math.min(rows.length, (page + 1) * pageRows)];
  function render(page) {
    const [first, end] = bounds(page);
    return element(
      "table",
      "",
      element("thead", "", element("tr", "", element("th", ""), ...names.map(heading))),
      element("tbody", "", ...ordered.slice(first, end).map((row, at) => line(exact(first + at + 1), row))),
      element("tfoot", "", ...footers.map(([label, row]) => line(label, row))),
    );
  }
  const describe = (page) => `Rows ${exact(bounds(page)[0] + 1)}–${exact(bounds(page)[1])} of ${exact(rows.length)}`;
  const { view, show } = paged(Math.ceil(rows.length / pageRows), render, describe);
  return view;
}

// NULL and NaN come last in both directions, as in ORDER BY.
function sorted(rows, column, type, direction) {
  const isNumeric = isNumber(type);
  const number = (text) => (/^-?\d{16,}$/.test(text) ? BigInt(text) : Number(text.replace("inf", "Infinity")));
  const key = (value) => (isNull(value, type) ? NaN : isNumeric ? number(value) : value);
  const compare = (left, right) =>
    Number.isNaN(left) - Number.isNaN(right) || direction * ((left > right) - (left < right));
  const keyed = rows.map((row) => [key(row[column]), row]);
  return keyed.sort(([left], [right]) => compare(left, right)).map(([, row]) => row);
}
