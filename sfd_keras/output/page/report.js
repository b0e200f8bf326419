// A machine's report: the ranking, the spectra, a map for any band, and levels that change.
// The comparison of many takes is here too. machines.py makes the content of both.
"use strict";

/** The machine's report, if the page shows one. */
const report = content.report;

/** The map's picture is so many pixels wide. Its words are HTML, and so keep their size. */
const MAP_WIDTH = 1200;
/** The map fades in over this share of its colours. */
const FADING = 0.25;
/** Over a photograph, the map's opacity is at first so many percent. */
const COVER_OVER_PHOTO = 75;
/** A colour is looked up at no more than this share, so that there is always a next one. */
const MAX_HEAT_SHARE = 0.9999;
/** Bars of levels start at a multiple of so many dB. */
const BAR_START_STEP_DB = 5;
/** The report's chart of the spectra has this height, in the units of its SVG. */
const SPECTRA_HEIGHT = 220;
/** In a comparison, each part's chart has this height. */
const COMPARED_SPECTRA_HEIGHT = 190;
/** Those charts reach so many dB over the loudest band. */
const SPECTRUM_HEADROOM_DB = 3;

/** Return the red, green and blue of a colour such as "#fd8d3c", each from 0 to 255. */
function channelsOf(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

/** Return the red, green and blue at a share of the way from faint to loud. */
function heatColour(share) {
  const colours = report.heat.map(channelsOf);
  const position = clamp(share, 0, MAX_HEAT_SHARE) * (colours.length - 1);
  const below = Math.floor(position);
  return blend(colours[below], colours[below + 1], position - below);
}

/**
 * Add a row with a bar to `parent` for each of the `bars`.
 *
 * @param bars Each has a `label`, a `colour`, a `level` in dB and a `text`.
 * @param levels All the levels that the bars' scale must hold. By default they are the bars' own.
 */
function drawBars(parent, bars, levels = bars.map((bar) => bar.level)) {
  // The bars start at a round level under the lowest, so that the shortest has some length.
  const start = BAR_START_STEP_DB * Math.floor(Math.min(...levels) / BAR_START_STEP_DB - 1);
  const fullLength = Math.max(...levels) - start;
  for (const { label, colour, level, text } of bars) {
    const row = add(parent, "div", "", { class: "rank" });
    add(row, "b", label);
    const frame = add(row, "div");
    const bar = add(frame, "div");
    bar.style.width = `${(100 * (level - start)) / fullLength}%`;
    bar.style.background = colour;
    add(row, "span", text);
  }
}

/** Add a chart of spectra in third octaves. `options` are further ones for `chart`. */
function chartThirdOctaves(parent, spectra, options) {
  const look = { joined: true, dotted: true, logarithmic: true, ...options };
  chart(parent, spectra, "third octave (Hz)", "level at 1 m, unweighted (dB)", look);
}

/** Add words over the map or beside it. The `kind` is a class in page.html that aligns them. */
function addMapLabel(text, kind, position) {
  const label = add($("map-frame"), "span", text, { class: kind });
  Object.assign(label.style, position);
}

/** Set up what is the same for every band: the map's size, its numbers, its crosses and its key. */
function setUpMapFrame() {
  const [[left, right], [bottom, top]] = report.area;
  const fromLeft = (x) => `${(100 * (x - left)) / (right - left)}%`;
  const fromTop = (y) => `${(100 * (y - top)) / (bottom - top)}%`;

  // An axis runs backwards if a photograph's edges do.
  const ticksBetween = (...ends) => ticks(Math.min(...ends), Math.max(...ends));
  for (const x of ticksBetween(left, right)) {
    addMapLabel(exactText(x), "across", { left: fromLeft(x) });
  }
  for (const y of ticksBetween(bottom, top)) {
    addMapLabel(exactText(y), "up", { top: fromTop(y) });
  }

  // A part outside the map has no place.
  for (const { label, place } of report.ranking) {
    if (!place) continue;
    const [x, y] = place;
    const position = { left: fromLeft(x), top: fromTop(y) };
    addMapLabel("+", "cross", position);
    addMapLabel(label, "number", position);
  }

  $("map").width = MAP_WIDTH;
  $("map").height = MAP_WIDTH * Math.abs((top - bottom) / (right - left));
  $("heat").style.background = `linear-gradient(to right, ${report.heat.join(",")})`;
}

/** Draw the map of the band that is chosen, over the photograph if there is one. */
function drawMap(photo) {
  const { levels, span, unit, hint } = report.maps[$("band").value];
  const [lowest, highest] = span;
  const cover = Number($("cover").value) / 100;

  // The faintest levels are transparent, so that a photograph shows through them.
  const picture = pictureOf(levels, (level) => {
    const share = (level - lowest) / (highest - lowest);
    return [...heatColour(share), 255 * cover * clamp(share / FADING, 0, 1)];
  });
  const canvas = $("map");
  const { context } = new Pen(canvas);
  if (photo) context.drawImage(photo, 0, 0, canvas.width, canvas.height);
  context.drawImage(picture, 0, 0, canvas.width, canvas.height);

  const [across, up] = report.axes;
  $("heat-lowest").textContent = lowest;
  $("heat-highest").textContent = `${highest} ${unit}`;
  $("map-text").textContent = `${across} runs across and ${up} up, in m. ${hint} ${report.plane}`;
}

/** Return the report's photograph when it is ready to be drawn, or null if there is none. */
async function loadPhoto() {
  if (!report.photo) return null;
  const photo = new Image();
  photo.src = report.photo;
  await photo.decode();
  return photo;
}

/** Draw the map, and let its controls choose the band and how far it covers a photograph. */
async function setUpMap() {
  report.maps.forEach(({ name }, index) => add($("band"), "option", name, { value: index }));
  const photo = await loadPhoto();
  $("covering").hidden = !photo;
  $("cover").value = photo ? COVER_OVER_PHOTO : 100;
  $("cover").oninput = () => drawMap(photo);
  $("band").onchange = () => drawMap(photo);
  setUpMapFrame();
  drawMap(photo);
}

/** Show a machine's report. */
async function setUpReport() {
  $("report").hidden = false;
  addItems($("origins"), report.origins);

  // The ranking leads.
  drawBars($("ranking"), report.ranking);
  $("total").textContent = report.total;
  $("assumed").textContent = report.assumed;

  // The third octaves are both a chart and a table.
  const spectra = report.ranking.map((part) => ({ ...part, x: report.bands, y: part.spectrum }));
  chartThirdOctaves($("thirds"), spectra, { height: SPECTRA_HEIGHT });
  const [header, rows] = report.table;
  fillTable($("band-table"), header, rows);
  $("unshared").textContent = report.unshared;

  // The report has levels against time only if some level changes.
  $("history-part").hidden = !report.history;
  if (report.history) {
    const levels = report.ranking.map((part) => ({ ...part, x: report.history, y: part.history }));
    chart($("history"), levels, "time (s)", "level at 1 m (dB(A))", { joined: true, dotted: true });
  }

  await setUpMap();
}

/** Show many takes: a section for each part, with a bar and a spectrum for each take. */
function setUpComparison({ origins, takes, bands, faintest, parts, unlisted }) {
  // The table moves up, so that it leads.
  $("comparison").hidden = false;
  $("comparison").before($("scroll"));
  addItems($("origins"), origins);
  takes.forEach(({ name, colour }, index) => {
    const key = add($("takes"), "span", `${index + 1}: ${name}`);
    key.style.borderColor = colour;
  });
  $("unlisted").textContent = unlisted;

  // All the parts have the same scales, so that they can be compared.
  const allReadings = parts.flatMap((part) => part.readings);
  const levels = allReadings.map((reading) => reading.level);
  const bandLevels = allReadings.flatMap((reading) => reading.spectrum.filter(isKnown));
  const loudest = Math.max(faintest + 1, ...bandLevels);
  const yLimits = [faintest, loudest + SPECTRUM_HEADROOM_DB];

  for (const { label, change, readings } of parts) {
    // Each reading serves both as a bar and as a chart's series.
    const shown = readings.map((reading) => ({
      ...reading,
      label: String(reading.take + 1),
      colour: takes[reading.take].colour,
      x: bands,
      y: reading.spectrum,
    }));
    const section = add($("parts"), "section");
    add(section, "h2", change ? `${label}: ${change}` : label);
    drawBars(section, shown, levels);
    chartThirdOctaves(section, shown, { yLimits, height: COMPARED_SPECTRA_HEIGHT });
  }
}
