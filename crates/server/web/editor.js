// A text area with line numbers. Its own text is transparent, and lies over a coloured copy.

import { byId, element } from "./dom.js";
import { KEYWORDS, tokens } from "./sql.js";

// Colouring more than this would slow down typing.
const MAX_COLOURED_LENGTH = 30_000;

export const input = byId("query");

function coloured(text) {
  if (text.length > MAX_COLOURED_LENGTH) return [text];
  return Array.from(tokens(text), ({ kind, text: piece, end }) => {
    if (kind === "word" && KEYWORDS.has(piece.toUpperCase())) return element("span", "sql-keyword", piece);
    if (kind === "word" && text[end] === "(") return element("span", "sql-function", piece);
    return ["string", "number", "comment"].includes(kind) ? element("span", `sql-${kind}`, piece) : piece;
  });
}

function paint() {
  // The blank keeps an empty last line from collapsing.
  byId("coloured").replaceChildren(...coloured(input.value), " ");
  byId("line-numbers").textContent = input.value.split("\n").map((_, index) => index + 1).join("\n");
  clearMark();
}

export const clearMark = () => byId("marked").replaceChildren();

// Marks a span until the next edit.
export function mark({ start, end }) {
  const marked = element("mark", "", input.value.slice(start, end) || " ");
  byId("marked").replaceChildren(input.value.slice(0, start), marked);
  marked.scrollIntoView({ block: "nearest", inline: "nearest" });
}

export function goTo(span) {
  input.focus();
  input.setSelectionRange(span.start, span.start);
  mark(span);
}

// Replaces the selection. Only this old command leaves a step that Ctrl+Z can undo.
export function insert(text) {
  input.focus();
  document.execCommand("insertText", false, text);
}

export function replaceAll(text) {
  input.select();
  insert(text);
}

export function startEditor(example) {
  input.value = sessionStorage.getItem("query") ?? example;
  paint();
  input.addEventListener("input", () => {
    paint();
    sessionStorage.setItem("query", input.value);
  });
  input.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
    const before = input.value.slice(0, input.selectionStart);
    const indent = /^[ \t]+(?=\S)/.exec(before.slice(before.lastIndexOf("\n") + 1));
    if (!indent) return;
    event.preventDefault();
    insert(`\n${indent}`);
  });
}
