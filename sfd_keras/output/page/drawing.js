// What all views share. Strings from the content are only ever set as text.
"use strict";

const $ = (id) => document.getElementById(id);
const content = JSON.parse($("content").textContent);
const range = (count) => Array.from({ length: count }, (_, index) => index);
const radians = (degrees) => (degrees * Math.PI) / 180;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value) => String(Number(value.toPrecision(3)));
// A tick's value, with all of its digits but for rounding errors.
const exact = (value) => String(Number(value.toFixed(9)));

function add(parent, tag, text = "", attributes = {}) {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const child = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  child.textContent = text;
  Object.entries(attributes).forEach(([name, value]) => child.setAttribute(name, value));
  return parent.appendChild(child);
}

function ticks(low, high) {
  const rough = (high - low) / 6 || 1, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.ceil(low / step);
  return range(Math.floor(high / step) - first + 1).map((index) => (first + index) * step);
}

// Octaves through 1 kHz, as many as there is room for.
function octaveTicks(low, high) {
  const all = [16, 31.5, 63, 125, 250, 500, 1e3, 2e3, 4e3, 8e3, 16e3, 31500, 63e3].filter((value) => value >= low && value <= high);
  return all.length > 1 ? all : ticks(low, high);
}

const isKnown = (value) => value !== null;
// A chart is so many units wide, with these margins for its words.
const CHART = { width: 410, left: 44, right: 22, top: 26, bottom: 44 };

// The path through `points`, with a gap for each that is null.
const lineThrough = (points) => points.map((point, index) => (point ? `${points[index - 1] ? "L" : "M"}${point}` : "")).join("");
const dotsAt = (points) => points.filter(isKnown).map((point) => `M${point}h0`).join("");

// Each of the `series` has x, y, a label and a colour. A y of null is a gap. They are drawn as dots
// unless they are `joined` by lines, which may be `dotted` too. `span` and `reach` fix x's and y's ends.
function chart(parent, series, xLabel, yLabel, { joined, dotted = !joined, span, reach, logarithmic, height = 175 }) {
  const shown = series.filter((each) => each.y.some(isKnown));
  if (!shown.length) return;
  const limits = (key) => {
    const all = shown.flatMap((each) => each[key]).filter(isKnown), low = Math.min(...all), high = Math.max(...all);
    return logarithmic && key === "x" ? [low / 1.1, high * 1.1] : [low - 0.05 * (high - low || 1), high + 0.05 * (high - low || 1)];
  };
  const along = logarithmic ? Math.log : (value) => value;
  const [left, right] = span ?? limits("x"), [bottom, top] = reach ?? limits("y");
  const end = CHART.width - CHART.right, foot = height - CHART.bottom, middle = (CHART.left + end) / 2;
  const x = (value) => CHART.left + ((end - CHART.left) * (along(value) - along(left))) / (along(right) - along(left));
  const y = (value) => foot - ((foot - CHART.top) * (value - bottom)) / (top - bottom);

  // The axes.
  const svg = add(parent, "svg", "", { viewBox: `0 0 ${CHART.width} ${height}`, role: "img", "aria-label": `${yLabel} against ${xLabel}`, class: "chart" });
  add(svg, "text", yLabel, { x: middle, y: 9 });
  add(svg, "text", xLabel, { x: middle, y: height - 10 });
  (logarithmic ? octaveTicks : ticks)(left, right).forEach((value) => {
    add(svg, "path", "", { d: `M${x(value)} ${foot}v4`, stroke: "#777" });
    add(svg, "text", logarithmic && value >= 1000 ? `${exact(value / 1000)}k` : exact(value), { x: x(value), y: foot + 14 });
  });
  ticks(bottom, top).forEach((value) => {
    add(svg, "path", "", { d: `M${CHART.left} ${y(value)}H${end}`, stroke: "#ddd" });
    add(svg, "text", exact(value), { x: CHART.left / 2, y: y(value) });
  });

  // The series. A spectrum is named at its peak, and any other at its end.
  shown.forEach((each) => {
    const points = each.y.map((value, index) => (isKnown(value) ? `${x(each.x[index]).toFixed(1)} ${y(value).toFixed(1)}` : null));
    const stroke = { fill: "none", stroke: each.colour, "stroke-linecap": "round" };
    if (joined) add(svg, "path", "", { d: lineThrough(points), "stroke-width": 1.5, ...stroke });
    if (dotted) add(svg, "path", "", { d: dotsAt(points), "stroke-width": 4, ...stroke });
    const at = logarithmic ? each.y.indexOf(Math.max(...each.y.filter(isKnown))) : each.y.findLastIndex(isKnown);
    add(svg, "text", each.label.split(" ")[0], { x: x(each.x[at]) + 9, y: y(each.y[at]) - (logarithmic ? 6 : 0), style: `fill: ${each.colour}; font-weight: 600` });
  });
}

function fillTable(table, header, rows) {
  table.replaceChildren();
  const head = add(add(table, "thead"), "tr"), body = add(table, "tbody");
  header.forEach((name) => add(head, "th", name, { scope: "col" }));
  rows.forEach((cells) => {
    const row = add(body, "tr");
    cells.forEach((cell, index) => add(row, index ? "td" : "th", cell, index ? {} : { scope: "row" }));
  });
}

function cueScrolling() {
  document.querySelectorAll(".scroll").forEach((each) => each.classList.toggle("more", each.scrollWidth > each.clientWidth + 1));
}
