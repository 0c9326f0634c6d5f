// A line chart over time, as SVG, with the values under the pointer. A click in the legend hides a series.

import { button, element } from "./dom.js";
import { compact } from "./units.js";

const COLOURS = ["#2f9e5b", "#3b82d6", "#e08a1e", "#b455c9", "#d9534f", "#1aa7a7", "#a0a02a", "#7d8590"];
export const MAX_SERIES = COLOURS.length;
const MARGIN = { left: 62, right: 14, top: 10, bottom: 22 };
const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1, 10, 100, 1000, 5000, 15_000, 30_000],
  ...[1, 5, 15, 30].map((count) => count * MINUTE),
  ...[1, 3, 6, 12].map((count) => count * HOUR),
];

// A series is { name, points }, and a point is [time, value, the value's exact text if any], in the order of time.
// A time is the milliseconds of a wall clock, written as if that were UTC.
export class Chart {
  #svg = shape("svg", { role: "img", "aria-label": "Chart" });
  #tip = element("div", { className: "tip", hidden: true });
  #legend = element("div", "legend");
  view = element("div", "chart", this.#svg, this.#tip, this.#legend);
  #hiddenNames = new Set();
  #series = [];
  #options;
  #pointer = null;
  #hover = () => {};

  // The axis reaches at least `minTop`, and its ticks are round in powers of `base`.
  constructor(options) {
    this.#options = { format: compact, base: 10, minTop: 0, showsLast: false, ...options };
    this.#svg.style.height = `${options.height}px`;
    new ResizeObserver(() => this.#draw()).observe(this.#svg);
    for (const type of ["pointermove", "pointerleave"]) {
      this.#svg.addEventListener(type, ({ clientX }) => {
        this.#pointer = type === "pointermove" ? clientX - this.#svg.getBoundingClientRect().left : null;
        this.#hover();
      });
    }
  }

  // A line breaks at NaN, and where points are more than `options.maxStep` apart.
  show(series, options) {
    this.#series = series.map((each, index) => ({ ...each, colour: COLOURS[index] }));
    Object.assign(this.#options, options);
    this.#draw();
  }

  #draw() {
    const { height, format, base, minTop, maxStep } = this.#options;
    const width = this.#svg.clientWidth;
    if (!width || !this.#series.length) return;
    const shown = this.#series.filter(({ name }) => !this.#hiddenNames.has(name));
    const [start, end] = extent(this.#series, 0);
    const [low, high] = extent(shown, 1);
    const levels = valueTicks(Math.min(0, low), Math.max(minTop, high), base);
    const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
    const x = (time) => MARGIN.left + ((right - MARGIN.left) * (time - start)) / (end - start || 1);
    const y = (value) => bottom - ((bottom - MARGIN.top) * (value - levels[0])) / (levels.at(-1) - levels[0]);

    const cursor = shape("g", { class: "cursor" });
    this.#svg.replaceChildren(
      ...levels.flatMap((level) => [
        shape("line", { x1: MARGIN.left, x2: right, y1: y(level), y2: y(level) }),
        shape("text", { x: MARGIN.left - 8, y: y(level) + 4, "text-anchor": "end" }, format(level)),
      ]),
      ...timeTicks(start, end, width / 110)
        .filter(([time]) => x(time) < width - 32)
        .map(([time, label]) => shape("text", { x: x(time), y: height - 5, "text-anchor": "middle" }, label)),
      ...shown.flatMap((series) => paths(series, x, y, maxStep)),
      cursor,
    );
    this.#legend.replaceChildren(...this.#series.map((series) => this.#legendEntry(series)));

    this.#hover = () => {
      const found = this.#pointer === null ? [] : nearestPoints(shown, (time) => Math.abs(x(time) - this.#pointer));
      this.#tip.hidden = !found.length;
      cursor.replaceChildren(...found.map(([{ colour }, [time, value]]) =>
        shape("circle", { cx: x(time), cy: y(value), r: 4, fill: colour })));
      if (!found.length) return;
      const [[, [time]]] = found;
      cursor.prepend(shape("line", { x1: x(time), x2: x(time), y1: MARGIN.top, y2: bottom }));
      const lines = found.map(([series, [, value, text]]) =>
        element("div", "", swatch(series), `${series.name} `, element("strong", "", text ?? format(value))));
      this.#tip.replaceChildren(element("div", "faint", timeText(time).replace(/\.000$/, "")), ...lines);
      this.#tip.style.left = `${x(time) < width / 2 ? x(time) + 12 : x(time) - 12 - this.#tip.offsetWidth}px`;
    };
    this.#hover();
  }

  #legendEntry(series) {
    const { name, points } = series;
    const last = this.#options.showsLast ? points.at(-1)?.[1] : NaN;
    const toggle = () => {
      if (!this.#hiddenNames.delete(name)) this.#hiddenNames.add(name);
      this.#draw();
    };
    const label = Number.isFinite(last) ? `${name} ${this.#options.format(last)}` : name;
    const entry = button(label, toggle, { ariaPressed: !this.#hiddenNames.has(name) });
    entry.prepend(swatch(series));
    return entry;
  }
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function swatch({ colour }) {
  const made = element("span", "swatch");
  made.style.background = colour;
  return made;
}

// The line of a series, and dots for the points that it joins to no other.
function paths({ points, colour }, x, y, maxStep) {
  const isDrawn = (at) => Number.isFinite(points[at]?.[1]);
  const joinsPrevious = (at) => isDrawn(at - 1) && isDrawn(at) && points[at][0] - points[at - 1][0] <= maxStep;
  let [line, dots] = ["", ""];
  points.forEach(([time, value], at) => {
    const place = `${x(time).toFixed(1)},${y(value).toFixed(1)}`;
    if (joinsPrevious(at)) line += `L${place}`;
    else if (joinsPrevious(at + 1)) line += `M${place}`;
    else if (isDrawn(at)) dots += `M${place}h0`;
  });
  return Object.entries({ line, dots }).map(([kind, d]) => shape("path", { class: kind, d, stroke: colour }));
}

// The least and the greatest of the times (0) or the values (1).
function extent(series, part) {
  const all = series.flatMap(({ points }) => points.map((point) => point[part])).filter(Number.isFinite);
  return [Math.min, Math.max].map((pick) => all.reduce((left, right) => pick(left, right), all[0] ?? 0));
}

// [series, point] for each series that has a value at the nearest time with any.
function nearestPoints(series, distance) {
  const nearer = (best, point) =>
    Number.isFinite(point[1]) && (!best || distance(point[0]) < distance(best[0])) ? point : best;
  const found = series.map((each) => [each, each.points.reduce(nearer, null)]).filter(([, point]) => point);
  const nearest = found.map(([, point]) => point).reduce(nearer, null);
  return found.filter(([, [time]]) => time === nearest[0]);
}

// About four round values that cover the range.
function valueTicks(low, high, base) {
  const rough = (high - low || 1) / 4;
  const power = base ** Math.floor(Math.log(rough) / Math.log(base));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.floor(low / step);
  const steps = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: steps + 1 }, (_, index) => (first + index) * step);
}

const timeText = (time) => new Date(time).toISOString().replace("T", " ").slice(0, -1);

// [time, label] at up to `count` round times.
function timeTicks(start, end, count) {
  const rough = (end - start) / count;
  const step = TIME_STEPS.find((each) => each >= rough) ?? Math.ceil(rough / DAY) * DAY;
  const clockEnd = step < 1000 ? 23 : step < MINUTE ? 19 : 16;
  const first = Math.ceil(start / step);
  return Array.from({ length: end > start ? Math.floor(end / step) - first + 1 : 0 }, (_, index) => {
    const time = (first + index) * step;
    return [time, time % DAY ? timeText(time).slice(11, clockEnd) : timeText(time).slice(0, 10)];
  });
}
