// Sends statements to the server that the page came from, as any HTTP client does.

// Every value comes as a string, so that no digit of a big number is lost. Totals and extremes are included.
export const TABLE_FORMAT = "JSONCompactStrings";

// The login lasts as long as the tab, so that both pages share it.
export const login = JSON.parse(sessionStorage.getItem("login")) ?? { user: "default", password: "" };

export const newId = () => `web-${crypto.getRandomValues(new Uint32Array(4)).join("-")}`;
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

// An error that the server reported, as opposed to a broken connection. `kind` is as in "SYNTAX_ERROR".
export class ServerError extends Error {
  constructor(text) {
    super(text.trim().replace("DB::Exception: ", "").replace(/ \(version \S+ \(.*\)\)$/, ""));
    this.kind = /\(([A-Z_0-9]+)\)$/.exec(this.message)?.[1];
  }
}

// Resolves to the response of a statement that has succeeded so far.
export async function send(sql, parameters, { signal, headers, as = login } = {}) {
  const credentials = new TextEncoder().encode(`${as.user}:${as.password}`);
  const response = await fetch(`./?${new URLSearchParams(parameters)}`, {
    method: "POST",
    body: sql,
    headers: { ...headers, Authorization: `Basic ${btoa(String.fromCharCode(...credentials))}` },
    credentials: "omit",
    signal,
  });
  if (response.ok) return response;
  // Without the header, a proxy has answered, and the statement's fate is unknown.
  const isFromServer = response.headers.has("X-ClickHouse-Exception-Code");
  throw isFromServer ? new ServerError(await response.text()) : new Error(`HTTP status ${response.status}`);
}

export const summaryOf = (headers) => JSON.parse(headers.get("X-ClickHouse-Summary"));

export function parseTable(text) {
  const { meta, data, totals, extremes } = JSON.parse(text);
  const footers = Object.entries({ Totals: totals, Min: extremes?.min, Max: extremes?.max });
  return {
    names: meta.map(({ name }) => name),
    types: meta.map(({ type }) => type),
    rows: data,
    footers: footers.filter(([, row]) => row),
  };
}

const usersWithFixedSettings = new Set();

// A query of the page's own. It stays out of the query log and the query cache, if the user may say so.
export async function select(sql, parameters = {}, options = {}) {
  const { user } = options.as ?? login;
  const isQuiet = !usersWithFixedSettings.has(user);
  const settings = isQuiet && { log_queries: 0, use_query_cache: 0 };
  try {
    const response = await send(sql, { default_format: TABLE_FORMAT, ...settings, ...parameters }, options);
    return { ...parseTable(await response.text()), readRows: Number(summaryOf(response.headers).read_rows) };
  } catch (error) {
    if (!isQuiet || !["READONLY", "SETTING_CONSTRAINT_VIOLATION"].includes(error.kind)) throw error;
    usersWithFixedSettings.add(user);
    return select(sql, parameters, options);
  }
}

// What the query log has on a statement that has just ended, if anything.
export async function logged(queryId, columns) {
  const sql = `SELECT ${columns} FROM system.query_log
    WHERE event_date >= yesterday() AND query_id = {id:String} AND type != 'QueryStart' LIMIT 1`;
  return (await select(sql, { param_id: queryId }).catch(() => null))?.rows[0];
}
