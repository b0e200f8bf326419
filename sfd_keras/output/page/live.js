// The live page. It keeps asking server.py for the latest steps of `sfd.live`, and draws them.
// A step has its `time_s`, the `sources` that sound then, and perhaps `dropped_s` of lost sound.
"use strict";

/** A step lasts so many seconds. */
const STEP_S = 0.1;
/** A pause under so many seconds does not end a talker's turn. */
const SHORTEST_PAUSE_S = 0.35;
/** The timeline shows so many seconds, which is as far back as the server's steps go. */
const LIVE_SPAN_S = 60;
/** The page asks for the steps every so many milliseconds. */
const POLL_MS = 200;
/** After the stream has ended it asks every so many milliseconds. */
const ENDED_POLL_MS = 3000;
/** The stream has stalled after so many milliseconds with no new step. A request waits as long. */
const STALL_MS = 2500;
/** The stream has ended if so many requests in a row have failed. */
const MISSED_POLLS = 3;

/** Everyone who was ever heard, by their id. They stay here after their steps have gone by. */
const talkers = new Map();

/** What is known of the stream. */
const stream = {
  /** The steps that the server sent last, the oldest first. */
  steps: [],
  /** When a new step last arrived, in milliseconds on the page's clock. */
  changed: performance.now(),
  /** How many requests in a row have failed. */
  missed: 0,
};

/** Add the step at that time to a talker's turns: to the last one, or as a new one. */
function addToTurns(turns, time) {
  const lastTurn = turns.at(-1);
  if (lastTurn && time - lastTurn[1] < SHORTEST_PAUSE_S) lastTurn[1] = time + STEP_S;
  else turns.push([time, time + STEP_S]);
}

/** Bring the `talkers` up to date. All are silent but those among the `sounding` sources. */
function updateTalkers(steps, sounding) {
  for (const talker of talkers.values()) {
    talker.turns = [];
    talker.isSilent = true;
  }

  // The turns are made anew from the steps. A talker's direction and level are the latest.
  for (const step of steps) {
    for (const source of step.sources) {
      const turns = talkers.get(source.id)?.turns ?? [];
      addToTurns(turns, step.time_s);
      talkers.set(source.id, {
        id: source.id,
        label: String(source.id),
        colour: content.colours[(source.id - 1) % content.colours.length],
        turns,
        azimuth: source.azimuth_deg,
        elevation: source.elevation_deg,
        level: source.level_db,
        isSilent: !sounding.some((other) => other.id === source.id),
      });
    }
  }
}

/** Return a talker's row of the table. */
function talkerRow({ label, azimuth, elevation, level, isSilent }) {
  const levelCell = isSilent ? "silent" : Math.round(level);
  return [label, Math.round(azimuth) % 360, Math.round(elevation), levelCell];
}

/** Draw the whole live page. `trouble` says why the steps are not up to date, or else is null. */
function drawLive(steps, trouble) {
  // Nobody is shown as sounding while the steps are out of date.
  const latest = steps.at(-1);
  const now = latest?.time_s ?? 0;
  const sounding = trouble ? [] : (latest?.sources ?? []);
  updateTalkers(steps, sounding);
  const listed = [...talkers.values()].sort((a, b) => a.id - b.id);

  const state = trouble ?? `Listening: ${sounding.length} of ${listed.length} sound`;
  document.title = trouble ?? content.title;
  $("title").textContent = `${state} at ${now.toFixed(0)} s`;

  // The timeline fills up during the first minute, and then moves along.
  drawPolar(listed);
  drawTimeline(listed, [Math.max(now - LIVE_SPAN_S, 0), Math.max(now + STEP_S, LIVE_SPAN_S)]);
  const header = ["source", "azimuth (°)", "elevation (°)", "level (dB)"];
  fillTable($("table"), header, listed.map(talkerRow));
  cueScrolling();

  const dropped = steps.reduce((sum, step) => sum + (step.dropped_s ?? 0), 0);
  $("warnings").replaceChildren();
  if (dropped) {
    add($("warnings"), "li", `Warning: fell behind, and dropped ${dropped.toFixed(1)} s of sound`);
  }
}

/** Ask the server for its steps, and note in `stream` what came of that. */
async function pollSteps() {
  try {
    const response = await fetch("steps", { signal: AbortSignal.timeout(STALL_MS) });
    const steps = await response.json();
    const hasNewStep = steps.at(-1)?.time_s !== stream.steps.at(-1)?.time_s;
    if (hasNewStep) stream.changed = performance.now();
    stream.steps = steps;
    stream.missed = 0;
  } catch {
    stream.missed += 1;
  }
}

/** Fetch the steps and draw them, and go on doing so for as long as the page is open. */
async function followLive() {
  await pollSteps();
  const hasEnded = stream.missed >= MISSED_POLLS;
  const hasStalled = performance.now() - stream.changed > STALL_MS;

  let trouble = null;
  if (hasEnded) trouble = "The stream has ended";
  else if (hasStalled) trouble = "No sound is arriving: the stream has stalled";
  drawLive(stream.steps, trouble);
  setTimeout(followLive, hasEnded ? ENDED_POLL_MS : POLL_MS);
}
