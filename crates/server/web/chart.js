// A line chart over time, as SVG.

import { count, element } from "./common.js";

const COLOURS = ["#2f9e5b", "#3b82d6", "#e08a1e", "#b455c9", "#d9534f", "#1aa7a7", "#8a8f2a", "#7d8590"];
const MARGIN = { left: 64, right: 12, top: 10, bottom: 22 };

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// About four round values that cover the range. Sizes are round in powers of 1024.
function ticks(low, high, base) {
  const rough = (high - low || 1) / 4;
  const unit = base ** Math.max(0, Math.floor(Math.log(rough) / Math.log(base)));
  const power = unit * 10 ** Math.floor(Math.log10(rough / unit));
  const step = power * [1, 2, 2.5, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const first = Math.floor(low / step);
  const steps = Math.max(1, Math.ceil(high / step) - first);
  return Array.from({ length: steps + 1 }, (_, index) => (first + index) * step);
}

// A time is the milliseconds of a wall clock, written as if that were UTC.
function timeLabel(time, span) {
  const text = new Date(time).toISOString().replace("T", " ");
  const day = 86_400_000;
  return span > 10 * day ? text.slice(0, 10) : span > day / 2 ? text.slice(5, 16) : text.slice(11, 19);
}

// Each series is { name, points: [[time, value]] }, in the order of time. NaN leaves a gap.
export function chart(series, { width, height, format = count, base = 1000, most = 0, showsLast = false }) {
  const points = series.flatMap((each) => each.points);
  const values = points.map(([, value]) => value).filter(Number.isFinite);
  const levels = ticks(Math.min(0, ...values), Math.max(most, ...values), base);
  const times = points.map(([time]) => time);
  const [start, end] = [Math.min(...times), Math.max(...times)];
  const [plotWidth, plotHeight] = [width - MARGIN.left - MARGIN.right, height - MARGIN.top - MARGIN.bottom];
  const x = (time) => MARGIN.left + (plotWidth * (time - start)) / (end - start || 1);
  const y = (value) => MARGIN.top + (plotHeight * (levels.at(-1) - value)) / (levels.at(-1) - levels[0]);

  const svg = shape("svg", { viewBox: `0 0 ${width} ${height}`, role: "img" });
  for (const level of levels) {
    svg.append(shape("line", { x1: MARGIN.left, x2: width - MARGIN.right, y1: y(level), y2: y(level) }));
    svg.append(shape("text", { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" }, format(level)));
  }
  const labels = Math.max(1, Math.floor(plotWidth / 160));
  for (let index = 0; end > start && index <= labels; index++) {
    const time = start + ((end - start) * index) / labels;
    const anchor = index === 0 ? "start" : index === labels ? "end" : "middle";
    svg.append(shape("text", { x: x(time), y: height - 5, "text-anchor": anchor }, timeLabel(time, end - start)));
  }
  const legend = element("div", "legend");
  series.forEach(({ name, points }, index) => {
    const step = ([time, value], at) => {
      const goesOn = Number.isFinite(points[at - 1]?.[1]);
      return Number.isFinite(value) ? `${goesOn ? "L" : "M"}${x(time)},${y(value)}h0` : "";
    };
    const colour = COLOURS[index % COLOURS.length];
    svg.append(shape("path", { d: points.map(step).join(""), stroke: colour }));
    const dot = element("span", "", "● ");
    dot.style.color = colour;
    const last = points.at(-1)?.[1];
    legend.append(element("span", "", dot, showsLast && Number.isFinite(last) ? `${name} ${format(last)}` : name));
  });
  return [svg, legend];
}
