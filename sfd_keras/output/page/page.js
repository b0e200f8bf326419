// This script runs last, and shows the views that `content`, the page's data, calls for.
// A page has the main views first, and then the table and the folded details.
//
// A track is one source followed over time. A mark is what the polar or the 3-D view draws for a
// source or a track. A lane is a source's row in the timeline, and a take is one recording.
"use strict";

/** The sources of a single result. On any other page the list is empty. */
const sources = content.sources ?? [];
/** The tracks that `sfd.track` found. On any other page the list is empty. */
const tracks = content.tracks ?? [];
/** Each source's audio for playback, in the sources' order. The list may be empty. */
const players = content.players ?? [];

/**
 * Return a track's mark at the track's point that is nearest in time to `time`, in seconds.
 * The track counts as silent if that point is more than `content.reach` seconds away.
 */
function trackAt(track, time) {
  const gaps = track.times.map((trackTime) => Math.abs(trackTime - time));
  const nearest = gaps.indexOf(Math.min(...gaps));
  return {
    ...track,
    azimuth: track.azimuths[nearest],
    elevation: track.elevations[nearest],
    position: track.positions[nearest],
    path: track.positions,
    trail: track.azimuths.map((azimuth, index) => [azimuth, track.elevations[index]]),
    isSilent: gaps[nearest] > content.reach,
  };
}

/** Return the sources, or the tracks' marks at the slider's time. Update the slider's text too. */
function currentMarks() {
  if (!tracks.length) return sources;
  const time = Number($("time").value);
  $("time-text").value = `${time.toFixed(1)} s`;
  return tracks.map((track) => trackAt(track, time));
}

/** Draw the views that the controls can change. A report has its maps in place of the 3-D view. */
function redraw() {
  if (content.polar) drawPolar(currentMarks());
  else if (!report) drawSpace(currentMarks());
  if (slices) drawField();
}

/** Show the time slider, and a chart of each of the tracks' quantities against time. */
function setUpTracks() {
  const [first, last] = content.span;
  $("timing").hidden = false;
  $("time").min = first;
  $("time").max = last;
  $("time").value = tracks[0].times[0];
  $("time").oninput = redraw;

  // The charts of the azimuth, or of x and y, come first in `series` and go under the timeline.
  // The other charts go among the details, in the element that otherwise has the spectra.
  const leadingCount = content.polar ? 1 : 2;
  Object.keys(tracks[0].series).forEach((name, index) => {
    const parent = index < leadingCount ? $("series") : $("spectra");
    const series = tracks.map((track) => ({ ...track, x: track.times, y: track.series[name] }));
    chart(parent, series, "time (s)", name, { xLimits: content.span });
  });
}

/** Say that the lanes can be played, and whether the page contains only the start of the sound. */
function showPlayingHint() {
  const { cut, seconds } = players[0];
  let hint = "Click a lane to hear that source from there.";
  if (cut) hint += ` The page holds the first ${Math.round(seconds)} s, and the WAV files all.`;
  $("playing").hidden = false;
  $("playing").textContent = hint;
}

/** Add a chart of the sources' spectra to the details. */
function chartSpectra() {
  const spectra = sources.map((source) => ({
    ...source,
    x: content.frequencies,
    y: source.spectrum,
  }));
  const look = { joined: true, logarithmic: true };
  chart($("spectra"), spectra, "frequency (Hz)", "level in each bin at 1 m (dB)", look);
}

/** Show a single result, tracks, or a comparison of takes: any page but the live one. */
async function setUpResult() {
  // Every such page has a table, warnings and details.
  fillTable($("table"), content.header, content.rows);
  for (const warning of content.warnings) add($("warnings"), "li", `Warning: ${warning}`);
  addItems($("notes"), content.details);
  if (content.comparison) {
    setUpComparison(content.comparison);
    cueScrolling();
    return;
  }

  // These views show where the sources are. The polar view has no controls to set up.
  if (report) await setUpReport();
  else if (!content.polar) setUpSpace(redraw);
  if (slices) setUpField(redraw);

  // These views show when the sources are active, and at which frequencies.
  if (tracks.length) setUpTracks();
  const hasTimeline = tracks.length || players.length || sources[0]?.turns;
  if (hasTimeline) drawTimeline([...sources, ...tracks], content.span, players);
  if (players.length) showPlayingHint();
  if (sources.length && content.frequencies.length > 1) chartSpectra();
  redraw();
  cueScrolling();

  // The browser's Back and Forward may restore the controls' values, so the views are redrawn.
  window.onpageshow = redraw;
}

/** Draw the page, and then mark its body as ready for any program that waits for it. */
async function startPage() {
  document.title = content.title;
  $("title").textContent = content.title;
  $("polar-part").hidden = !(content.polar || content.live);
  $("details").hidden = Boolean(content.live);
  window.onresize = cueScrolling;

  if (content.live) await followLive();
  else await setUpResult();
  document.body.dataset.ready = "true";
}

startPage();
