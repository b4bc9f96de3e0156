// Fills surfaces in with a depth buffer. This does the work of WebGL, which wall screens and remote
// desktops often lack. It runs for every result and every turn, so it allocates nothing per node.

/** A projection's three outputs, each as [constant, per kx, per ky, per energy]. */
function affine(project) {
  const origin = project(0, 0, 0),
    units = [project(1, 0, 0), project(0, 1, 0), project(0, 0, 1)];
  return origin.map((start, axis) => [start, ...units.map((unit) => unit[axis] - start)]);
}

/** Where a corner's values lie in its stretch of `Raster.corners`. */
const [X, Y, NEAR, LEVEL, LIGHT, SHOWN, CORNER] = [0, 1, 2, 3, 4, 5, 6];

class Raster {
  /** The sheets as an image, coloured like their maps and lit from over the viewer's shoulder. */
  paint(sheets, { kx, ky, palette }, project, width, height, fineness) {
    this.clear(Math.ceil(width * fineness), Math.ceil(height * fineness));
    this.colours = Uint8Array.from(
      palette.flatMap((hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16))),
    );
    this.corners = new Float64Array(CORNER * kx.length * ky.length);
    const matrix = affine(project).map((output) => output.map((value) => value * fineness));
    const row = CORNER * ky.length;
    for (const sheet of sheets) {
      this.place(sheet, kx, ky, matrix);
      this.light(kx.length, ky.length);
      for (let start = 0; start < row * (kx.length - 1); start += row) {
        for (let a = start; a < start + row - CORNER; a += CORNER) {
          this.fill(a, a + CORNER, a + row);
          this.fill(a + row + CORNER, a + CORNER, a + row);
        }
      }
    }
    this.canvas.getContext("2d").putImageData(this.image, 0, 0);
    return this.canvas;
  }

  clear(width, height) {
    if (width !== this.width || height !== this.height) {
      Object.assign(this, { width, height, image: new ImageData(width, height) });
      this.canvas = new OffscreenCanvas(width, height);
      this.pixels = new Uint32Array(this.image.data.buffer);
      this.nearness = new Float32Array(width * height);
    }
    this.pixels.fill(0);
    this.nearness.fill(-Infinity);
  }

  place({ energy, shown, span, lift }, kx, ky, matrix) {
    const { corners } = this;
    const perEnergy = 255 / (span[1] - span[0] || 1);
    for (let i = 0, node = 0; i < kx.length; i++) {
      for (let j = 0; j < ky.length; j++, node++) {
        const at = CORNER * node;
        for (let axis = X; axis <= NEAR; axis++) {
          const m = matrix[axis];
          corners[at + axis] = m[0] + m[1] * kx[i] + m[2] * ky[j] + m[3] * (energy[node] + lift);
        }
        corners[at + LEVEL] = clamp(perEnergy * (energy[node] - span[0]), 0, 255);
        corners[at + SHOWN] = shown[node];
      }
    }
  }

  light(rows, columns) {
    const { corners } = this;
    const row = CORNER * columns;
    for (let i = 0, at = 0; i < rows; i++) {
      for (let j = 0; j < columns; j++, at += CORNER) {
        const below = i < rows - 1 ? at + row : at,
          above = i > 0 ? at - row : at,
          after = j < columns - 1 ? at + CORNER : at,
          before = j > 0 ? at - CORNER : at;
        const ux = corners[below + X] - corners[above + X],
          uy = corners[below + Y] - corners[above + Y],
          uz = corners[below + NEAR] - corners[above + NEAR],
          vx = corners[after + X] - corners[before + X],
          vy = corners[after + Y] - corners[before + Y],
          vz = corners[after + NEAR] - corners[before + NEAR];
        const nx = uy * vz - uz * vy,
          ny = uz * vx - ux * vz,
          nz = ux * vy - uy * vx;
        const facing =
          Math.abs(-0.3 * nx - 0.65 * ny + 0.7 * nz) / Math.sqrt(nx * nx + ny * ny + nz * nz);
        corners[at + LIGHT] = 0.62 + 0.38 * Math.min(facing || 0.7, 1);
      }
    }
  }

  /** One triangle, given by where its corners start in `corners`. */
  fill(a, b, c) {
    const { corners: v, width, pixels, nearness, colours } = this;
    if (Math.max(v[a + SHOWN], v[b + SHOWN], v[c + SHOWN]) < 0.5) return;
    const ax = v[a + X],
      ay = v[a + Y],
      bx = v[b + X] - ax,
      by = v[b + Y] - ay,
      cx = v[c + X] - ax,
      cy = v[c + Y] - ay;
    const area = bx * cy - cx * by;
    if (!area) return;
    const left = Math.max(0, Math.ceil(ax + Math.min(0, bx, cx))) | 0,
      right = Math.min(width - 1, Math.floor(ax + Math.max(0, bx, cx))) | 0,
      top = Math.max(0, Math.ceil(ay + Math.min(0, by, cy))) | 0,
      bottom = Math.min(this.height - 1, Math.floor(ay + Math.max(0, by, cy))) | 0;
    // The weights of corners b and c, which are linear in x and y.
    const qx = cy / area,
      qy = -cx / area,
      rx = -by / area,
      ry = bx / area;
    for (let y = top; y <= bottom; y++) {
      let q = qx * (left - ax) + qy * (y - ay),
        r = rx * (left - ax) + ry * (y - ay);
      for (let at = y * width + left; at <= y * width + right; at++, q += qx, r += rx) {
        const p = 1 - q - r;
        if (p < -1e-6 || q < -1e-6 || r < -1e-6) continue;
        const near = p * v[a + NEAR] + q * v[b + NEAR] + r * v[c + NEAR];
        if (near <= nearness[at]) continue;
        if (p * v[a + SHOWN] + q * v[b + SHOWN] + r * v[c + SHOWN] < 0.5) continue;
        const colour = 3 * ((p * v[a + LEVEL] + q * v[b + LEVEL] + r * v[c + LEVEL]) | 0);
        const light = p * v[a + LIGHT] + q * v[b + LIGHT] + r * v[c + LIGHT];
        nearness[at] = near;
        pixels[at] =
          0xff000000 |
          ((colours[colour + 2] * light) << 16) |
          ((colours[colour + 1] * light) << 8) |
          (colours[colour] * light);
      }
    }
  }
}
