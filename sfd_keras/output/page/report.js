// This script draws a machine's noise report: the ranking of its parts, their spectra, a map for
// each third-octave band, and the levels against time. It also draws the comparison of many takes.
// machines.py makes the content of both.
//
// A part is one of the machine's sources, and a take is one recording. A reading is one part's
// level and spectrum in one take. The constants below are chosen for display.
"use strict";

/** The machine's report, if the page shows one. */
const report = content.report;

/** The width of the map's canvas, in pixels. The labels are HTML, and do not scale with it. */
const MAP_WIDTH = 1200;
/** The fraction of the colour scale, at its low end, over which the opacity rises from zero. */
const FADING = 0.25;
/** The map's initial opacity over a photograph, in percent. */
const COVER_OVER_PHOTO = 75;
/** The upper limit on a position in the colour scale, which leaves a next colour to blend with. */
const MAX_HEAT_SHARE = 0.9999;
/** The step, in dB, to which the level at the bars' left end is rounded down. */
const BAR_START_STEP_DB = 5;
/** The height of the report's chart of the spectra, in the units of its SVG. */
const SPECTRA_HEIGHT = 220;
/** The height of each part's chart in a comparison, in the units of its SVG. */
const COMPARED_SPECTRA_HEIGHT = 190;
/** The headroom above the loudest band in a comparison's charts, in dB. */
const SPECTRUM_HEADROOM_DB = 3;

/** Return the red, green and blue of a colour such as "#fd8d3c", each from 0 to 255. */
function channelsOf(hex) {
  return [1, 3, 5].map((start) => parseInt(hex.slice(start, start + 2), 16));
}

/** Return the map's red, green and blue at `share`, from 0 (lowest level) to 1 (highest level). */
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
 * @param levels All the levels that the bars' scale must cover. By default they are the bars' own.
 */
function drawBars(parent, bars, levels = bars.map((bar) => bar.level)) {
  // The scale starts at least one step below the lowest level, so that every bar has some length.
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

/** Add a chart of third-octave spectra. `options` are passed on to `chart`. */
function chartThirdOctaves(parent, spectra, options) {
  const look = { joined: true, dotted: true, logarithmic: true, ...options };
  chart(parent, spectra, "third octave (Hz)", "level at 1 m, unweighted (dB)", look);
}

/** Add a label on or beside the map. `kind` is the CSS class in page.html that aligns the label. */
function addMapLabel(text, kind, position) {
  const label = add($("map-frame"), "span", text, { class: kind });
  Object.assign(label.style, position);
}

/** Set up what all the bands' maps share: size, tick labels, the parts' crosses and colour bar. */
function setUpMapFrame() {
  const [[left, right], [bottom, top]] = report.area;
  const fromLeft = (x) => `${(100 * (x - left)) / (right - left)}%`;
  const fromTop = (y) => `${(100 * (y - top)) / (bottom - top)}%`;

  // An axis's limits may be in descending order, if a photograph's edges were given in that order.
  const ticksBetween = (...ends) => ticks(Math.min(...ends), Math.max(...ends));
  for (const x of ticksBetween(left, right)) {
    addMapLabel(exactText(x), "across", { left: fromLeft(x) });
  }
  for (const y of ticksBetween(bottom, top)) {
    addMapLabel(exactText(y), "up", { top: fromTop(y) });
  }

  // A part's `place` is its two coordinates in the map's plane, in m, or null outside the map.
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

/** Draw the map, and let its controls choose the band and the map's opacity over a photograph. */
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

  // The ranking comes first.
  drawBars($("ranking"), report.ranking);
  $("total").textContent = report.total;
  $("assumed").textContent = report.assumed;

  // The third-octave levels are shown both as a chart and as a table.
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
  // The page's table is moved up, so that it comes before the parts' sections.
  $("comparison").hidden = false;
  $("comparison").before($("scroll"));
  addItems($("origins"), origins);
  takes.forEach(({ name, colour }, index) => {
    const key = add($("takes"), "span", `${index + 1}: ${name}`);
    key.style.borderColor = colour;
  });
  $("unlisted").textContent = unlisted;

  // All the parts have the same scales, so that they can be compared. `faintest` is the lowest
  // level that a spectrum shows, in dB.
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
