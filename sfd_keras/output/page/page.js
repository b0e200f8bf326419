// Draws what content.py describes. Strings from the content are only ever set as text.
"use strict";

const $ = (id) => document.getElementById(id);
const content = JSON.parse($("content").textContent);
const CONFIG = { responsive: true, displaylogo: false, modeBarButtonsToRemove: ["sendChartToCloud"] };
const MARGIN = { l: 60, r: 10, t: 10, b: 45 };
const SIGNED = [[0, "#2166ac"], [0.5, "#f7f7f7"], [1, "#b2182b"]];
const ENLARGEMENTS = [1, 2, 5, 10, 20, 50, 100];
const sources = content.sources ?? [];
const tracks = content.tracks ?? [];
const slices = content.slices;
const bytes = slices && Int8Array.from(atob(slices.values), (c) => c.charCodeAt(0));

const range = (count) => Array.from({ length: count }, (_, index) => index);
const column = (rows, axis) => rows.map((row) => row[axis]);
const xyz = (rows) => ({ x: column(rows, 0), y: column(rows, 1), z: column(rows, 2) });
const dots = (rows, style) => ({ type: "scatter3d", mode: "markers", ...xyz(rows), ...style });
const line = (rows, color, style) =>
  dots(rows, { mode: "lines", line: { color }, hoverinfo: "skip", showlegend: false, ...style });
const axisTitle = (axis) => ({ text: `${"xyz"[axis]} (m)` });

function add(parent, tag, text) {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function surface(grid, style) {
  const [x, y, z] = range(3).map((axis) => grid.map((row) => column(row, axis)));
  return { type: "surface", x, y, z, showscale: false, hoverinfo: "skip", ...style };
}

function ellipsoid({ position, radii, colour }, scale) {
  const point = (around, down) => {
    const unit = [Math.sin(down) * Math.cos(around), Math.sin(down) * Math.sin(around), Math.cos(down)];
    return position.map((centre, axis) => centre + scale * unit.reduce((sum, u, i) => sum + u * radii[axis][i], 0));
  };
  const grid = range(13).map((j) => range(25).map((i) => point((i * Math.PI) / 12, (j * Math.PI) / 12)));
  return surface(grid, { opacity: 0.45, colorscale: [[0, colour], [1, colour]] });
}

function currentSlice() {
  const axis = Number($("axis").value), index = Number($("slice").value);
  const [across, up] = range(3).filter((other) => other !== axis);
  const size = slices.pixels[0].length, turn = (Number($("phase").value) * Math.PI) / 180;
  const first = (axis * slices.levels[0].length + index) * size * size;
  const values = range(size).map((row) => range(size).map((col) => {
    const at = 2 * (first + row * size + col);
    return ((bytes[at] * Math.cos(turn) - bytes[at + 1] * Math.sin(turn)) * slices.limit) / 127;
  }));
  return { axis, across, up, level: slices.levels[axis][index], values };
}

function sliceSurface({ axis, across, up, level, values }) {
  const grid = slices.pixels[up].map((v) => slices.pixels[across].map((u) =>
    Object.assign([], { [axis]: level, [across]: u, [up]: v })));
  const colours = { colorscale: SIGNED, cmin: -slices.limit, cmax: slices.limit };
  return surface(grid, { surfacecolor: values, opacity: 0.6, lighting: { ambient: 1, diffuse: 0 }, ...colours });
}

function sourceTraces(source) {
  const { position, label, colour } = source;
  const marker = dots([position], { mode: "markers+text", text: [label], name: `source ${label}`, marker: { color: colour, size: 6 } });
  const ray = source.ranged ? [] : [line([content.centre, position], colour)];
  return [marker, ellipsoid(source, ENLARGEMENTS[$("enlarge").value]), ...ray];
}

function trackTraces() {
  const now = Number($("time").value);
  const heard = tracks.flatMap((track) => {
    const gaps = track.times.map((time) => Math.abs(time - now));
    const nearest = gaps.indexOf(Math.min(...gaps));
    return gaps[nearest] <= content.reach ? [{ ...track, position: track.positions[nearest] }] : [];
  });
  const colours = tracks.flatMap((track) => track.times.map(() => track.colour));
  return [
    dots(tracks.flatMap((track) => track.positions), { name: "all times", opacity: 0.3, marker: { color: colours, size: 2 } }),
    dots(heard.map((each) => each.position), {
      name: "now", mode: "markers+text", text: heard.map((each) => each.label),
      marker: { color: heard.map((each) => each.colour), size: 8 },
    }),
  ];
}

function drawSpace() {
  $("enlarge-text").value = `${ENLARGEMENTS[$("enlarge").value]} times`;
  const traces = [
    dots(content.microphones, { name: "microphones", marker: { color: "#555", size: 2 } }),
    ...content.region.map((rows, index) => line(rows, "#aaa", { name: "region", legendgroup: "region", showlegend: !index })),
    ...sources.flatMap(sourceTraces),
    ...(tracks.length ? trackTraces() : []),
    ...(slices ? [sliceSurface(currentSlice())] : []),
  ];
  const widths = content.window.map(([low, high]) => high - low), widest = Math.max(...widths);
  const scene = { aspectmode: "manual", aspectratio: {} };
  [..."xyz"].forEach((name, axis) => {
    scene[`${name}axis`] = { title: axisTitle(axis), range: content.window[axis] };
    scene.aspectratio[name] = widths[axis] / widest;
  });
  const layout = { scene, uirevision: 1, margin: { l: 0, r: 0, t: 0, b: 0 }, legend: { orientation: "h" } };
  return Plotly.react("space", traces, layout, CONFIG);
}

function drawField() {
  const { across, up, level, values } = currentSlice();
  $("slice-text").value = `${level.toFixed(3)} m`;
  $("phase-text").value = `${$("phase").value}°`;
  const flat = (rows) => ({ x: column(rows, across), y: column(rows, up) });
  const ends = (axis) => [slices.pixels[axis][0], slices.pixels[axis].at(-1)];
  const unit = content.calibrated ? "Pa" : "uncalibrated";
  return Plotly.react("field", [
    {
      type: "heatmap", x: slices.pixels[across], y: slices.pixels[up], z: values, zsmooth: "fast", name: "p",
      colorscale: SIGNED, zmin: -slices.limit, zmax: slices.limit, colorbar: { title: { text: `p (${unit})`, side: "right" } },
    },
    { ...flat(content.microphones), mode: "markers", name: "microphones", marker: { color: "#555", size: 4 } },
    {
      ...flat(sources.map((source) => source.position)), mode: "markers+text", name: "sources", textposition: "top right",
      text: sources.map((source) => source.label), marker: { color: "black", symbol: "cross", size: 8 },
    },
  ], {
    margin: MARGIN, legend: { orientation: "h", y: 1.08 },
    xaxis: { title: axisTitle(across), range: ends(across), constrain: "domain" },
    yaxis: { title: axisTitle(up), range: ends(up), constrain: "domain", scaleanchor: "x" },
  }, CONFIG);
}

function drawSeries() {
  const now = Number($("time").value), names = Object.keys(tracks[0].series);
  $("time-text").value = `${now.toFixed(2)} s`;
  const layout = {
    margin: MARGIN, uirevision: 1, showlegend: tracks.length <= 16, grid: { rows: names.length, columns: 1 },
    xaxis: { title: { text: "time (s)" }, range: content.span },
    shapes: [{ type: "line", x0: now, x1: now, yref: "paper", y0: 0, y1: 1, line: { width: 1 } }],
  };
  const traces = names.flatMap((name, row) => {
    layout[`yaxis${row ? row + 1 : ""}`] = { title: { text: name } };
    return tracks.map((track) => ({
      x: track.times, y: track.series[name], yaxis: `y${row ? row + 1 : ""}`, mode: "markers", marker: { color: track.colour, size: 5 },
      name: track.label, legendgroup: track.label, showlegend: !row,
    }));
  });
  return Plotly.react("series", traces, layout, CONFIG);
}

function drawSpectra() {
  const isTone = content.frequencies.length === 1;
  const traces = sources.map(({ label, colour, spectrum }) => ({
    x: content.frequencies, y: spectrum, name: `source ${label}`, mode: isTone ? "markers" : "lines", marker: { color: colour, size: 10 },
  }));
  const level = content.calibrated ? "level (dB re 20 µPa)" : "relative level (dB)";
  const layout = { margin: MARGIN, showlegend: true, xaxis: { title: { text: "frequency (Hz)" } }, yaxis: { title: { text: level } } };
  return Plotly.newPlot("spectra", traces, layout, CONFIG);
}

function setUpField() {
  const redraw = () => Promise.all([drawField(), drawSpace()]);
  const toStart = () => { $("slice").value = slices.starts[$("axis").value]; };
  let timer = null;
  const step = () => {
    $("phase").value = (Number($("phase").value) + 15) % 360;
    redraw();
    timer = setTimeout(step, 60);
  };
  $("field-part").hidden = false;
  $("field-title").textContent = `The sources' field at ${Number(slices.hertz.toPrecision(5))} Hz`;
  $("slice").max = slices.levels[0].length - 1;
  toStart();
  $("slice").oninput = $("phase").oninput = redraw;
  $("axis").onchange = () => { toStart(); redraw(); };
  $("play").onclick = () => {
    if (timer === null) step();
    else { clearTimeout(timer); timer = null; }
    $("play").textContent = timer === null ? "Play" : "Pause";
  };
  return drawField();
}

function setUpSources() {
  $("enlarging").hidden = $("spectra-part").hidden = false;
  const largest = Math.max(...sources.flatMap((source) => source.radii.flat().map(Math.abs)));
  const room = 0.05 * Math.max(...content.window.map(([low, high]) => high - low));
  $("enlarge").value = Math.max(ENLARGEMENTS.findLastIndex((scale) => scale * largest <= room), 0);
  $("enlarge").oninput = drawSpace;
  return drawSpectra();
}

function setUpTracks() {
  $("time-part").hidden = false;
  [$("time").min, $("time").max] = content.span;
  $("time").value = tracks[0].times[0];
  $("time").oninput = () => Promise.all([drawSeries(), drawSpace()]);
  return drawSeries();
}

document.title = $("title").textContent = content.title;
$("table").textContent = content.table;
content.warnings.forEach((warning) => add($("warnings"), "li", `Warning: ${warning}`));
(content.players ?? []).forEach(({ name, flac }) => {
  $("players").hidden = false;
  const audio = add(add(add($("players"), "div", ""), "label", name), "audio", "");
  Object.assign(audio, { controls: true, src: `data:audio/flac;base64,${flac}` });
});
Promise.all([slices && setUpField(), sources.length && setUpSources(), tracks.length && setUpTracks()])
  .then(drawSpace)
  .then(() => { document.body.dataset.ready = "true"; });
