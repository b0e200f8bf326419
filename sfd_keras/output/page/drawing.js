// This script has what all the views share: the content, charts, tables and drawing on a canvas.
// Strings from the content are only ever set as text, and never as HTML.
// The sizes and margins below are chosen for display.
"use strict";

/** Return the page's element with that id. */
const $ = (id) => document.getElementById(id);

/** The data that the page shows, from content.py, machines.py or (on the live page) server.py. */
const content = JSON.parse($("content").textContent);

/** Each coordinate's name, by its index. */
const AXIS_NAMES = "xyz";

/** Return the integers from 0 to `count` - 1. */
const range = (count) => Array.from({ length: count }, (_, index) => index);

/** Convert an angle from degrees to radians. */
const radians = (degrees) => (degrees * Math.PI) / 180;

/** Return the value, limited to the interval from `low` to `high`. */
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** Return whether a value is given. The content has null in place of a value that is not shown. */
const isKnown = (value) => value !== null;

/** Return a number as text, with at most three significant digits. */
const shortText = (value) => String(Number(value.toPrecision(3)));

/** Return a tick's value as text, rounded to nine decimals to hide floating-point errors. */
const exactText = (value) => String(Number(value.toFixed(9)));

/** Return the number that starts a label such as "3 (reflection of 1)". */
const numberIn = (label) => label.split(" ")[0];

/** Set an element's attributes from an object. */
function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
}

/** Add a new HTML or SVG element at the end of `parent`, and return it. */
function add(parent, tag, text = "", attributes = {}) {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const child = isSvg
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  child.textContent = text;
  setAttributes(child, attributes);
  return parent.appendChild(child);
}

/** Add an item to a list for each of the lines. */
function addItems(list, lines) {
  for (const line of lines) add(list, "li", line);
}

/** Replace a table's contents. Each row's first cell is that row's heading. */
function fillTable(table, header, rows) {
  table.replaceChildren();
  const headRow = add(add(table, "thead"), "tr");
  for (const name of header) add(headRow, "th", name, { scope: "col" });

  const body = add(table, "tbody");
  for (const cells of rows) {
    const row = add(body, "tr");
    cells.forEach((cell, index) => {
      if (index === 0) add(row, "th", cell, { scope: "row" });
      else add(row, "td", cell);
    });
  }
}

/** Show a hint to scroll sideways over each table that is wider than the page. */
function cueScrolling() {
  for (const frame of document.querySelectorAll(".scroll")) {
    const isCutOff = frame.scrollWidth > frame.clientWidth + 1;
    frame.classList.toggle("more", isCutOff);
  }
}

// Axes and charts.

/** The limit on the number of steps between the ticks of one axis. */
const MAX_TICK_STEPS = 6;
/** The factors that, times a power of ten, give the allowed steps between ticks. */
const TICK_FACTORS = [1, 2, 5, 10];
/** The nominal centre frequencies of the standard octave bands, in Hz. */
const OCTAVES_HZ = [16, 31.5, 63, 125, 250, 500, 1e3, 2e3, 4e3, 8e3, 16e3, 31500, 63e3];
/** A chart's width, and the margins for its labels, in the units of its SVG. */
const CHART = { width: 410, left: 44, right: 22, top: 26, bottom: 44 };
/** A chart's default height, in the units of its SVG. */
const CHART_HEIGHT = 175;
/** The padding at each end of a linear axis, as a fraction of the data's span. */
const LINEAR_PADDING = 0.05;
/** The padding at each end of a logarithmic axis, as a factor. */
const LOGARITHMIC_PADDING = 1.1;
/** The offsets of a series' label, in SVG units: to the right of a point, and above a peak. */
const NUMBER_OFFSET = { right: 9, overPeak: 6 };

/** Return round values at even steps between `low` and `high`. */
function ticks(low, high) {
  const shortestStep = (high - low) / MAX_TICK_STEPS || 1;
  const powerOfTen = 10 ** Math.floor(Math.log10(shortestStep));
  const step = powerOfTen * TICK_FACTORS.find((factor) => factor * powerOfTen >= shortestStep);
  const first = Math.ceil(low / step);
  const last = Math.floor(high / step);
  return range(last - first + 1).map((index) => (first + index) * step);
}

/** Return the octave centres from `low` to `high` Hz, or even steps if fewer than two lie there. */
function octaveTicks(low, high) {
  const octaves = OCTAVES_HZ.filter((hertz) => hertz >= low && hertz <= high);
  return octaves.length > 1 ? octaves : ticks(low, high);
}

/** Return a frequency in Hz as a text such as "500" or "2k". */
const hertzText = (hertz) => (hertz >= 1000 ? `${exactText(hertz / 1000)}k` : exactText(hertz));

/** Return the limits of an axis that covers all the values other than null, with some padding. */
function paddedLimits(values, isLogarithmic) {
  const known = values.filter(isKnown);
  const low = Math.min(...known);
  const high = Math.max(...known);
  if (isLogarithmic) return [low / LOGARITHMIC_PADDING, high * LOGARITHMIC_PADDING];
  const padding = LINEAR_PADDING * (high - low || 1);
  return [low - padding, high + padding];
}

/** Return the SVG path through points such as "12 34" (x and y), with a gap at each null. */
function lineThrough(points) {
  const commands = points.map((point, index) => {
    if (!point) return "";
    const continuesLine = Boolean(points[index - 1]);
    return continuesLine ? `L${point}` : `M${point}`;
  });
  return commands.join("");
}

/** Return the SVG path of a dot at each known point. A dot is a line of no length. */
function dotsAt(points) {
  const commands = points.filter(isKnown).map((point) => `M${point}h0`);
  return commands.join("");
}

/**
 * Return a chart's scales: the axes' limits in the data's units, and the functions `x` and `y` that
 * map data to SVG coordinates. `rightEdge` and `bottomEdge` bound the plot area in SVG coordinates.
 * Only the horizontal axis can be logarithmic.
 */
function chartScales([left, right], [bottom, top], height, isLogarithmic) {
  const warp = isLogarithmic ? Math.log : (value) => value;
  const rightEdge = CHART.width - CHART.right;
  const bottomEdge = height - CHART.bottom;
  const innerWidth = rightEdge - CHART.left;
  const innerHeight = bottomEdge - CHART.top;
  const xSpan = warp(right) - warp(left);
  const x = (value) => CHART.left + (innerWidth * (warp(value) - warp(left))) / xSpan;
  const y = (value) => bottomEdge - (innerHeight * (value - bottom)) / (top - bottom);
  return { left, right, bottom, top, x, y, rightEdge, bottomEdge, isLogarithmic };
}

/** Draw a chart's ticks along its bottom, and its horizontal grid lines, each with its value. */
function drawChartTicks(svg, scales) {
  const { left, right, bottom, top, x, y, rightEdge, bottomEdge, isLogarithmic } = scales;
  const xTicks = isLogarithmic ? octaveTicks(left, right) : ticks(left, right);
  for (const value of xTicks) {
    const text = isLogarithmic ? hertzText(value) : exactText(value);
    add(svg, "path", "", { d: `M${x(value)} ${bottomEdge}v4`, stroke: "#777" });
    add(svg, "text", text, { x: x(value), y: bottomEdge + 14 });
  }
  for (const value of ticks(bottom, top)) {
    add(svg, "path", "", { d: `M${CHART.left} ${y(value)}H${rightEdge}`, stroke: "#ddd" });
    add(svg, "text", exactText(value), { x: CHART.left / 2, y: y(value) });
  }
}

/** Draw one series as a line, as dots or as both, and label it with its label's leading number. */
function drawSeries(svg, series, { x, y, isLogarithmic }, { joined, dotted }) {
  const points = series.y.map((value, index) => {
    if (!isKnown(value)) return null;
    return `${x(series.x[index]).toFixed(1)} ${y(value).toFixed(1)}`;
  });
  const stroke = { fill: "none", stroke: series.colour, "stroke-linecap": "round" };
  if (joined) add(svg, "path", "", { d: lineThrough(points), "stroke-width": 1.5, ...stroke });
  if (dotted) add(svg, "path", "", { d: dotsAt(points), "stroke-width": 4, ...stroke });

  // A spectrum (on a logarithmic axis) is labelled above its peak, and any other series at its end.
  const named = isLogarithmic
    ? series.y.indexOf(Math.max(...series.y.filter(isKnown)))
    : series.y.findLastIndex(isKnown);
  const lift = isLogarithmic ? NUMBER_OFFSET.overPeak : 0;
  add(svg, "text", numberIn(series.label), {
    x: x(series.x[named]) + NUMBER_OFFSET.right,
    y: y(series.y[named]) - lift,
    style: `fill: ${series.colour}; font-weight: 600`,
  });
}

/**
 * Add a chart to `parent`, unless no series has any value.
 *
 * @param allSeries Each has the lists `x` and `y`, a `label` and a `colour`. A y of null is a gap.
 * @param options.joined Whether lines join the points.
 * @param options.dotted Whether the points get dots. By default they do unless they are joined.
 * @param options.logarithmic Whether x is a frequency in Hz, on a logarithmic axis.
 * @param options.xLimits The horizontal axis's limits. By default the axis fits the data.
 * @param options.yLimits The vertical axis's limits. By default the axis fits the data.
 * @param options.height The chart's height, in the units of its SVG.
 */
function chart(parent, allSeries, xLabel, yLabel, options) {
  const { joined, dotted = !joined, logarithmic, height = CHART_HEIGHT } = options;
  const shown = allSeries.filter((series) => series.y.some(isKnown));
  if (!shown.length) return;

  const xValues = shown.flatMap((series) => series.x);
  const yValues = shown.flatMap((series) => series.y);
  const xLimits = options.xLimits ?? paddedLimits(xValues, logarithmic);
  const yLimits = options.yLimits ?? paddedLimits(yValues, false);
  const scales = chartScales(xLimits, yLimits, height, logarithmic);

  // The vertical axis's label goes above the chart, and the horizontal axis's label below.
  const svg = add(parent, "svg", "", {
    viewBox: `0 0 ${CHART.width} ${height}`,
    role: "img",
    "aria-label": `${yLabel} against ${xLabel}`,
    class: "chart",
  });
  const middle = (CHART.left + scales.rightEdge) / 2;
  add(svg, "text", yLabel, { x: middle, y: 9 });
  add(svg, "text", xLabel, { x: middle, y: height - 10 });
  drawChartTicks(svg, scales);
  for (const series of shown) drawSeries(svg, series, scales, { joined, dotted });
}

// Drawing on a canvas. A point on a canvas is [x, y] in pixels, with y running downwards.

/** The side of the square canvases, in pixels. It must match their size in page.html. */
const CANVAS_SIZE = 880;
/** The corners of a square about the origin, in the order in which its outline is drawn. */
const SQUARE_OUTLINE = [
  [-1, -1],
  [1, -1],
  [1, 1],
  [-1, 1],
  [-1, -1],
];

/** A pen draws lines, markers and text on one canvas. Constructing a pen clears the canvas. */
class Pen {
  constructor(canvas) {
    this.context = canvas.getContext("2d");
    this.context.reset();
    this.context.font = "32px system-ui, sans-serif";
    this.context.textAlign = "center";
    this.context.textBaseline = "middle";
  }

  /** Draw a line through the points. */
  line(points, colour, width = 2) {
    this.context.strokeStyle = colour;
    this.context.lineWidth = width;
    this.context.beginPath();
    for (const point of points) this.context.lineTo(...point);
    this.context.stroke();
  }

  /** Draw a filled circle. */
  dot(point, colour, radius) {
    this.context.fillStyle = colour;
    this.context.beginPath();
    this.context.arc(...point, radius, 0, 2 * Math.PI);
    this.context.fill();
  }

  /** Draw a microphone, as a small grey dot. */
  microphone(point) {
    this.dot(point, "#555", 4);
  }

  /** Draw a source as a dot, or a reflection as a hollow square. */
  source([x, y], colour, radius, isReflection) {
    if (isReflection) {
      const corners = SQUARE_OUTLINE.map(([dx, dy]) => [x + dx * radius, y + dy * radius]);
      this.line(corners, colour, 3);
    } else {
      this.dot([x, y], colour, radius);
    }
  }

  /** Write text centred on a point, with a white outline that keeps it legible on any picture. */
  text(words, [x, y]) {
    this.context.fillStyle = "#222";
    this.context.strokeStyle = "#fff";
    this.context.lineWidth = 5;
    this.context.strokeText(words, x, y);
    this.context.fillText(words, x, y);
  }
}

/**
 * Return an off-screen canvas with a pixel for each value in `rows`, the first row at the top.
 * `colourOf` maps a value to its red, green, blue and opacity, each from 0 to 255.
 */
function pictureOf(rows, colourOf) {
  const pixels = new ImageData(rows[0].length, rows.length);
  rows.flat().forEach((value, index) => pixels.data.set(colourOf(value), 4 * index));
  const picture = new OffscreenCanvas(pixels.width, pixels.height);
  picture.getContext("2d").putImageData(pixels, 0, 0);
  return picture;
}

/** Interpolate linearly between two [red, green, blue] colours. `share` runs from 0 to 1. */
function blend(from, to, share) {
  return from.map((value, channel) => value + share * (to[channel] - value));
}
