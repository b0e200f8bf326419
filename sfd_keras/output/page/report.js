// A machine's report: the ranking, the spectra, a map for any band, and levels that change.
"use strict";

const report = content.report;
// The map's picture is so many pixels wide. Its words are the page's own, and so keep their size.
const MAP_WIDTH = 1200;
// The map fades in over this share of its colours.
const FADING = 0.25;

// The red, green and blue at a share of the way from faint to loud.
function heat(share) {
  const steps = report.heat.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
  const at = clamp(share, 0, 0.9999) * (steps.length - 1), low = Math.floor(at);
  return steps[low].map((value, c) => value + (at - low) * (steps[low + 1][c] - value));
}

// A row for each of the `bars`, which have a label, a colour, a level in dB and a text.
function drawBars(parent, bars, levels = bars.map((each) => each.level)) {
  const start = 5 * Math.floor(Math.min(...levels) / 5 - 1);
  bars.forEach(({ label, colour, level, text }) => {
    const row = add(parent, "div", "", { class: "rank" });
    add(row, "b", label);
    const width = `${(100 * (level - start)) / (Math.max(...levels) - start)}%`;
    Object.assign(add(add(row, "div"), "div").style, { width, background: colour });
    add(row, "span", text);
  });
}

// The axes' numbers, and a cross for each source. They are the same for every band.
function labelMap() {
  const [[left, right], [bottom, top]] = report.area;
  const across = (x) => `${(100 * (x - left)) / (right - left)}%`;
  const down = (y) => `${(100 * (y - top)) / (bottom - top)}%`;
  const label = (text, kind, style) => Object.assign(add($("map-frame"), "span", text, { class: kind }).style, style);
  const ticksBetween = (...ends) => ticks(Math.min(...ends), Math.max(...ends));
  ticksBetween(left, right).forEach((x) => label(exact(x), "across", { left: across(x) }));
  ticksBetween(bottom, top).forEach((y) => label(exact(y), "up", { top: down(y) }));
  report.ranking.filter((each) => each.place).forEach(({ label: number, place: [x, y] }) => {
    label("+", "cross", { left: across(x), top: down(y) });
    label(number, "number", { left: across(x), top: down(y) });
  });
  $("map").width = MAP_WIDTH;
  $("map").height = MAP_WIDTH * Math.abs((top - bottom) / (right - left));
  $("heat").style.background = `linear-gradient(to right, ${report.heat.join(",")})`;
}

function drawMap(photo) {
  const { levels, span: [lowest, highest], unit, hint } = report.maps[$("band").value];
  const image = new ImageData(levels[0].length, levels.length), sheet = new OffscreenCanvas(image.width, image.height);
  const cover = Number($("cover").value) / 100;
  levels.flat().forEach((level, index) => {
    const share = (level - lowest) / (highest - lowest);
    image.data.set([...heat(share), 255 * cover * clamp(share / FADING, 0, 1)], 4 * index);
  });
  sheet.getContext("2d").putImageData(image, 0, 0);
  const { context } = pen("map");
  [photo, sheet].forEach((layer) => layer && context.drawImage(layer, 0, 0, $("map").width, $("map").height));
  $("heat-lowest").textContent = lowest;
  $("heat-highest").textContent = `${highest} ${unit}`;
  $("map-text").textContent = `${report.axes[0]} runs across and ${report.axes[1]} up, in m. ${hint} ${report.plane}`;
}

async function setUpReport() {
  $("report").hidden = false;
  report.origins.forEach((line) => add($("origins"), "li", line));
  drawBars($("ranking"), report.ranking);
  $("total").textContent = report.total;
  $("assumed").textContent = report.assumed;
  const spectra = report.ranking.map((each) => ({ ...each, x: report.bands, y: each.spectrum }));
  chart($("thirds"), spectra, "third octave (Hz)", "level at 1 m, unweighted (dB)", { joined: true, dotted: true, logarithmic: true, height: 220 });
  fillTable($("band-table"), ...report.table);
  $("unshared").textContent = report.unshared;
  $("history-part").hidden = !report.history;
  if (report.history) {
    const series = report.ranking.map((each) => ({ ...each, x: report.history, y: each.history }));
    chart($("history"), series, "time (s)", "level at 1 m (dB(A))", { joined: true, dotted: true });
  }

  report.maps.forEach(({ name }, index) => add($("band"), "option", name, { value: index }));
  const photo = report.photo && Object.assign(new Image(), { src: report.photo });
  if (photo) await photo.decode();
  $("covering").hidden = !photo;
  $("cover").value = photo ? 75 : 100;
  $("band").onchange = $("cover").oninput = () => drawMap(photo);
  labelMap();
  drawMap(photo);
}

// Many takes: a section for each part, with a bar and a spectrum for each take.
function setUpComparison({ origins, takes, bands, faintest, parts, unlisted }) {
  $("comparison").hidden = false;
  $("comparison").before($("scroll"));
  origins.forEach((line) => add($("origins"), "li", line));
  takes.forEach(({ name, colour }, index) => { add($("takes"), "span", `${index + 1}: ${name}`).style.borderColor = colour; });
  $("unlisted").textContent = unlisted;
  const levels = parts.flatMap((part) => part.readings.map((each) => each.level));
  const loudest = Math.max(faintest + 1, ...parts.flatMap((part) => part.readings.flatMap((each) => each.spectrum.filter(isKnown))));
  parts.forEach(({ label, change, readings }) => {
    const section = add($("parts"), "section");
    const shown = readings.map((each) => ({ ...each, label: String(each.take + 1), colour: takes[each.take].colour, x: bands, y: each.spectrum }));
    add(section, "h2", change ? `${label}: ${change}` : label);
    drawBars(section, shown, levels);
    chart(section, shown, "third octave (Hz)", "level at 1 m, unweighted (dB)", { joined: true, dotted: true, logarithmic: true, reach: [faintest, loudest + 3], height: 190 });
  });
}
