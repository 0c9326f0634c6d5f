// Finds the place in a statement that an error of the server is about.

import { codeTokens, unquote } from "./sql.js";

const POSITION = /: failed at position (\d+) \(([^]*?)\) \(line \d+, col \d+\)/;
// The server's position in such an error counts from the start of one value of an INSERT.
const IS_IN_DATA = /: at line \d+, column \d+/;

const PART = /(?:`(?:[^`\\]|\\.)*`|[\w$]+)/.source;
const NAME = new RegExp(
  `(?:Table|Database|Dictionary|column|table function|table engine|family:|format) (${PART}(?:\\.${PART})*)` +
    "(?= does not| not found| in | for |\\.)|`(.+?)`(?=[ .])|'(.+?)'",
);
const ABOUT_A_NAME = /^UNKNOWN_|NO_SUCH_COLUMN|NOT_FOUND_COLUMN|THERE_IS_NO_|NOT_AN_AGGREGATE|AMBIGUOUS_/;

// A name may occur several times. These say, by the tokens around it, which occurrence is meant.
const followsTableWord = (before) => /^(FROM|JOIN|INTO|TABLE|TRUNCATE|UPDATE|DESC|DESCRIBE)$/i.test(before);
const FITS = {
  UNKNOWN_FUNCTION: (_, after) => after === "(",
  UNKNOWN_TABLE: followsTableWord,
  UNKNOWN_DATABASE: (before, after) => /^(USE|DATABASE)$/i.test(before) || (followsTableWord(before) && after === "."),
  UNKNOWN_SETTING: (_, after) => after === "=",
  UNKNOWN_IDENTIFIER: (before, after) =>
    !/^(AS|\.)$/i.test(before) && !followsTableWord(before) && !/^[(.]/.test(after),
};

// Gives { start, end } as offsets in `text`, or nothing if the error has no place.
export function locate(error, text) {
  const position = POSITION.exec(error.message);
  if (position && !IS_IN_DATA.test(error.message)) {
    const start = new TextDecoder().decode(new TextEncoder().encode(text).subarray(0, position[1] - 1)).length;
    return { start, end: start + (codeTokens(text.slice(start, start + 200))[0]?.end ?? 0) };
  }
  const isAboutName = ABOUT_A_NAME.test(error.kind) || /Dictionary .* not found/.test(error.message);
  const [, path, ...quoted] = (isAboutName && NAME.exec(error.message)) || [];
  const name = path ? codeTokens(path).map(unquote).join("") : quoted.find(Boolean);
  if (!name) return null;
  // The server adds the current database to a table's name.
  const found = occurrences(text, [name, name.slice(name.indexOf(".") + 1)]);
  const unquoted = found.filter(({ start }) => text[start] !== "'");
  return unquoted.find(({ before, after }) => FITS[error.kind]?.(before, after)) ?? unquoted[0] ?? found[0];
}

// Where the text spells one of the names, in one token or in several that are joined by dots.
function occurrences(text, names) {
  const all = codeTokens(text);
  return names.flatMap((name) =>
    all.flatMap(({ start }, first) => {
      let [spelt, last] = [unquote(all[first]), first];
      while (name.startsWith(`${spelt}.`) && all[last + 1]?.text === "." && all[last + 2]) {
        last += 2;
        spelt += `.${unquote(all[last])}`;
      }
      const [before, after] = [all[first - 1]?.text ?? "", all[last + 1]?.text ?? ""];
      return spelt === name ? [{ start, end: all[last].end, before, after }] : [];
    }),
  );
}

// The server's position counts bytes from the start of the statement, and would mislead beside the editor's.
export const withoutPosition = (message) => message.replace(POSITION, " at $2");

// Lines and columns count from 1, in characters.
export function lineAndColumn(text, offset) {
  const lines = text.slice(0, offset).split("\n");
  return { line: lines.length, column: [...new Intl.Segmenter().segment(lines.at(-1))].length + 1 };
}
