// This script draws the 3-D view of the array, the search region and the sources.
//
// A point in space is [x, y, z] in m, with z upwards. The window, `content.window`, is the box in
// space that the view shows, as [low, high] for each coordinate. A mark is what is drawn for a
// source, or for a track (a source followed over time). The constants below are chosen for display.
"use strict";

/** The factors by which the slider can enlarge the sources' 95 % error ellipsoids. */
const ENLARGEMENTS = [1, 2, 5, 10, 20, 50, 100];
/** The rough limit on a semi-axis as first enlarged, relative to the window's longest side. */
const ELLIPSOID_ROOM = 0.05;
/** The number of line segments in half of an ellipsoid's ring. */
const HALF_RING_PIECES = 16;
/** The window's diagonal as a fraction of the canvas's width. Below 1, any rotation fits. */
const DIAGONAL_SHARE = 0.86;
/** The outward offsets of an axis's tick labels and name, as fractions of the window's sides. */
const AXIS_TEXT_OFFSET = { numbers: 0.06, name: 0.2 };
/** The offset of the z axis's name above the axis, as a fraction of the window's height. */
const Z_NAME_OFFSET = 0.1;
/** The opacity of the slice through the pressure field (see field.js) in this view. */
const SLICE_OPACITY = 0.6;
/** The radius of a source's dot, and its label's height above the dot, in pixels. */
const SPACE_MARK = { radius: 8, labelHeight: 30 };
/** The radius of the dots of a track's path, in pixels. */
const PATH_DOT_RADIUS = 3;
/** The limit on the view's tilt, in radians. It is just under a right angle. */
const MAX_TILT = 1.57;
/** The distance of dragging, in pixels, that rotates the view by one radian. */
const DRAG_PER_RADIAN = 150;
/** Each arrow key's change of the viewpoint, as [turn, tilt] in radians. */
const KEY_TURNS = {
  ArrowLeft: [-0.1, 0],
  ArrowRight: [0.1, 0],
  ArrowUp: [0, -0.1],
  ArrowDown: [0, 0.1],
};

/** How far the view is turned about z, and how far it is tilted to look down, in radians. */
const viewpoint = { turn: -0.6, tilt: 0.45 };

/** Return the lengths of the window's three sides, in m. */
const windowSides = () => content.window.map(([low, high]) => high - low);

/** Return the function that maps a point in space to the canvas, by an orthographic projection. */
function projection() {
  const pixelsPerMetre = (DIAGONAL_SHARE * CANVAS_SIZE) / Math.hypot(...windowSides());
  const middle = content.window.map(([low, high]) => (low + high) / 2);
  const { turn, tilt } = viewpoint;
  return (point) => {
    // Rotate the point about the vertical through the window's centre. The tilt then raises the
    // point on the canvas in proportion to its `depth`, its horizontal offset away from the viewer.
    const [x, y, z] = point.map((value, axis) => pixelsPerMetre * (value - middle[axis]));
    const depth = x * Math.sin(turn) + y * Math.cos(turn);
    const canvasX = CANVAS_SIZE / 2 + x * Math.cos(turn) - y * Math.sin(turn);
    const canvasY = CANVAS_SIZE / 2 - z * Math.cos(tilt) - depth * Math.sin(tilt);
    return [canvasX, canvasY];
  };
}

/**
 * Return a point on or beside an axis. Each axis is drawn along an edge of the window. The x and z
 * axes start at the window's lowest corner, and the y axis starts at the far end of the x axis.
 *
 * @param axis The coordinate: 0, 1 or 2.
 * @param value Where the point lies along the axis, in m.
 * @param outwards The point's offset outside the window, as a fraction of the horizontal sides.
 */
function besideAxis(axis, value, outwards) {
  return content.window.map(([low, high], coordinate) => {
    const side = high - low;
    if (coordinate === axis) return value;
    if (coordinate === 2) return low;
    if (axis === 1) return low + side + outwards * side;
    return low - outwards * side;
  });
}

/** Draw the three axes, with their tick labels and their names. */
function drawSpaceAxes(pen, toCanvas) {
  content.window.forEach(([low, high], axis) => {
    const onCanvas = (value, outwards) => toCanvas(besideAxis(axis, value, outwards));
    pen.line([onCanvas(low, 0), onCanvas(high, 0)], "#777");
    for (const value of ticks(low, high)) {
      pen.text(shortText(value), onCanvas(value, AXIS_TEXT_OFFSET.numbers));
    }

    // The z axis is named above its top, and the x and y axes beside their midpoints.
    const namePoint =
      axis === 2
        ? onCanvas((1 + Z_NAME_OFFSET) * high - Z_NAME_OFFSET * low, 0)
        : onCanvas((low + high) / 2, AXIS_TEXT_OFFSET.name);
    pen.text(`${AXIS_NAMES[axis]} (m)`, namePoint);
  });
}

/**
 * Return three rings that outline an ellipsoid, each as its points in space.
 *
 * @param radii A 3 by 3 matrix, whose columns are the ellipsoid's semi-axes in m.
 */
function ellipsoidRings(centre, radii, enlargement) {
  // Each ring lies in the plane of one semi-axis and the next.
  return range(3).map((first) => {
    const second = (first + 1) % 3;
    return range(2 * HALF_RING_PIECES + 1).map((piece) => {
      const angle = (piece * Math.PI) / HALF_RING_PIECES;
      const offset = radii.map(
        (row) => row[first] * Math.cos(angle) + row[second] * Math.sin(angle),
      );
      return centre.map((value, axis) => value + enlargement * offset[axis]);
    });
  });
}

/** Draw one of `drawSpace`'s marks. For a silent track, only the path is drawn. */
function drawSpaceMark(pen, toCanvas, mark, enlargement) {
  const { position, label, colour, radii, ranged, path, isSilent, echo } = mark;
  for (const point of path ?? []) pen.dot(toCanvas(point), colour, PATH_DOT_RADIUS);
  if (isSilent) return;

  // A source whose range is undetermined may lie anywhere on a ray from the array.
  if (ranged === false) pen.line([content.centre, position].map(toCanvas), colour);
  if (radii) {
    for (const ring of ellipsoidRings(position, radii, enlargement)) {
      pen.line(ring.map(toCanvas), colour);
    }
  }

  const [x, y] = toCanvas(position);
  pen.source([x, y], colour, SPACE_MARK.radius, echo);
  pen.text(label, [x, y - SPACE_MARK.labelHeight]);
}

/**
 * Redraw the 3-D view.
 *
 * @param marks Each has a `label`, a `colour` and a `position`. A source also has its ellipsoid's
 *   `radii`, and the flags `ranged` (its range is determined) and `echo` (it is a reflection).
 *   A track has the `path` of its positions at all times, and the flag `isSilent`.
 */
function drawSpace(marks) {
  const pen = new Pen($("space"));
  const toCanvas = projection();
  const enlargement = ENLARGEMENTS[$("enlarge").value];
  $("enlarge-text").value = enlargement;

  // What is drawn later covers what was drawn before, so the sources come last.
  drawSpaceAxes(pen, toCanvas);
  if (slices) paintSlice(pen.context, toCanvas, SLICE_OPACITY);
  for (const outline of content.region) pen.line(outline.map(toCanvas), "#bbb");
  for (const point of content.microphones) pen.microphone(toCanvas(point));
  for (const mark of marks) drawSpaceMark(pen, toCanvas, mark, enlargement);
}

/** Set the slider to the largest enlargement that fits, or hide it if there are no ellipsoids. */
function setUpEnlargement(redraw) {
  const radii = (content.sources ?? []).flatMap((source) => source.radii.flat());
  const largestRadius = Math.max(0, ...radii.map(Math.abs));
  const room = ELLIPSOID_ROOM * Math.max(...windowSides());
  const largestFitting = ENLARGEMENTS.findLastIndex((factor) => factor * largestRadius <= room);
  $("enlarging").hidden = !largestRadius;
  $("enlarge").value = Math.max(largestFitting, 0);
  $("enlarge").oninput = redraw;
}

/** Show the 3-D view's part of the page, and let its controls call `redraw`. */
function setUpSpace(redraw) {
  $("space-part").hidden = false;
  setUpEnlargement(redraw);

  // Dragging and the arrow keys both move the viewpoint.
  function moveViewpoint(turn, tilt) {
    viewpoint.turn += turn;
    viewpoint.tilt = clamp(viewpoint.tilt + tilt, -MAX_TILT, MAX_TILT);
    redraw();
  }
  $("space").onpointermove = (event) => {
    if (!event.buttons) return;
    moveViewpoint(event.movementX / DRAG_PER_RADIAN, event.movementY / DRAG_PER_RADIAN);
  };
  $("space").onkeydown = (event) => {
    const turnAndTilt = KEY_TURNS[event.key];
    if (!turnAndTilt) return;
    moveViewpoint(...turnAndTilt);
    event.preventDefault();
  };
}
