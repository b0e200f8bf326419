// Puts together what content.py describes: the answer, the table, any warnings, the details.
"use strict";

const sources = content.sources ?? [], tracks = content.tracks ?? [], players = content.players ?? [];

function tracksNow() {
  const now = Number($("time").value);
  $("time-text").value = `${now.toFixed(1)} s`;
  return tracks.map((track) => {
    const gaps = track.times.map((time) => Math.abs(time - now)), at = gaps.indexOf(Math.min(...gaps));
    return {
      ...track, azimuth: track.azimuths[at], elevation: track.elevations[at], position: track.positions[at], way: track.positions,
      trail: track.azimuths.map((azimuth, index) => [azimuth, track.elevations[index]]), faint: gaps[at] > content.reach,
    };
  });
}

function redraw() {
  if (content.polar || !report) (content.polar ? drawPolar : drawSpace)(tracks.length ? tracksNow() : sources);
  if (slices) drawField();
}

function setUpTracks() {
  $("timing").hidden = false;
  [$("time").min, $("time").max] = content.span;
  $("time").value = tracks[0].times[0];
  $("time").oninput = redraw;
  Object.keys(tracks[0].series).forEach((name, index) => {
    const series = tracks.map((track) => ({ ...track, x: track.times, y: track.series[name] }));
    chart($(index < (content.polar ? 1 : 2) ? "series" : "spectra"), series, "time (s)", name, { span: content.span });
  });
}

async function setUpResult() {
  fillTable($("table"), content.header, content.rows);
  content.warnings.forEach((warning) => add($("warnings"), "li", `Warning: ${warning}`));
  content.details.forEach((line) => add($("notes"), "li", line));
  if (content.comparison) {
    setUpComparison(content.comparison);
    return cueScrolling();
  }
  if (report) await setUpReport();
  else if (!content.polar) setUpSpace(redraw);
  if (slices) setUpField(redraw);
  if (tracks.length) setUpTracks();
  if (tracks.length || players.length || sources[0]?.turns) drawTimeline([...sources, ...tracks], content.span, players);
  if (players.length) {
    const cut = players[0].cut ? ` The page holds the first ${Math.round(players[0].seconds)} s, and the WAV files all.` : "";
    Object.assign($("playing"), { hidden: false, textContent: `Click a lane to hear that source from there.${cut}` });
  }
  if (sources.length && content.frequencies.length > 1) {
    const series = sources.map((source) => ({ ...source, x: content.frequencies, y: source.spectrum }));
    chart($("spectra"), series, "frequency (Hz)", "level in each bin at 1 m (dB)", { joined: true, logarithmic: true });
  }
  redraw();
  cueScrolling();
  // Back and Forward may restore the controls, and then the pictures must follow.
  window.onpageshow = redraw;
}

document.title = $("title").textContent = content.title;
$("polar-part").hidden = !(content.polar || content.live);
$("details").hidden = Boolean(content.live);
window.onresize = cueScrolling;
Promise.resolve(content.live ? followLive() : setUpResult()).then(() => { document.body.dataset.ready = "true"; });
