// Decides how a result is charted: its time, the keys that split it into series, and the values.

import { MAX_SERIES } from "./chart.js";
import { isNumber, isTime } from "./grid.js";
import { codeTokens, unquote } from "./sql.js";
import { exact } from "./units.js";

const MAX_VALUES = 200_000;
const ENDS_GROUP_BY = /^(HAVING|ORDER|LIMIT|WITH|SETTINGS|FORMAT|WINDOW|QUALIFY|UNION|SELECT)$/i;

// Gives { series, maxStep, notes }, or the { reason } why there is no chart. If other keys could change that, it also
// gives the { keys } that it took, and the { columns } to choose from. `chosenKeys` overrides its guess.
export function timeSeries({ names, types, rows }, sql, chosenKeys) {
  const time = types.findIndex(isTime);
  const others = [...types.keys()].filter((column) => column !== time);
  const numbers = others.filter((column) => isNumber(types[column]));
  if (time < 0 || !numbers.length) return { reason: "it takes a column of dates or times, and one of numbers" };
  if (rows.length * numbers.length > MAX_VALUES) return { reason: `there are over ${exact(MAX_VALUES)} values` };
  const timed = rows.map((row) => [parseTime(row[time]), row]).filter(([at]) => Number.isFinite(at));
  timed.sort(([left], [right]) => left - right);
  const times = [...new Set(timed.map(([at]) => at))];
  if (times.length < 2) return { reason: "it takes at least two different times" };

  const distinct = (columns) => new Set(timed.map(([, row]) => columns.map((column) => row[column]).join("\0"))).size;
  const identifyRows = (keys) => distinct([time, ...keys]) === timed.length;
  function guessKeys() {
    const grouped = groupKeys(sql, names);
    const keys = others.filter((column) => !numbers.includes(column) || grouped.includes(column));
    if (identifyRows(keys)) return keys;
    // Times still repeat, so a column of few integers may be a key.
    const integers = numbers.filter((column) => !keys.includes(column) && /Int/.test(types[column]));
    const key = integers.find((column) => distinct([column]) <= timed.length / 2 && identifyRows([...keys, column]));
    return key === undefined || numbers.length < 2 ? keys : [...keys, key];
  }
  const keys = chosenKeys ?? guessKeys();
  const values = numbers.filter((column) => !keys.includes(column));
  if (!values.length) return { reason: "every column of numbers is a key", keys, columns: others };

  const byName = new Map();
  for (const [at, row] of timed) {
    const labels = keys.map((key) => (numbers.includes(key) ? `${names[key]} ${row[key]}` : row[key] || "(empty)"));
    for (const column of values) {
      const name = (keys.length && values.length === 1 ? labels : [...labels, names[column]]).join(", ");
      if (!byName.has(name)) byName.set(name, { name, points: [], weight: 0 });
      byName.get(name).points.push([at, Number(row[column]), row[column]]);
      byName.get(name).weight += Math.abs(Number(row[column])) || 0;
    }
  }
  const series = [...byName.values()];
  // By name, a series keeps its colour from one run to the next.
  if (keys.length) series.sort((left, right) => left.name.localeCompare(right.name, "en", { numeric: true }));
  if (series.length > MAX_SERIES) series.sort((left, right) => right.weight - left.weight);
  // The shortest step is taken for the length of a bucket. The factor allows for months.
  const step = times.reduce((least, at, index) => (index ? Math.min(least, at - times[index - 1]) : least), Infinity);
  const isUnique = identifyRows(keys);
  const notes = [
    series.length > MAX_SERIES && `The ${MAX_SERIES} largest of ${exact(series.length)} series.`,
    !isUnique && "Several rows share a time, so the points are not joined.",
    timed.length < rows.length && "Rows without a time are left out.",
  ].filter(Boolean);
  const maxStep = isUnique && times.length > 2 ? 1.5 * step : -1;
  return { series: series.slice(0, MAX_SERIES), maxStep, keys, columns: others, notes };
}

// A wall clock is read as if it were UTC, so the chart shows the server's times. Digits alone are a Unix time.
const parseTime = (text) =>
  /^[\d.]+$/.test(text) ? text * 1000 : Date.parse(text?.replace(/ (.*)/, "T$1Z"));

// The columns that the last GROUP BY lists, by name, by position or by their expression.
function groupKeys(sql, names) {
  const words = codeTokens(sql).map(unquote);
  const start = words.findLastIndex((word, at) => /^BY$/i.test(word) && /^GROUP$/i.test(words[at - 1]));
  if (start < 0) return [];
  const items = [""];
  let depth = 0;
  for (const word of words.slice(start + 1)) {
    depth += (word === "(") - (word === ")");
    if (depth < 0 || (!depth && ENDS_GROUP_BY.test(word))) break;
    items.push(!depth && word === "," ? "" : items.pop() + word);
  }
  const isListed = (name, column) => items.includes(name.replaceAll(" ", "")) || items.includes(`${column + 1}`);
  return [...names.keys()].filter((column) => isListed(names[column], column));
}
