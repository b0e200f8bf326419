// The page's start: it shows the views that the content calls for. This script runs last.
// A page has the answer first, and then the table and the folded details.
"use strict";

/** One scene's sources, or none. */
const sources = content.sources ?? [];
/** The tracks, or none. */
const tracks = content.tracks ?? [];
/** The sources' sounds, or none. */
const players = content.players ?? [];

/** Return a track as a mark for the polar or the 3-D view, where it is nearest to that time. */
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

/** Return the marks to draw: the sources, or the tracks at the slider's time, which it shows. */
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

/** Show the slider of the time, and a chart of each of the tracks' quantities against time. */
function setUpTracks() {
  const [first, last] = content.span;
  $("timing").hidden = false;
  $("time").min = first;
  $("time").max = last;
  $("time").value = tracks[0].times[0];
  $("time").oninput = redraw;

  // The azimuth, or x and y, stand under the timeline. The other charts go among the details.
  const leadingCount = content.polar ? 1 : 2;
  Object.keys(tracks[0].series).forEach((name, index) => {
    const parent = index < leadingCount ? $("series") : $("spectra");
    const series = tracks.map((track) => ({ ...track, x: track.times, y: track.series[name] }));
    chart(parent, series, "time (s)", name, { xLimits: content.span });
  });
}

/** Say that the lanes can be played, and whether the page holds only the start of the sound. */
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

/** Show one scene, tracks, or a comparison of takes: any page but the live one. */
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

  // These views say where the sources are. The polar view has no controls to set up.
  if (report) await setUpReport();
  else if (!content.polar) setUpSpace(redraw);
  if (slices) setUpField(redraw);

  // These say when they sound, and at which frequencies.
  if (tracks.length) setUpTracks();
  const hasTimeline = tracks.length || players.length || sources[0]?.turns;
  if (hasTimeline) drawTimeline([...sources, ...tracks], content.span, players);
  if (players.length) showPlayingHint();
  if (sources.length && content.frequencies.length > 1) chartSpectra();
  redraw();
  cueScrolling();

  // Back and Forward may restore the controls, and then the pictures must follow.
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
