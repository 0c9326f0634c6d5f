// What both pages need. Text from the server only ever reaches a page as a text node.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function showError(error) {
  byId("error").hidden = !error;
  byId("error").textContent = error?.message ?? "";
}

// The login lasts as long as the tab, so that both pages share it.
for (const field of [byId("user"), byId("password")]) {
  field.value = sessionStorage.getItem(field.id) ?? "";
  field.addEventListener("input", () => sessionStorage.setItem(field.id, field.value));
}

// Resolves to the response of a statement that has succeeded so far.
export async function send(sql, parameters, signal) {
  const login = new TextEncoder().encode(`${byId("user").value}:${byId("password").value}`);
  const headers = { Authorization: `Basic ${btoa(String.fromCharCode(...login))}` };
  const url = `./?${new URLSearchParams(parameters)}`;
  const response = await fetch(url, { method: "POST", body: sql, headers, signal, credentials: "omit" });
  if (!response.ok) throw new Error((await response.text()).trim());
  return response;
}

// Every value comes as a string, so that no digit of a big number is lost.
export const ROW_FORMAT = "JSONCompactStringsEachRowWithNamesAndTypes";
export const NULL = "ᴺᵁᴸᴸ";

// The first lines of a body. Going away after them stops the statement.
export async function readLines(response, most) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let lines = [""];
  try {
    while (lines.length <= most + 1) {
      const { value, done } = await reader.read();
      if (done) return { lines: lines.at(-1) ? lines : lines.slice(0, -1), isWhole: true };
      lines = lines.concat((lines.pop() + value).split("\n"));
    }
  } catch (error) {
    const late = lines.findLast((line) => line.startsWith("Code: "));
    throw late ? new Error(late) : error;
  }
  await reader.cancel();
  return { lines: lines.slice(0, most), isWhole: false };
}

export function parseRows(lines) {
  const [names = [], types = [], ...rows] = lines.filter(Boolean).map((line) => JSON.parse(line));
  return { names, types, rows };
}

export const isNumber = (type) => /^(LowCardinality\()?(Nullable\()?(U?Int|Float|Decimal)/.test(type);

export function table({ names, types, rows }) {
  const kinds = types.map((type) => (isNumber(type) ? "number" : ""));
  const heading = names.map((name, index) => element("th", kinds[index], name, element("small", "", types[index])));
  const cell = (value, index) => element("td", value === NULL ? `${kinds[index]} null` : kinds[index], value ?? NULL);
  const body = rows.map((row) => element("tr", "", ...row.map(cell)));
  return element("table", "", element("thead", "", element("tr", "", ...heading)), element("tbody", "", ...body));
}

export const count = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

export function bytes(size) {
  const power = Math.max(0, Math.min(4, Math.floor(Math.log2(size || 1) / 10)));
  return `${Number((size / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}
