// The card that shows what one statement gave.

import { cacheBadges } from "./caches.js";
import { Chart } from "./chart.js";
import { TABLE_FORMAT, parseTable, summaryOf } from "./connection.js";
import { button, element, say } from "./dom.js";
import { grid, textPages } from "./grid.js";
import { MAX_SHOWN_BYTES } from "./run.js";
import { timeSeries } from "./series.js";
import { onlyReads } from "./sql.js";
import { bytes, counted, seconds } from "./units.js";

// The label, the format and the file's extension.
const DOWNLOADS = [
  ["CSV", "CSVWithNames", "csv"],
  ["TSV", "TSVWithNames", "tsv"],
  ["JSON", "JSONEachRow", "jsonl"],
  ["Parquet", "Parquet", "parquet"],
];
const CUT =
  `The result is over ${bytes(MAX_SHOWN_BYTES)}, so this is only its start. ` +
  "A download has all of it, and as CSV or TSV also its totals and extremes.";

export function card(statement, outcome, ...children) {
  const title = element("code", "", statement.text.slice(0, 300));
  const head = element("div", "head", element("span", "outcome", outcome), title);
  return element("section", "card result", head, ...children);
}

// `download(format, fileName)` runs the statement again, and saves all of its result.
export async function resultCard(statement, { queryId, headers, body, milliseconds }, download) {
  const [format, summary] = [headers.get("X-ClickHouse-Format"), summaryOf(headers)];
  const took = `in ${seconds(milliseconds)}.`;
  if (!format) {
    const effect = summary.written_rows > 0 ? `Wrote ${counted(summary.written_rows, "row")}` : "Done";
    return card(statement, `${effect} ${took}`);
  }
  const hasOwnFormat = format !== TABLE_FORMAT || statement.outline.includes(` FORMAT ${format.toUpperCase()}`);
  const { size, views } = hasOwnFormat ? await asText(body, format, summary) : await asTable(body, statement);
  const read = `Read ${counted(summary.read_rows, "row")}, ${bytes(summary.read_bytes)}.`;
  const badges = element("div", { className: "badges", hidden: true });
  cacheBadges(queryId, headers).then((found) => say(badges, ...found));
  const outcome = body.isWhole ? `${size} ${took} ${read}` : `The first ${size} ${took}`;
  const made = card(statement, outcome, badges, !body.isWhole && element("p", "notice", CUT), ...views);

  if (onlyReads(statement)) {
    const name = format.toLowerCase();
    const extension = DOWNLOADS.map(([, , known]) => known).find((known) => name.startsWith(known)) ?? name;
    const choices = (hasOwnFormat ? [[format, format, extension]] : DOWNLOADS).map(([label, wanted, ending]) =>
      button(label, () => download(wanted, `result.${ending}`), { title: "Run it again, and save the whole result" }));
    made.firstChild.append(element("span", "downloads", "Download", ...choices));
  }
  return made;
}

async function asText({ blob, isWhole }, format, summary) {
  const size = isWhole ? `${counted(summary.result_rows, "row")} of ${format}` : `${bytes(blob.size)} of ${format}`;
  const isBinary = /^(Parquet|Arrow|Native|RowBinary|ORC|Avro|MsgPack)/.test(format);
  const note = element("p", "faint", `${format} is a binary format. Download it to use it.`);
  return { size, views: [isBinary ? note : blob.size && textPages(await blob.text())] };
}

async function asTable({ blob, isWhole }, statement) {
  const text = await blob.text();
  const table = parseTable(isWhole ? text : closedAtLastRow(text));
  return { size: counted(table.rows.length, "row"), views: views(table, statement) };
}

// Each row is a line that starts with two tabs and a bracket. The last that has begun may be cut short.
const closedAtLastRow = (text) => `${text.slice(0, text.lastIndexOf("\n\t\t[")).replace(/,$/, "")}]}`;

function views(table, statement) {
  const first = timeSeries(table, statement.text);
  if (!first.keys) {
    return [grid(table), table.rows.length > 1 && element("p", "faint why", `No chart: ${first.reason}.`)];
  }
  const [chart, note] = [new Chart({ height: 190 }), element("span", "faint why")];
  function show({ series, maxStep, notes, reason }) {
    note.textContent = reason ? `No chart: ${reason}.` : notes.join(" ");
    chart.view.hidden = !series;
    if (series) chart.show(series, { maxStep });
  }
  const choices = [first.keys, [], ...first.columns.map((column) => [column])];
  const byLabel = new Map(choices.map((keys) => [keys.map((key) => table.names[key]).join(", ") || "nothing", keys]));
  const onchange = () => show(timeSeries(table, statement.text, [...byLabel.values()][chooser.selectedIndex]));
  const chooser = element("select", { onchange }, ...Array.from(byLabel.keys(), (label) => new Option(label)));
  show(first);
  const split = first.columns.length > 1 && element("label", "faint", "Split by ", chooser);
  return [element("div", "plot", element("div", "bar", split, note), chart.view), grid(table)];
}
