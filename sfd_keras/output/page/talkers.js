// The polar view and the timeline, for a result, for tracks and for the live page alike.
"use strict";

const RIM = 160;

function onPolar(azimuth, elevation) {
  const reach = RIM * (1 - Math.min(Math.abs(elevation), 90) / 90);
  return [reach * Math.cos(radians(azimuth)), -reach * Math.sin(radians(azimuth))];
}

// Each of the `marks` has a label, a colour, an azimuth and an elevation, and perhaps a `spread` of
// those two, a `trail` of earlier ones, and `faint`.
function drawPolar(marks) {
  const svg = $("polar"), path = (points) => `M${points.map((point) => onPolar(...point).join(" ")).join("L")}`;
  svg.replaceChildren();
  [0, 30, 60].forEach((up) => add(svg, "circle", "", { r: RIM * (1 - up / 90), fill: up ? "none" : "#fafafa", stroke: "#ccc" }));
  range(8).forEach((index) => {
    const [x, y] = onPolar(45 * index, 0);
    add(svg, "path", "", { d: `M0 0L${x} ${y}`, stroke: "#e2e2e2" });
    add(svg, "text", `${45 * index}°`, { x: 1.16 * x, y: 1.16 * y });
  });
  [30, 60].forEach((up) => add(svg, "text", `${up}° up`, { x: onPolar(112, up)[0], y: onPolar(112, up)[1], style: "fill: #777" }));
  marks.forEach(({ azimuth, elevation, spread, trail, colour }) => {
    const line = { fill: "none", stroke: colour, "stroke-width": 3, "stroke-linecap": "round", opacity: 0.6 };
    if (trail) add(svg, "path", "", { d: trail.map((point) => `${path([point])}h0`).join(""), ...line });
    if (!spread) return;
    const around = range(25).map((step) => [azimuth + (Math.min(spread[0], 180) * (step - 12)) / 12, elevation]);
    const along = [-1, 1].map((sign) => [azimuth, clamp(Math.abs(elevation) + sign * spread[1], 0, 90)]);
    add(svg, "path", "", { d: path(around) + path(along), ...line });
  });
  marks.forEach(({ azimuth, elevation, label, colour, faint, echo }) => {
    const [x, y] = onPolar(azimuth, elevation), isBelow = elevation < -0.5;
    const group = add(svg, "g", "", { opacity: faint ? 0.35 : 1, "data-source": label });
    add(group, "rect", "", { x: x - 10, y: y - 10, width: 20, height: 20, rx: echo ? 0 : 10, fill: isBelow ? "#fff" : colour, stroke: colour, "stroke-width": 2 });
    add(group, "text", label.split(" ")[0], { x, y, class: isBelow ? "" : "mark" });
  });
}

const pauseAll = (except) => document.querySelectorAll("audio").forEach((each) => each === except || each.pause());

function attachPlayer(lane, bar, name, player, [first, last]) {
  const audio = add(lane, "audio", "", { src: `data:audio/ogg;base64,${player.ogg}`, hidden: "" });
  const button = lane.firstChild, cursor = add(bar, "div", "", { class: "cursor", style: "left: 0" });
  const tell = (words) => Object.assign($("player-text"), { hidden: false, textContent: words });
  const seek = (seconds) => { audio.currentTime = clamp(seconds, 0, player.seconds); };
  const play = () => {
    pauseAll(audio);
    // A pause may overtake it, which is no failure.
    audio.play().catch((error) => error.name === "AbortError" || tell(`This browser cannot play source ${name}; open its WAV file.`));
  };
  const toggle = () => (audio.paused ? play() : audio.pause());
  audio.onplay = audio.onpause = audio.ontimeupdate = () => {
    button.textContent = `${audio.paused ? "▶" : "‖"} ${name}`;
    button.setAttribute("aria-label", `${audio.paused ? "Play" : "Pause"} source ${name}`);
    cursor.style.left = `${(100 * audio.currentTime) / (last - first)}%`;
    if (!audio.paused) tell(`Playing source ${name} at ${(first + audio.currentTime).toFixed(1)} s`);
    else if ($("player-text").textContent.startsWith(`Playing source ${name} `)) tell(`Source ${name} stopped at ${(first + audio.currentTime).toFixed(1)} s`);
    bar.setAttribute("aria-valuenow", audio.currentTime.toFixed(1));
  };
  audio.onpause();
  const slider = { role: "slider", tabindex: 0, "aria-label": `Seconds into source ${name}`, "aria-valuemin": 0, "aria-valuemax": player.seconds };
  Object.entries(slider).forEach(([key, value]) => bar.setAttribute(key, value));
  button.onclick = toggle;
  bar.onclick = (event) => {
    const seconds = (event.offsetX / bar.clientWidth) * (last - first);
    if (seconds >= player.seconds) {
      tell(`The page holds the sound up to ${Math.round(first + player.seconds)} s only; the WAV file has the rest.`);
      return pauseAll();
    }
    seek(seconds);
    return play();
  };
  bar.onkeydown = (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (step) seek(audio.currentTime + (step * (last - first)) / 40);
    else if (event.key === "Enter" || event.key === " ") toggle();
    else return;
    event.preventDefault();
  };
}

// A lane for each of the `sources`, which have a label, a colour and `turns` within the `span`.
function drawTimeline(sources, span, players = []) {
  const [first, last] = span, percent = (seconds) => `${(100 * seconds) / (last - first)}%`;
  $("time-part").hidden = false;
  $("lanes").replaceChildren();
  sources.forEach(({ label, colour, turns }, index) => {
    const lane = add($("lanes"), "div", "", { class: "lane" }), name = label.split(" ")[0];
    add(lane, players[index] ? "button" : "b", name, { style: "text-align: center" });
    const bar = add(lane, "div", "", { class: "bar" });
    (turns ?? [span]).forEach(([start, end]) => {
      Object.assign(add(bar, "div").style, { left: percent(start - first), width: percent(end - start), background: colour });
    });
    if (players[index]) attachPlayer(lane, bar, name, players[index], span);
  });
  $("ticks").replaceChildren();
  ticks(first, last).forEach((time) => { add($("ticks"), "span", `${exact(time)} s`).style.left = percent(time - first); });
}

// Everyone who was heard, by their id. The steps that the page is sent go back only a minute.
const talkers = new Map();
const STALL_MS = 2500, MISSED_POLLS = 3;
const stream = { steps: [], changed: performance.now(), missed: 0 };

// `trouble` says why the steps are not up to date, if they are not.
function drawLive(steps, trouble) {
  const now = steps.at(-1)?.time_s ?? 0, sounding = trouble ? [] : steps.at(-1)?.sources ?? [];
  talkers.forEach((each) => Object.assign(each, { turns: [], faint: true }));
  steps.forEach(({ time_s: time, sources }) => sources.forEach((source) => {
    const turns = talkers.get(source.id)?.turns ?? [];
    if (turns.length && time - turns.at(-1)[1] < 0.35) turns.at(-1)[1] = time + 0.1;
    else turns.push([time, time + 0.1]);
    talkers.set(source.id, {
      id: source.id, label: String(source.id), colour: content.colours[(source.id - 1) % content.colours.length], turns,
      azimuth: source.azimuth_deg, elevation: source.elevation_deg, level: source.level_db,
      faint: !sounding.some((each) => each.id === source.id),
    });
  }));
  const listed = [...talkers.values()].sort((a, b) => a.id - b.id);
  const dropped = steps.reduce((sum, step) => sum + (step.dropped_s ?? 0), 0);
  document.title = trouble ?? content.title;
  $("title").textContent = `${trouble ?? `Listening: ${sounding.length} of ${listed.length} sound`} at ${now.toFixed(0)} s`;
  drawPolar(listed);
  drawTimeline(listed, [Math.max(now - 60, 0), Math.max(now + 0.1, 60)]);
  fillTable($("table"), ["source", "azimuth (°)", "elevation (°)", "level (dB)"], listed.map((each) =>
    [each.label, Math.round(each.azimuth) % 360, Math.round(each.elevation), each.faint ? "silent" : Math.round(each.level)]));
  cueScrolling();
  $("warnings").replaceChildren();
  if (dropped) add($("warnings"), "li", `Warning: fell behind, and dropped ${dropped.toFixed(1)} s of sound`);
}

async function followLive() {
  try {
    const steps = await (await fetch("steps", { signal: AbortSignal.timeout(STALL_MS) })).json();
    if (steps.at(-1)?.time_s !== stream.steps.at(-1)?.time_s) stream.changed = performance.now();
    Object.assign(stream, { steps, missed: 0 });
  } catch {
    stream.missed += 1;
  }
  const hasEnded = stream.missed >= MISSED_POLLS, hasStalled = performance.now() - stream.changed > STALL_MS;
  drawLive(stream.steps, hasEnded ? "The stream has ended" : hasStalled ? "No sound is arriving: the stream has stalled" : null);
  setTimeout(followLive, hasEnded ? 3000 : 200);
}
