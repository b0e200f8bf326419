// This script draws the sources' pressure field at one frequency on a slice, which is a plane
// perpendicular to x, y or z. A point in space is [x, y, z] in m. The display's sizes, colours and
// speed below are chosen for legibility.
//
// `_slices` in content.py makes the data. For each axis, `levels` lists the slices' coordinates in
// m (they are not sound levels), and `pixels` lists the pixels' coordinates in m. The magnitude of
// the pressure is clipped at `limit`.
"use strict";

/** The field on all the slices, if the page shows one. */
const slices = content.slices;
/** The complex pressures as signed bytes: (3 axes, slices, rows, columns, re and im), flattened. */
const fieldBytes = slices && Int8Array.from(atob(slices.values), (char) => char.charCodeAt(0));

/** The byte value that represents a pressure of `slices.limit`. It must match content.py's. */
const FULL_BYTE = 127;
/** The red, green and blue of the lowest pressure, of zero, and of the highest pressure. */
const FIELD_COLOURS = { negative: [33, 102, 172], zero: [247, 247, 247], positive: [178, 24, 43] };
/** The sum of the two margins along the slice's longer side, in canvas pixels. */
const FIELD_MARGINS = 130;
/** The offsets of the view's bottom left corner from the canvas's edges, in canvas pixels. */
const FIELD_CORNER = { left: 110, bottom: 90 };
/** The radius of a source's dot, and its label's height above the dot, in canvas pixels. */
const FIELD_MARK = { radius: 7, labelHeight: 26 };
/** The phase advance per frame of the animation, in degrees. It equals the phase slider's step. */
const PHASE_STEP_DEG = 15;
/** The duration of a frame of the animation, in milliseconds. */
const FRAME_MS = 60;

/**
 * Return the slice that the controls select, at the selected phase.
 *
 * The slice is perpendicular to `axis`, at the coordinate `level` in m. `across` and `up` are the
 * axes in its plane, and each axis is 0, 1 or 2. `values` has the instantaneous pressures, row by
 * row from the bottom.
 */
function currentSlice() {
  const axis = Number($("axis").value);
  const index = Number($("slice").value);
  const phase = radians(Number($("phase").value));
  const [across, up] = range(3).filter((other) => other !== axis);
  const size = slices.pixels[0].length;
  const slicesPerAxis = slices.levels[0].length;
  const firstPixel = (axis * slicesPerAxis + index) * size * size;

  // The pressure at that phase is the real part of the complex pressure times exp(i phase).
  function pressureAt(row, column) {
    const offset = 2 * (firstPixel + row * size + column);
    const real = fieldBytes[offset];
    const imaginary = fieldBytes[offset + 1];
    return ((real * Math.cos(phase) - imaginary * Math.sin(phase)) * slices.limit) / FULL_BYTE;
  }
  const values = range(size).map((row) => range(size).map((column) => pressureAt(row, column)));
  return { axis, across, up, level: slices.levels[axis][index], values };
}

/** Return the red, green and blue that stand for a pressure. */
function pressureColour(pressure) {
  const share = clamp(Math.abs(pressure) / slices.limit, 0, 1);
  const fullColour = pressure < 0 ? FIELD_COLOURS.negative : FIELD_COLOURS.positive;
  return blend(FIELD_COLOURS.zero, fullColour, share);
}

/**
 * Paint the current slice on a canvas.
 *
 * @param toCanvas The function that maps a point in space to the canvas. It must be affine.
 * @param opacity The slice's opacity, from 0 to 1.
 */
function paintSlice(context, toCanvas, opacity) {
  const { axis, across, up, level, values } = currentSlice();
  const picture = pictureOf(values, (pressure) => [...pressureColour(pressure), 255 * opacity]);

  // Find three of the slice's corners on the canvas. An index of -1 is the last pixel.
  function corner(column, row) {
    const point = [];
    point[axis] = level;
    point[across] = slices.pixels[across].at(column);
    point[up] = slices.pixels[up].at(row);
    return toCanvas(point);
  }
  const origin = corner(0, 0);
  const endOfRow = corner(-1, 0);
  const endOfColumn = corner(0, -1);

  // An affine transform maps the picture onto the parallelogram that the three corners span.
  const pixelStep = (end) => end.map((value, index) => (value - origin[index]) / values.length);
  context.setTransform(...pixelStep(endOfRow), ...pixelStep(endOfColumn), ...origin);
  context.drawImage(picture, 0, 0);
  context.resetTransform();
}

/** Return the zoomed view's lower and upper limit along an axis, in m. */
function zoomedEnds(axis) {
  const low = slices.pixels[axis][0];
  const high = slices.pixels[axis].at(-1);
  const halfWidth = (high - low) / 2 / $("zoom").value;

  // The view is centred on the chosen source, but is shifted if need be to stay within the slice.
  const chosenSource = content.sources[$("through").value];
  const middle = clamp(chosenSource.position[axis], low + halfWidth, high - halfWidth);
  return [middle - halfWidth, middle + halfWidth];
}

/** Write the caption under the slice, which names the sources that lie outside the view. */
function showFieldCaption(outsideSources) {
  const numbers = outsideSources.map((source) => numberIn(source.label));
  const colours = `Blue to red is ±${shortText(slices.limit)} (${content.unit}). `;
  const outside = numbers.length ? `Outside this view: source ${numbers.join(", ")}. ` : "";
  $("field-text").textContent = colours + outside + content.heldOut;
}

/** Draw the current slice face on, with the microphones and the sources projected onto it. */
function drawField() {
  const pen = new Pen($("field"));
  const { across, up, level } = currentSlice();
  const [left, right] = zoomedEnds(across);
  const [bottom, top] = zoomedEnds(up);
  const pixelsPerMetre = (CANVAS_SIZE - FIELD_MARGINS) / Math.max(right - left, top - bottom);
  const x = (value) => FIELD_CORNER.left + pixelsPerMetre * (value - left);
  const y = (value) => CANVAS_SIZE - FIELD_CORNER.bottom - pixelsPerMetre * (value - bottom);
  const toCanvas = (point) => [x(point[across]), y(point[up])];
  const isInView = (point) =>
    left <= point[across] && point[across] <= right && bottom <= point[up] && point[up] <= top;

  // The whole slice is painted, and what lies outside the zoomed view is clipped away.
  pen.context.save();
  pen.context.rect(x(left), y(top), x(right) - x(left), y(bottom) - y(top));
  pen.context.clip();
  paintSlice(pen.context, toCanvas, 1);
  pen.context.restore();

  // The tick labels and the axes' names go in the margins.
  for (const value of ticks(left, right)) pen.text(shortText(value), [x(value), CANVAS_SIZE - 65]);
  for (const value of ticks(bottom, top)) pen.text(shortText(value), [70, y(value)]);
  pen.text(`${AXIS_NAMES[across]} (m)`, [CANVAS_SIZE / 2, CANVAS_SIZE - 25]);
  pen.text(`${AXIS_NAMES[up]} (m)`, [60, 16]);

  for (const point of content.microphones.filter(isInView)) pen.microphone(toCanvas(point));
  for (const { position, label, echo } of content.sources) {
    if (!isInView(position)) continue;
    const [markX, markY] = toCanvas(position);
    pen.source([markX, markY], "#000", FIELD_MARK.radius, echo);
    pen.text(label, [markX, markY - FIELD_MARK.labelHeight]);
  }

  showFieldCaption(content.sources.filter((source) => !isInView(source.position)));
  $("slice-text").value = `${level.toFixed(3)} m`;
  $("phase-text").value = `${$("phase").value}°`;
}

/** Move the slice so that it passes through the chosen source. */
function sliceThroughSource() {
  // `starts[source][axis]` is the index of the slice through a source. A source beyond the end of
  // `starts` uses the last entry. If only directions are known, the one entry is for the array.
  const source = Math.min($("through").value, slices.starts.length - 1);
  $("slice").value = slices.starts[source][$("axis").value];
}

/** Let the button start and stop the animation, which cycles the phase. */
function setUpAnimation(redraw) {
  function nextFrame() {
    $("phase").value = (Number($("phase").value) + PHASE_STEP_DEG) % 360;
    redraw();
  }

  let timer = null;
  $("play").onclick = () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(nextFrame, FRAME_MS);
    $("play").textContent = timer ? "Pause" : "Play";
  };
}

/** Show the field's part of the page, and let its controls call `redraw`. */
function setUpField(redraw) {
  $("field-part").hidden = false;
  $("field-title").textContent = `The sources' field at ${Number(slices.hertz.toPrecision(5))} Hz`;
  content.sources.forEach(({ label }, index) => {
    add($("through"), "option", numberIn(label), { value: index });
  });
  $("slice").max = slices.levels[0].length - 1;
  sliceThroughSource();

  for (const id of ["slice", "phase", "zoom"]) $(id).oninput = redraw;
  for (const id of ["through", "axis"]) {
    $(id).onchange = () => {
      sliceThroughSource();
      redraw();
    };
  }
  setUpAnimation(redraw);
}
