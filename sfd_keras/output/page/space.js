// The 3-D view, and the slice through the field.
"use strict";

const ENLARGEMENTS = [1, 2, 5, 10, 20, 50, 100], SIZE = 880;
const SIGNED = [[33, 102, 172], [247, 247, 247], [178, 24, 43]];
const slices = content.slices, view = { around: -0.6, up: 0.45 };
const bytes = slices && Int8Array.from(atob(slices.values), (c) => c.charCodeAt(0));

function pen(id) {
  const context = $(id).getContext("2d");
  context.reset();
  Object.assign(context, { font: "32px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  return {
    context,
    line(points, colour, width = 2) {
      Object.assign(context, { strokeStyle: colour, lineWidth: width }).beginPath();
      points.forEach((point) => context.lineTo(...point));
      context.stroke();
    },
    dot(point, colour, radius) {
      Object.assign(context, { fillStyle: colour }).beginPath();
      context.arc(...point, radius, 0, 2 * Math.PI);
      context.fill();
    },
    // A source is a dot, and a reflection a hollow square.
    source([x, y], colour, radius, echo) {
      if (!echo) return this.dot([x, y], colour, radius);
      return this.line([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]].map(([u, v]) => [x + u * radius, y + v * radius]), colour, 3);
    },
    text(words, [x, y]) {
      Object.assign(context, { fillStyle: "#222", strokeStyle: "#fff", lineWidth: 5 }).strokeText(words, x, y);
      context.fillText(words, x, y);
    },
  };
}

function currentSlice() {
  const axis = Number($("axis").value), index = Number($("slice").value);
  const [across, up] = range(3).filter((other) => other !== axis);
  const size = slices.pixels[0].length, turn = radians(Number($("phase").value));
  const first = (axis * slices.levels[0].length + index) * size * size;
  const values = range(size).map((row) => range(size).map((column) => {
    const at = 2 * (first + row * size + column);
    return ((bytes[at] * Math.cos(turn) - bytes[at + 1] * Math.sin(turn)) * slices.limit) / 127;
  }));
  return { axis, across, up, level: slices.levels[axis][index], values };
}

// Paints the slice, whose points in space `place` takes to the canvas.
function paintSlice(context, place, opacity) {
  const { axis, across, up, level, values } = currentSlice(), size = values.length;
  const image = new ImageData(size, size), sheet = new OffscreenCanvas(size, size);
  values.flat().forEach((value, index) => {
    const share = clamp(Math.abs(value) / slices.limit, 0, 1), end = SIGNED[value < 0 ? 0 : 2];
    image.data.set([...SIGNED[1].map((white, c) => white + share * (end[c] - white)), 255 * opacity], 4 * index);
  });
  sheet.getContext("2d").putImageData(image, 0, 0);
  const [origin, right, top] = [[0, 0], [-1, 0], [0, -1]].map(([u, v]) =>
    place(Object.assign([], { [axis]: level, [across]: slices.pixels[across].at(u), [up]: slices.pixels[up].at(v) })));
  context.setTransform(...[right, top].flatMap((end) => end.map((value, c) => (value - origin[c]) / size)), ...origin);
  context.drawImage(sheet, 0, 0);
  context.resetTransform();
}

// Each of the `marks` has a label, a colour and a position, and perhaps `radii` and a `way`.
function drawSpace(marks) {
  const draw = pen("space"), box = content.window, scale = ENLARGEMENTS[$("enlarge").value];
  const zoom = (0.86 * SIZE) / Math.hypot(...box.map(([low, high]) => high - low));
  const place = (point) => {
    const [x, y, z] = point.map((value, axis) => zoom * (value - (box[axis][0] + box[axis][1]) / 2));
    const depth = x * Math.sin(view.around) + y * Math.cos(view.around);
    return [SIZE / 2 + x * Math.cos(view.around) - y * Math.sin(view.around), SIZE / 2 - z * Math.cos(view.up) - depth * Math.sin(view.up)];
  };
  $("enlarge-text").value = scale;
  range(3).forEach((axis) => {
    const at = (value, other) => place(box.map((ends, c) => (c === axis ? value : ends[0] + (axis === 1 && c === 0) * (ends[1] - ends[0]) + (axis === 1 && c === 0 ? 1 : -1) * other * (c !== 2) * (ends[1] - ends[0]))));
    draw.line(box[axis].map((value) => at(value, 0)), "#777");
    ticks(...box[axis]).forEach((value) => draw.text(short(value), at(value, 0.06)));
    draw.text(`${"xyz"[axis]} (m)`, axis === 2 ? at(1.1 * box[2][1] - 0.1 * box[2][0], 0) : at((box[axis][0] + box[axis][1]) / 2, 0.2));
  });
  if (slices) paintSlice(draw.context, place, 0.6);
  content.region.forEach((points) => draw.line(points.map(place), "#bbb"));
  content.microphones.forEach((point) => draw.dot(place(point), "#555", 4));
  marks.forEach(({ position, label, colour, radii, ranged, way, faint, echo }) => {
    (way ?? []).forEach((point) => draw.dot(place(point), colour, 3));
    if (faint) return;
    if (ranged === false) draw.line([content.centre, position].map(place), colour);
    range(radii ? 3 : 0).forEach((axis) => draw.line(range(33).map((step) => place(position.map((value, c) =>
      value + scale * (radii[c][axis] * Math.cos((step * Math.PI) / 16) + radii[c][(axis + 1) % 3] * Math.sin((step * Math.PI) / 16))))), colour));
    const [x, y] = place(position);
    draw.source([x, y], colour, 8, echo);
    draw.text(label, [x, y - 30]);
  });
}

function drawField() {
  const draw = pen("field"), { across, up, level } = currentSlice();
  const focus = content.sources[$("through").value].position;
  const ends = (axis) => {
    const [low, high] = [slices.pixels[axis][0], slices.pixels[axis].at(-1)], half = (high - low) / 2 / $("zoom").value;
    const middle = clamp(focus[axis], low + half, high - half);
    return [middle - half, middle + half];
  };
  const zoom = (SIZE - 130) / Math.max(...[across, up].map((axis) => ends(axis)[1] - ends(axis)[0]));
  const x = (value) => 110 + zoom * (value - ends(across)[0]), y = (value) => SIZE - 90 - zoom * (value - ends(up)[0]);
  const place = (point) => [x(point[across]), y(point[up])];
  const inside = (point) => [across, up].every((axis) => clamp(point[axis], ...ends(axis)) === point[axis]);
  draw.context.save();
  const [[x0, x1], [y0, y1]] = [ends(across).map(x), ends(up).map(y)];
  draw.context.rect(x0, y1, x1 - x0, y0 - y1);
  draw.context.clip();
  paintSlice(draw.context, place, 1);
  draw.context.restore();
  ticks(...ends(across)).forEach((value) => draw.text(short(value), [x(value), SIZE - 65]));
  ticks(...ends(up)).forEach((value) => draw.text(short(value), [70, y(value)]));
  draw.text(`${"xyz"[across]} (m)`, [SIZE / 2, SIZE - 25]);
  draw.text(`${"xyz"[up]} (m)`, [60, 16]);
  content.microphones.filter(inside).forEach((point) => draw.dot(place(point), "#555", 4));
  content.sources.filter((source) => inside(source.position)).forEach(({ position, label, echo }) => {
    draw.source(place(position), "#000", 7, echo);
    draw.text(label, [place(position)[0], place(position)[1] - 26]);
  });
  const outside = content.sources.filter((source) => !inside(source.position)).map((source) => source.label.split(" ")[0]);
  $("field-text").textContent = `Blue to red is ±${short(slices.limit)} (${content.unit}). ${outside.length ? `Outside this view: source ${outside.join(", ")}. ` : ""}${content.heldOut}`;
  $("slice-text").value = `${level.toFixed(3)} m`;
  $("phase-text").value = `${$("phase").value}°`;
}

function setUpSpace(redraw) {
  const turn = (around, up) => {
    Object.assign(view, { around: view.around + around, up: clamp(view.up + up, -1.57, 1.57) });
    redraw();
  };
  const largest = Math.max(0, ...(content.sources ?? []).flatMap((source) => source.radii.flat().map(Math.abs)));
  const room = 0.05 * Math.max(...content.window.map(([low, high]) => high - low));
  $("space-part").hidden = false;
  $("enlarging").hidden = !largest;
  $("enlarge").value = Math.max(ENLARGEMENTS.findLastIndex((scale) => scale * largest <= room), 0);
  $("enlarge").oninput = redraw;
  $("space").onpointermove = (event) => event.buttons && turn(event.movementX / 150, event.movementY / 150);
  $("space").onkeydown = (event) => {
    const step = { ArrowLeft: [-0.1, 0], ArrowRight: [0.1, 0], ArrowUp: [0, -0.1], ArrowDown: [0, 0.1] }[event.key];
    if (step) turn(...step);
    return !step;
  };
}

function setUpField(redraw) {
  const toStart = () => { $("slice").value = slices.starts[Math.min($("through").value, slices.starts.length - 1)][$("axis").value]; };
  let timer = null;
  $("field-part").hidden = false;
  $("field-title").textContent = `The sources' field at ${Number(slices.hertz.toPrecision(5))} Hz`;
  content.sources.forEach(({ label }, index) => add($("through"), "option", label.split(" ")[0], { value: index }));
  $("slice").max = slices.levels[0].length - 1;
  toStart();
  $("slice").oninput = $("phase").oninput = $("zoom").oninput = redraw;
  $("through").onchange = $("axis").onchange = () => { toStart(); redraw(); };
  $("play").onclick = () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(() => { $("phase").value = (Number($("phase").value) + 15) % 360; redraw(); }, 60);
    $("play").textContent = timer ? "Pause" : "Play";
  };
}
