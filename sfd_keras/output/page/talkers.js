// This script draws the polar view and the timeline, for a result, for tracks and on the live page.
//
// Angles are in degrees, and times in seconds. A turn is an interval in which a source is active.
// A mark is a source's symbol in the polar view. The constants below are chosen for display.
"use strict";

// The polar view shows directions from above. Its rim is at 0° elevation, and its centre at 90°.
// The azimuth runs anticlockwise from +x, which points to the right.

/** The rim's radius, in the units of the view's SVG. */
const RIM = 160;
/** The elevations of the grid's rings inside the rim. */
const RING_ELEVATIONS = [30, 60];
/** The azimuth of the rings' labels, which lies between two spokes. */
const RING_NAME_AZIMUTH = 112;
/** The step in azimuth between the grid's spokes. */
const SPOKE_STEP = 45;
/** The radius of the spokes' labels, as a multiple of the rim's radius. */
const SPOKE_NAME_RADIUS = 1.16;
/** The number of line segments in each half of the arc that shows an azimuth's 95 % interval. */
const ARC_PIECES = 12;
/** The radius of a source's mark, in the units of the view's SVG. */
const MARK_RADIUS = 10;
/** The elevation threshold under which a source counts as below the array, with a hollow mark. */
const BELOW_ELEVATION = -0.5;
/** The opacity of a silent source's mark. */
const SILENT_OPACITY = 0.35;

/** Return an elevation's distance from the view's centre. The elevation's sign is ignored. */
const polarRadius = (elevation) => RIM * (1 - Math.min(Math.abs(elevation), 90) / 90);

/** Return a direction's [x, y] in the view's SVG, where y runs downwards. */
function onPolar(azimuth, elevation) {
  const radius = polarRadius(elevation);
  return [radius * Math.cos(radians(azimuth)), -radius * Math.sin(radians(azimuth))];
}

/** Return the SVG path through directions, each of which is [azimuth, elevation]. */
function polarPath(directions) {
  const points = directions.map((direction) => onPolar(...direction).join(" "));
  return `M${points.join("L")}`;
}

/** Draw the view's rim, rings and spokes, with their labels. */
function drawPolarGrid(svg) {
  add(svg, "circle", "", { r: RIM, fill: "#fafafa", stroke: "#ccc" });
  for (const elevation of RING_ELEVATIONS) {
    add(svg, "circle", "", { r: polarRadius(elevation), fill: "none", stroke: "#ccc" });
  }
  for (let azimuth = 0; azimuth < 360; azimuth += SPOKE_STEP) {
    const [x, y] = onPolar(azimuth, 0);
    add(svg, "path", "", { d: `M0 0L${x} ${y}`, stroke: "#e2e2e2" });
    add(svg, "text", `${azimuth}°`, { x: SPOKE_NAME_RADIUS * x, y: SPOKE_NAME_RADIUS * y });
  }
  for (const elevation of RING_ELEVATIONS) {
    const [x, y] = onPolar(RING_NAME_AZIMUTH, elevation);
    add(svg, "text", `${elevation}° up`, { x, y, style: "fill: #777" });
  }
}

/**
 * Return the SVG path of a direction's 95 % intervals: an arc for the azimuth, and a radial bar for
 * the elevation. Each spread is the half-width of its interval.
 */
function intervalPath(azimuth, elevation, [azimuthSpread, elevationSpread]) {
  const halfArc = Math.min(azimuthSpread, 180);
  const arc = range(2 * ARC_PIECES + 1).map((piece) => {
    const offset = (halfArc * (piece - ARC_PIECES)) / ARC_PIECES;
    return [azimuth + offset, elevation];
  });
  const lowest = clamp(Math.abs(elevation) - elevationSpread, 0, 90);
  const highest = clamp(Math.abs(elevation) + elevationSpread, 0, 90);
  const bar = [lowest, highest].map((end) => [azimuth, end]);
  return polarPath(arc) + polarPath(bar);
}

/** Draw what lies under a source's mark: the dots of its trail, and its 95 % intervals. */
function drawPolarLines(svg, { azimuth, elevation, spread, trail, colour }) {
  const look = {
    fill: "none",
    stroke: colour,
    "stroke-width": 3,
    "stroke-linecap": "round",
    opacity: 0.6,
  };
  if (trail) {
    const points = trail.map((direction) => onPolar(...direction).join(" "));
    add(svg, "path", "", { d: dotsAt(points), ...look });
  }
  if (spread) add(svg, "path", "", { d: intervalPath(azimuth, elevation, spread), ...look });
}

/** Draw a source's mark with its number: a circle, or a square for a reflection. */
function drawPolarMark(svg, { azimuth, elevation, label, colour, isSilent, echo }) {
  const [x, y] = onPolar(azimuth, elevation);
  const isBelow = elevation < BELOW_ELEVATION;
  const opacity = isSilent ? SILENT_OPACITY : 1;
  const group = add(svg, "g", "", { opacity, "data-source": label });
  add(group, "rect", "", {
    x: x - MARK_RADIUS,
    y: y - MARK_RADIUS,
    width: 2 * MARK_RADIUS,
    height: 2 * MARK_RADIUS,
    rx: echo ? 0 : MARK_RADIUS,
    fill: isBelow ? "#fff" : colour,
    stroke: colour,
    "stroke-width": 2,
  });
  add(group, "text", numberIn(label), { x, y, class: isBelow ? "" : "mark" });
}

/**
 * Redraw the polar view.
 *
 * @param marks Each has a `label`, a `colour`, an `azimuth` and an `elevation`. It may have the
 *   `spread` (the half-widths of the two angles' 95 % intervals), a `trail` of its directions at
 *   all times, and the flags `isSilent` and `echo` (it is a reflection).
 */
function drawPolar(marks) {
  const svg = $("polar");
  svg.replaceChildren();
  drawPolarGrid(svg);

  // All the lines come first, so that none of them covers a mark.
  for (const mark of marks) drawPolarLines(svg, mark);
  for (const mark of marks) drawPolarMark(svg, mark);
}

// The timeline has a row, called a lane, for each source. A lane's bar shows the source's turns.
// If the page contains the source's audio, the lane is also a player for that audio.

/** The number of presses of an arrow key that move a player along the whole timeline. */
const KEY_STEPS = 40;
/** The direction in which each arrow key moves a player. */
const SEEK_DIRECTIONS = { ArrowLeft: -1, ArrowRight: 1 };

/** Pause every source's sound, apart from the audio element `except` if one is given. */
function pauseAll(except) {
  for (const audio of document.querySelectorAll("audio")) {
    if (audio !== except) audio.pause();
  }
}

/** Show a message about playback under the timeline. A screen reader reads it out. */
function showPlayerStatus(words) {
  $("player-text").hidden = false;
  $("player-text").textContent = words;
}

/** Show a source's playback time. A pause is reported only if the status has the source playing. */
function showPlayerTime(name, isPaused, seconds) {
  const time = `${seconds.toFixed(1)} s`;
  if (!isPaused) {
    showPlayerStatus(`Playing source ${name} at ${time}`);
  } else if ($("player-text").textContent.startsWith(`Playing source ${name} `)) {
    showPlayerStatus(`Source ${name} stopped at ${time}`);
  }
}

/** Play one source's sound alone, and say so if the browser cannot. */
function playAlone(audio, name) {
  pauseAll(audio);
  audio.play().catch((error) => {
    // Pausing before playback has started rejects the promise, which is not a failure.
    if (error.name === "AbortError") return;
    showPlayerStatus(`This browser cannot play source ${name}; open its WAV file.`);
  });
}

/**
 * Let a lane play its source's sound, from its button, from a click on its bar, or from the keys.
 *
 * @param name The source's number.
 * @param player The source's sound as `ogg` in Base64, and its duration in `seconds`.
 * @param span The timeline's first and last time. The sound starts at the first time.
 */
function attachPlayer(lane, bar, name, player, span) {
  const [first, last] = span;
  const duration = last - first;
  const button = lane.firstChild;
  const audio = add(lane, "audio", "", { src: `data:audio/ogg;base64,${player.ogg}`, hidden: "" });
  const cursor = add(bar, "div", "", { class: "cursor", style: "left: 0" });

  function seek(seconds) {
    audio.currentTime = clamp(seconds, 0, player.seconds);
  }

  function toggle() {
    if (audio.paused) playAlone(audio, name);
    else audio.pause();
  }

  // The button, the cursor and the status follow the sound.
  function showState() {
    button.textContent = `${audio.paused ? "▶" : "‖"} ${name}`;
    button.setAttribute("aria-label", `${audio.paused ? "Play" : "Pause"} source ${name}`);
    cursor.style.left = `${(100 * audio.currentTime) / duration}%`;
    showPlayerTime(name, audio.paused, first + audio.currentTime);
    bar.setAttribute("aria-valuenow", audio.currentTime.toFixed(1));
  }
  audio.onplay = showState;
  audio.onpause = showState;
  audio.ontimeupdate = showState;
  showState();

  // To the keyboard and to a screen reader, the bar is a slider.
  setAttributes(bar, {
    role: "slider",
    tabindex: 0,
    "aria-label": `Seconds into source ${name}`,
    "aria-valuemin": 0,
    "aria-valuemax": player.seconds,
  });
  button.onclick = toggle;
  bar.onclick = (event) => {
    // The timeline may be longer than the audio that the page contains.
    const seconds = (event.offsetX / bar.clientWidth) * duration;
    if (seconds >= player.seconds) {
      const end = Math.round(first + player.seconds);
      showPlayerStatus(`The page holds the sound up to ${end} s only; the WAV file has the rest.`);
      pauseAll();
      return;
    }
    seek(seconds);
    playAlone(audio, name);
  };
  bar.onkeydown = (event) => {
    const direction = SEEK_DIRECTIONS[event.key];
    if (direction) {
      seek(audio.currentTime + (direction * duration) / KEY_STEPS);
      event.preventDefault();
    } else if (event.key === "Enter" || event.key === " ") {
      toggle();
      event.preventDefault();
    }
  };
}

/**
 * Redraw the timeline.
 *
 * @param sources Each has a `label`, a `colour` and `turns`, a list of [start, end]. A source whose
 *   `turns` is null is active throughout, whereas an empty list leaves its bar empty.
 * @param span The timeline's first and last time.
 * @param players The sources' sounds, in the same order. A source without a sound gets no button.
 */
function drawTimeline(sources, span, players = []) {
  const [first, last] = span;
  const percent = (seconds) => `${(100 * seconds) / (last - first)}%`;
  $("time-part").hidden = false;

  $("lanes").replaceChildren();
  sources.forEach(({ label, colour, turns }, index) => {
    const name = numberIn(label);
    const player = players[index];
    const lane = add($("lanes"), "div", "", { class: "lane" });
    add(lane, player ? "button" : "b", name, { style: "text-align: center" });
    const bar = add(lane, "div", "", { class: "bar" });
    for (const [start, end] of turns ?? [span]) {
      const turn = add(bar, "div");
      turn.style.left = percent(start - first);
      turn.style.width = percent(end - start);
      turn.style.background = colour;
    }
    if (player) attachPlayer(lane, bar, name, player, span);
  });

  $("ticks").replaceChildren();
  for (const time of ticks(first, last)) {
    const tick = add($("ticks"), "span", `${exactText(time)} s`);
    tick.style.left = percent(time - first);
  }
}
