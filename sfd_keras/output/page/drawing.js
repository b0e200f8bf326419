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

// Each of the `series` has x, y and a colour. They are `joined` by lines, or drawn as dots.
function chart(parent, series, xLabel, yLabel, { joined, span, logarithmic, height = 162 }) {
  const limits = (key) => {
    const all = series.flatMap((each) => each[key]), low = Math.min(...all), high = Math.max(...all);
    return [low - 0.05 * (high - low || 1), high + 0.05 * (high - low || 1)];
  };
  const xs = series.flatMap((each) => each.x), along = logarithmic ? Math.log : (value) => value;
  const [left, right] = span ?? (logarithmic ? [Math.min(...xs) / 1.1, Math.max(...xs) * 1.1] : limits("x")), [bottom, top] = limits("y");
  const x = (value) => 50 + (340 * (along(value) - along(left))) / (along(right) - along(left));
  const y = (value) => height - 37 - ((height - 57) * (value - bottom)) / (top - bottom);
  const svg = add(parent, "svg", "", { viewBox: `0 0 410 ${height}`, role: "img", "aria-label": `${yLabel} against ${xLabel}`, style: "max-width: 520px" });
  add(svg, "text", yLabel, { x: 220, y: 8 });
  add(svg, "text", xLabel, { x: 220, y: height - 9 });
  (logarithmic ? octaveTicks : ticks)(left, right).forEach((value) => {
    add(svg, "path", "", { d: `M${x(value)} ${height - 37}v4`, stroke: "#777" });
    add(svg, "text", logarithmic && value >= 1000 ? `${exact(value / 1000)}k` : exact(value), { x: x(value), y: height - 25 });
  });
  ticks(bottom, top).forEach((value) => {
    add(svg, "path", "", { d: `M50 ${y(value)}H390`, stroke: "#ddd" });
    add(svg, "text", exact(value), { x: 28, y: y(value) });
  });
  series.forEach((each) => {
    const points = each.x.map((value, index) => `${x(value).toFixed(1)} ${y(each.y[index]).toFixed(1)}`);
    const d = joined ? `M${points.join("L")}` : points.map((point) => `M${point}h0`).join("");
    add(svg, "path", "", { d, fill: "none", stroke: each.colour, "stroke-width": joined ? 1.5 : 4, "stroke-linecap": "round" });
    const at = logarithmic ? each.y.indexOf(Math.max(...each.y)) : each.y.length - 1;
    add(svg, "text", each.label.split(" ")[0], { x: x(each.x[at]) + 9, y: y(each.y[at]) - (logarithmic ? 5 : 0), style: `fill: ${each.colour}; font-weight: 600` });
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
