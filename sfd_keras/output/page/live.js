// This script runs the live page: it polls server.py for the steps of `sfd.live`, and draws them.
//
// A step is the report on 0.1 s of sound. It has its `time_s`, the `sources` that are active then,
// and perhaps `dropped_s`, the seconds of sound that were lost. A talker is any source, followed
// from step to step by its id. A turn is an interval [start, end] in which a talker is active.
"use strict";

/** The duration of one step of `sfd.live`, in seconds. */
const STEP_S = 0.1;
/** The threshold for a pause, in seconds. A shorter gap does not end a talker's turn. */
const SHORTEST_PAUSE_S = 0.35;
/** The timeline's length in seconds, which is as far back as the server keeps steps. */
const LIVE_SPAN_S = 60;
/** The wait between requests for the steps, in milliseconds. */
const POLL_MS = 200;
/** The wait between requests once the stream counts as ended, in milliseconds. */
const ENDED_POLL_MS = 3000;
/** The timeout for a request, and for a new step before the stream counts as stalled, in ms. */
const STALL_MS = 2500;
/** The number of consecutive failed requests at which the stream counts as ended. */
const MISSED_POLLS = 3;

/** Every talker that the page has seen, by id. A talker stays after its steps have expired. */
const talkers = new Map();

/** The state of the polling. */
const stream = {
  /** The steps that the server sent last, the oldest first. */
  steps: [],
  /** When a new step last arrived, in milliseconds on the page's clock. */
  changed: performance.now(),
  /** How many requests in a row have failed. */
  missed: 0,
};

/** Extend a talker's last turn by the step at `time`, or start a new turn after a pause. */
function addToTurns(turns, time) {
  const lastTurn = turns.at(-1);
  if (lastTurn && time - lastTurn[1] < SHORTEST_PAUSE_S) lastTurn[1] = time + STEP_S;
  else turns.push([time, time + STEP_S]);
}

/** Update `talkers` from the steps. A talker is silent unless it is among `sounding`. */
function updateTalkers(steps, sounding) {
  for (const talker of talkers.values()) {
    talker.turns = [];
    talker.isSilent = true;
  }

  // The turns are rebuilt from the steps. A talker gets the direction and level of its last step.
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

/** Request the steps from the server, and record them or the failure in `stream`. */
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
