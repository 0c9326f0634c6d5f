// What the console must know of SQL without parsing it. It follows the lexer and `script.rs` of the sql crate.

const TOKEN = new RegExp(
  Object.entries({
    blank: /[\s\u200b-\u200d\u2060]+/,
    comment: /(?:--|\/\/|#[ !])[^\n]*|\/\*/,
    string: /'(?:[^'\\]+|\\[^]?|'')*'?|‘[^’]*’?|\$(?<tag>\w*)\$[^]*?\$\k<tag>\$/,
    quoted: /`(?:[^`\\]+|\\[^]?|``)*`?|"(?:[^"\\]+|\\[^]?|"")*"?|“[^”]*”?/,
    number: /(?:0x[\da-f]+|\d+(?:\.\d+)?(?:e[+-]?\d+)?)(?![\w$])/,
    word: /[\w$]+/,
    symbol: /[^]/,
  })
    .map(([kind, pattern]) => `(?<${kind}>${pattern.source})`)
    .join("|"),
  "iuy",
);

export const KEYWORDS = new Set(
  `ADD ALL ALTER AND ANTI ANY ARRAY AS ASC ASOF ATTACH BACKUP BETWEEN BY CASE CAST COLUMN CREATE CROSS CUBE DATABASE
  DATABASES DELETE DESC DESCRIBE DETACH DICTIONARY DISTINCT DROP ELSE END ENGINE EXCEPT EXISTS EXPLAIN FALSE FILL FINAL
  FORMAT FROM FULL GLOBAL GRANT GROUP HAVING IDENTIFIED IF ILIKE IN INNER INSERT INTERSECT INTERVAL INTO IS JOIN KILL
  LEFT LIKE LIMIT MATERIALIZED MODIFY NOT NULL OFFSET ON OPTIMIZE OR ORDER OUTER OVER PARTITION PREWHERE PRIMARY QUALIFY
  RENAME REPLACE RESTORE REVOKE RIGHT ROLLUP SAMPLE SELECT SEMI SET SETTINGS SHOW TABLE TABLES TEMPORARY THEN TO TOTALS
  TRUE TRUNCATE TTL UNDROP UNION UPDATE USE USING VALUES VIEW WHEN WHERE WINDOW WITH`.split(/\s+/),
);

// Yields { kind, text, start, end } for every piece of the text, blanks and comments included.
export function* tokens(text, start = 0) {
  while (start < text.length) {
    TOKEN.lastIndex = start;
    const { 0: matched, groups } = TOKEN.exec(text);
    const end = matched === "/*" ? blockCommentEnd(text, start) : start + matched.length;
    yield { kind: Object.keys(groups).find((kind) => groups[kind]), text: text.slice(start, end), start, end };
    start = end;
  }
}

// Block comments nest.
function blockCommentEnd(text, start) {
  let depth = 0;
  for (const mark of text.slice(start).matchAll(/\/\*|\*\//g)) {
    depth += mark[0] === "/*" ? 1 : -1;
    if (!depth) return start + mark.index + 2;
  }
  return text.length;
}

// A comment that is never closed counts as code, so that the server gets to report it.
const isCode = ({ kind, text }) => kind !== "blank" && (kind !== "comment" || /^\/\*(?![^]*\*\/$)/.test(text));

export const codeTokens = (text) => [...tokens(text)].filter(isCode);

// The statements of a script from the offset `from` on, each as { text, start, end, outline }. The outline has the
// tokens outside brackets, in upper case, with "?" for strings and quoted names: "INSERT INTO T ( ) VALUES ( )".
export function splitStatements(script, from = 0) {
  const statements = [];
  while (from < script.length) {
    const { start, end, outline } = nextStatement(script, from);
    if (outline.length) statements.push({ text: script.slice(start, end), start, end, outline: outline.join(" ") });
    from = end;
  }
  return statements;
}

function nextStatement(script, from) {
  const outline = [];
  let [start, end, depth] = [from, script.length, 0];
  for (const token of tokens(script, from)) {
    if (!isCode(token) || (token.text === ";" && !outline.length)) continue;
    if (token.text === ";") break;
    if (!outline.length) start = token.start;
    if (outline.at(-2) === "FORMAT" && precedesData(outline.join(" "))) {
      const emptyLine = script.indexOf("\n\n", end);
      return { start, end: emptyLine < 0 ? script.length : emptyLine + 1, outline };
    }
    end = token.end;
    if (token.text === ")") depth--;
    if (depth <= 0) outline.push(["string", "quoted"].includes(token.kind) ? "?" : token.text.toUpperCase());
    if (token.text === "(") depth++;
  }
  return { start, end, outline };
}

// Inline data in a format other than VALUES is not SQL. It goes on up to an empty line.
const precedesData = (outline) =>
  /^INSERT INTO .+ FORMAT (?!VALUES$|SELECT$|WITH$|SETTINGS$|FORMAT$)\w+$/.test(outline) &&
  (!outline.includes(" SELECT ") || outline.includes(" INPUT ("));

// Whether it is harmless to abandon the statement, or to run it again.
export const onlyReads = ({ outline }) =>
  /^(\(|(SELECT|FROM|SHOW|DESC|DESCRIBE|EXPLAIN|EXISTS)\b|WITH\b(?!.* INSERT INTO ))/.test(outline);

export const quoteName = (name) =>
  /^[a-z_]\w*$/i.test(name) && !KEYWORDS.has(name.toUpperCase()) ? name : `\`${name.replace(/[`\\]/g, "\\$&")}\``;

export const unquote = ({ kind, text }) =>
  ["quoted", "string"].includes(kind) ? text.slice(1, -1).replace(/\\([^])|([`"'])\2/g, "$1$2") : text;

const MAY_HOLD_SECRET = new RegExp(
  "identified|password|secret|token|_key|connection_string|://|" +
    "\\b(s3|gcs|oss|cosn|iceberg|deltalake|hudi|azure|remote|mysql|postgresql|mongodb|redis|[jo]dbc|source)\\w*\\s*\\(",
  "i",
);

// Hides the strings of each statement that may hold a secret, except URLs without a login or a signature.
// A statement that is commented out is hidden whole.
export function withoutSecrets(script) {
  const suspects = splitStatements(script).filter(({ text }) => MAY_HOLD_SECRET.test(text));
  const shown = ({ kind, text, start }) => {
    if (kind === "comment") return MAY_HOLD_SECRET.test(text) && /['"]/.test(text) ? "/* [HIDDEN] */" : text;
    const isValue = (kind === "string" || text[0] === '"') && !/^'\w+:\/\/[^@?;]*'$/.test(text);
    return isValue && suspects.some((each) => each.start <= start && start < each.end) ? "'[HIDDEN]'" : text;
  };
  return Array.from(tokens(script), shown).join("");
}
