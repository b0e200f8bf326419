// A machine's report: the ranking, the spectra, a map for any band, and levels that change.
"use strict";

const report = content.report;
// Matplotlib's "inferno", at six even steps.
const HEAT = [[0, 0, 4], [66, 10, 104], [147, 38, 103], [221, 81, 58], [252, 165, 10], [252, 255, 164]];
const MAP = { left: 64, top: 10, width: 800, below: 58 };

function heat(share) {
  const at = clamp(report.photo ? share : 1 - share, 0, 0.9999) * (HEAT.length - 1), low = Math.floor(at);
  return HEAT[low].map((value, c) => value + (at - low) * (HEAT[low + 1][c] - value));
}

function drawRanking() {
  const levels = report.ranking.map((each) => each.level), floor = 5 * Math.floor(Math.min(...levels) / 5 - 1);
  report.ranking.forEach(({ label, colour, level, text }) => {
    const row = add($("ranking"), "div", "", { class: "rank" });
    add(row, "b", label);
    const width = `${(100 * (level - floor)) / (Math.max(...levels) - floor)}%`;
    Object.assign(add(add(row, "div"), "div").style, { width, background: colour });
    add(row, "span", text);
  });
}

function drawMap(photo) {
  const { levels, depth, hint } = report.maps[$("band").value], [[left, right], [bottom, top]] = report.area;
  const height = MAP.width * Math.abs((top - bottom) / (right - left));
  $("map").height = MAP.top + height + MAP.below;
  const draw = pen("map"), peak = Math.max(...levels.flat());
  const place = ([x, y]) => [MAP.left + (MAP.width * (x - left)) / (right - left), MAP.top + (height * (y - top)) / (bottom - top)];
  const image = new ImageData(levels[0].length, levels.length), sheet = new OffscreenCanvas(image.width, image.height);
  const cover = Number($("cover").value) / 100;
  levels.flat().forEach((level, index) => {
    const share = 1 - (peak - level) / depth;
    image.data.set([...heat(share), 255 * cover * clamp(4 * share, 0, 1)], 4 * index);
  });
  sheet.getContext("2d").putImageData(image, 0, 0);
  if (photo) draw.context.drawImage(photo, MAP.left, MAP.top, MAP.width, height);
  draw.context.drawImage(sheet, MAP.left, MAP.top, MAP.width, height);
  draw.line([[left, top], [right, top], [right, bottom], [left, bottom], [left, top]].map(place), "#777");
  draw.context.font = "20px system-ui, sans-serif";
  const rising = (ends) => [Math.min(...ends), Math.max(...ends)];
  ticks(...rising([left, right])).forEach((value) => draw.text(short(value), [place([value, 0])[0], MAP.top + height + 16]));
  ticks(...rising([bottom, top])).forEach((value) => draw.text(short(value), [36, place([0, value])[1]]));
  draw.text(`${report.axes[0]} (m) across, ${report.axes[1]} (m) up`, [MAP.left + MAP.width / 2, MAP.top + height + 44]);
  draw.context.font = "26px system-ui, sans-serif";
  report.marks = report.ranking.map(({ label, place: at }) => ({ label, pixel: place(at) }));
  report.marks.forEach(({ label, pixel: [x, y] }) => {
    [["#fff", 6], ["#000", 2]].forEach((look) => [[9, 0], [0, 9]].forEach(([u, v]) => draw.line([[x - u, y - v], [x + u, y + v]], ...look)));
    draw.text(label.split(" ")[0], [x + 22, y - 22]);
  });
  $("heat").style.background = `linear-gradient(to right, ${range(6).map((step) => `rgb(${heat(step / 5).join(",")})`).join(",")})`;
  $("map-text").textContent = `From ${(peak - depth).toFixed(0)} to ${peak.toFixed(0)} ${hint}`;
}

async function setUpReport() {
  $("report").hidden = false;
  $("level-unit").textContent = `A-weighted level at 1 m (${report.unit}), and share of the sources' total.`;
  drawRanking();
  if (report.bands.length > 1) {
    const series = report.ranking.map((each) => ({ ...each, x: report.bands, y: each.spectrum }));
    chart($("thirds"), series, "third octave (Hz)", "level at 1 m, unweighted (dB)", { joined: true, logarithmic: true, height: 210 });
  }
  fillTable($("band-table"), ...report.table);
  $("history-part").hidden = !report.history;
  if (report.history) {
    const series = report.ranking.map((each) => ({ ...each, x: report.history, y: each.history }));
    chart($("history"), series, "time (s)", "level at 1 m (dB(A))", { joined: true });
  }
  report.maps.forEach(({ name }, index) => add($("band"), "option", name, { value: index }));
  const photo = report.photo && Object.assign(new Image(), { src: report.photo });
  if (photo) await photo.decode();
  $("covering").hidden = !photo;
  $("cover").value = photo ? 75 : 100;
  $("band").onchange = $("cover").oninput = () => drawMap(photo);
  drawMap(photo);
}
