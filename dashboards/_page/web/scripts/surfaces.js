// Stacked band surfaces on a canvas: the camera, the axes and the labels. raster.js fills them in.

const HOME = { turn: -0.55, tilt: 0.36, zoom: 1 };
/** The stack's half height, where the momentum plane's half width is 1. */
const HALF_HEIGHT = 1.15;
const MAX_PIXELS = 900_000;

class Surfaces {
  constructor(canvas) {
    Object.assign(this, { canvas, eye: { ...HOME }, data: null, apart: false, queued: false });
    this.raster = new Raster();
    new ResizeObserver(() => this.redraw()).observe(canvas);
    canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
    canvas.onpointermove = (event) => {
      if (canvas.hasPointerCapture(event.pointerId)) this.rotate(event.movementX, event.movementY);
    };
    canvas.onkeydown = (event) => {
      const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
      if (event.key in step) this.rotate(...step[event.key].map((sign) => 15 * sign));
    };
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.look({ zoom: clamp(this.eye.zoom * Math.exp(-event.deltaY / 600), 0.5, 6) });
    };
    canvas.ondblclick = () => this.look(HOME);
  }

  rotate(right, down) {
    this.look({
      turn: this.eye.turn + right / 120,
      tilt: clamp(this.eye.tilt + down / 160, -1.5, 1.5),
    });
  }

  look(eye) {
    Object.assign(this.eye, eye);
    this.redraw();
  }

  show(data, apart = this.apart) {
    Object.assign(this, { data, apart });
    this.redraw();
  }

  redraw() {
    if (this.queued) return;
    this.queued = true;
    requestAnimationFrame(() => {
      this.queued = false;
      this.draw();
    });
  }

  draw() {
    const { canvas } = this;
    const [width, height] = [canvas.clientWidth, canvas.clientHeight];
    if (!width || !height) return;
    [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
    if (!this.data?.surfaces) return;
    const pen = canvas.getContext("2d");
    const style = getComputedStyle(canvas);
    const em = 0.85 * parseFloat(style.fontSize);
    const stack = stackOf(this.data, this.apart);
    const project = camera(this.eye, stack, width, height, em);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = `${em}px ${style.fontFamily}`;
    pen.textBaseline = "middle";
    pen.fillStyle = style.getPropertyValue("--faint");
    pen.strokeStyle = style.getPropertyValue("--line");
    drawAxes(pen, project, stack, this.data, em);
    // Drawn larger and scaled down, which smooths the edges.
    const fineness = Math.min(1.5 * devicePixelRatio, Math.sqrt(MAX_PIXELS / width / height));
    const image = this.raster.paint(stack.sheets, this.data, project, width, height, fineness);
    pen.drawImage(image, 0, 0, width, height);
    pen.font = `bold ${1.1 * em}px ${style.fontFamily}`;
    pen.fillStyle = style.color;
    drawPoints(pen, project, stack, this.data, em);
    drawNames(pen, project, stack, this.data, em);
  }
}

function clamp(value, low, high) {
  return Math.min(high, Math.max(low, value));
}

function eachShown({ energy, shown }, kx, ky, visit) {
  for (let i = 0, node = 0; i < kx.length; i++) {
    for (let j = 0; j < ky.length; j++, node++) {
      if (shown[node] >= 0.5) visit(kx[i], ky[j], energy[node]);
    }
  }
}

/** Where a sheet has its highest `score(kx, ky)`, as (kx, ky, lifted energy). */
function bestNode(sheet, { kx, ky }, score) {
  let best = [-Infinity];
  eachShown(sheet, kx, ky, (x, y, energy) => {
    const value = score(x, y);
    if (value > best[0]) best = [value, x, y, energy + sheet.lift];
  });
  return best.slice(1);
}

/** Each sheet's energy range and lift, and the box around all that is shown. */
function stackOf({ surfaces, kx, ky }, apart) {
  const x = [Infinity, -Infinity],
    y = [...x],
    z = [...x];
  const widen = (span, value) => {
    span[0] = Math.min(span[0], value);
    span[1] = Math.max(span[1], value);
  };
  const sheets = [];
  for (const surface of surfaces) {
    const span = [Infinity, -Infinity];
    eachShown(surface, kx, ky, (across, along, energy) => {
      widen(x, across);
      widen(y, along);
      widen(span, energy);
    });
    if (span[0] <= span[1]) sheets.push({ ...surface, span, lift: 0 });
  }
  const gap = 0.35 * Math.max(0.01, ...sheets.map(({ span }) => span[1] - span[0]));
  let floor = 0;
  for (const sheet of sheets.sort((a, b) => b.span[0] + b.span[1] - a.span[0] - a.span[1])) {
    if (apart)
      [sheet.lift, floor] = [floor - sheet.span[1], floor - sheet.span[1] + sheet.span[0] - gap];
    sheet.span.forEach((energy) => widen(z, energy + sheet.lift));
  }
  // Rounded outwards, so that the box holds still from one result to the next.
  const padded = ([low, high]) => {
    if (!(high > low)) [low, high] = Number.isFinite(low) ? [low - 0.01, low + 0.01] : [0, 1];
    const step = tickStep(high - low) / 4;
    return [step * Math.floor(low / step - 0.2), step * Math.ceil(high / step + 0.2)];
  };
  return { sheets, apart, box: [x, y, z].map(padded) };
}

/** A function from (kx, ky, energy) to (pixels right, pixels down, nearness). */
function camera({ turn, tilt, zoom }, { box }, width, height, em) {
  const [middleX, middleY, middleZ] = box.map(([low, high]) => (low + high) / 2);
  const [halfX, halfY, halfZ] = box.map(([low, high]) => (high - low) / 2);
  const half = Math.max(halfX, halfY),
    reach = Math.hypot(halfX, halfY) / half;
  const [cos, sin, level, rise] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
  const across = (width - 6 * em) / (2 * reach),
    room = (height - 4 * em) / 2;
  const tall = clamp(room / across - 0.35 * reach, 0.6, 1.6 * HALF_HEIGHT);
  const scale = zoom * Math.min(across, room / (tall * level + reach * Math.abs(rise)));
  return (kx, ky, energy) => {
    const [x, y, z] = [
      (kx - middleX) / half,
      (ky - middleY) / half,
      (tall * (energy - middleZ)) / halfZ,
    ];
    const away = x * sin + y * cos;
    return [
      width / 2 + 1.4 * em + scale * (x * cos - y * sin),
      height / 2 - em - scale * (z * level + away * rise),
      scale * (z * rise - away * level),
    ];
  };
}

function tickStep(length) {
  const decade = 10 ** Math.floor(Math.log10(length / 3));
  return decade * [5, 2, 1].find((step) => step * decade <= length / 3 + 1e-12);
}

function drawAxes(pen, project, { box, apart }, { zone }, em) {
  const [x, y, z] = box;
  const line = (...corners) => {
    pen.beginPath();
    corners.forEach((corner) => pen.lineTo(...project(...corner).slice(0, 2)));
    pen.stroke();
  };
  const ticks = ([low, high], write) => {
    const step = tickStep(high - low),
      digits = Math.max(0, -Math.floor(Math.log10(step)));
    for (let i = Math.ceil(low / step); i * step <= high; i++) {
      write(i * step, (i * step).toFixed(digits).replace("-", "−"));
    }
  };
  const corners = [
    [x[0], y[0]],
    [x[1], y[0]],
    [x[1], y[1]],
    [x[0], y[1]],
  ];
  const best = (score) =>
    corners.reduce((a, b) => (score(project(...b, z[0])) > score(project(...a, z[0])) ? b : a));
  const [near, far, left] = [best((p) => p[2]), best((p) => -p[2]), best((p) => -p[0])];
  line(...[...corners, corners[0]].map((corner) => [...corner, z[0]]));
  corners.filter((c) => c !== near).forEach((corner) => line([...corner, z[0]], [...corner, z[1]]));
  if (zone.length) line(...[...zone, zone[0]].map((corner) => [...corner, z[0]]));

  pen.textAlign = "center";
  const centre = project((x[0] + x[1]) / 2, (y[0] + y[1]) / 2, z[0]);
  [
    ["kx (1/Å)", x, (k) => [k, near[1], z[0]]],
    ["ky (1/Å)", y, (k) => [near[0], k, z[0]]],
  ].forEach(([name, span, at]) => {
    const [start, end] = span.map((k) => project(...at(k)));
    if (Math.hypot(end[0] - start[0], end[1] - start[1]) < 6 * em) return;
    const middle = project(...at((span[0] + span[1]) / 2));
    const outward =
      (0.9 * em * (middle[0] - centre[0])) /
      Math.hypot(middle[0] - centre[0], middle[1] - centre[1] || 1);
    ticks(span, (k, text) => {
      const [across, down] = project(...at(k));
      // The two axes meet at the near corner, where their numbers would collide.
      if (Math.abs(across - project(...near, z[0])[0]) > 1.2 * em)
        pen.fillText(text, across + outward, down + 0.8 * em);
    });
    pen.fillText(name, middle[0] + 3 * outward, middle[1] + 2.3 * em);
  });

  const [foot, top] = z.map((energy) => project(...left, energy));
  if (Math.abs(foot[1] - top[1]) < 6 * em) return;
  pen.save();
  pen.translate(foot[0] - (apart ? 1 : 3.7) * em, (foot[1] + top[1]) / 2);
  pen.rotate(-Math.PI / 2);
  pen.fillText(apart ? "energy, with the bands moved apart" : "energy (eV)", 0, 0);
  pen.restore();
  if (apart) return;
  pen.textAlign = "right";
  const right = corners[(corners.indexOf(left) + 2) % 4];
  ticks(z, (energy, text) => {
    line([...left, energy], [...far, energy], [...right, energy]);
    pen.fillText(text, foot[0] - 0.4 * em, project(...left, energy)[1]);
  });
}

/** The zone's named points, over the top band. */
function drawPoints(pen, project, { sheets: [top] }, data, em) {
  pen.textAlign = "center";
  for (const [name, kx, ky] of top ? data.points : []) {
    const [, , energy] = bestNode(top, data, (x, y) => -((x - kx) ** 2 + (y - ky) ** 2));
    const [x, y] = project(kx, ky, energy);
    pen.fillText(name, x, y - 0.9 * em);
  }
}

/** Each band's number beside its rightmost point, pushed down where two would overlap. */
function drawNames(pen, project, { sheets }, data, em) {
  const [[, perKx, perKy]] = affine(project);
  const rightmost = (sheet) => bestNode(sheet, data, (kx, ky) => perKx * kx + perKy * ky);
  const labels = sheets.map((sheet) => [...project(...rightmost(sheet)), sheet]);
  let lowest = -Infinity;
  pen.textAlign = "left";
  for (const [x, y, , sheet] of labels.sort((a, b) => a[1] - b[1])) {
    lowest = Math.max(y, lowest + 1.1 * em);
    pen.fillStyle = sheet.colour;
    pen.fillText(sheet.name, x + 0.6 * em, lowest);
  }
}
