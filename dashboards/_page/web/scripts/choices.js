// What this viewer looks at (see _choice.py). None of it reaches the monitor.

const field = (name) => find(`[name="${name}"]`);

function setOptions(select, options) {
  if (!isNew(select, options)) return;
  const chosen = select.value;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  if (options.some(([value]) => String(value) === chosen)) select.value = chosen;
}

const bandOptions = (bands, labels) => bands.map((band) => [band, labels[band]]);
const nearest = (values, x) => values.reduce((a, b) => (Math.abs(b - x) < Math.abs(a - x) ? b : a));
const MAP_VIEWS = ["bands", "data"];
const TIME_PANELS = ["distance", "shift", "rate", "traces", "tracked", "fermi_level", "fermi_width"];
const FIT_PANELS = ["measured", "model", "residual"];

function pointAlong({ stations, corners }, distance) {
  const passed = stations.findLastIndex((station) => station <= distance);
  const leg = clamp(passed, 0, corners.length - 2);
  const share = clamp((distance - stations[leg]) / (stations[leg + 1] - stations[leg]), 0, 1);
  return corners[leg].map((k, i) => k + share * (corners[leg + 1][i] - k));
}

class Choices {
  constructor(panels, onChange) {
    Object.assign(this, { panels, onChange, chosen: {}, lineStart: null });
    for (const name of ["quantity", "source", "trace", "tracked", "pumped"])
      this.follow(name, (value) => value);
    for (const name of ["band", "energy", "delay", "span"])
      this.follow(name, (value) => (value ? Number(value) : null));
    for (const name of TIME_PANELS) panels[name].linked = TIME_PANELS.map((other) => panels[other]);
    for (const input of findAll('[name="span"], [name="trace"], [name="tracked"]')) {
      input.addEventListener("input", () => panels.shift.resetZoom());
    }
    for (const input of findAll('[name="pumped"]'))
      input.addEventListener("input", () => panels.pumped.resetZoom());
    field("apart").oninput = ({ target }) =>
      panels.surfaces.surfaces.show(panels.surfaces.extra, target.checked);
    for (const input of findAll('[name="view"]'))
      input.oninput = () => (location.hash = input.value);
    addEventListener("hashchange", () => this.showView());
    for (const panel of findAll(".panel")) panel.style.gridArea = panel.id;
    this.wireClicks();
    this.showView();
  }

  question() {
    const shown = Object.values(this.panels).filter(({ section }) => !section.hidden);
    const room = (this.panels.gallery.section.hidden ? this.panels.difference : this.panels.gallery)
      .content.parentElement;
    const aspect = clamp(
      Math.round((10 * room.clientWidth) / room.clientHeight) / 10 || 1,
      0.1,
      10,
    );
    return { ...this.chosen, aspect, panels: document.hidden ? [] : shown.map(({ name }) => name) };
  }

  choose(change) {
    Object.assign(this.chosen, change);
    const past = this.chosen.past ?? null;
    document.body.classList.toggle("past", past !== null);
    find("#past").hidden = past === null;
    // The time axis is the beamline's local time, written as if it were UTC.
    if (past !== null)
      setText(find("#past span"), `Looking back at ${new Date(past).toISOString().slice(11, 19)}`);
    find("#usual-path").hidden = !this.chosen.line;
    this.onChange();
  }

  follow(name, read) {
    for (const input of findAll(`[name="${name}"]`)) {
      input.addEventListener("input", () => this.choose({ [name]: read(input.value) }));
    }
  }

  /** Raw events have a view of their own, and a cut has no maps. */
  offers(view) {
    if (this.cut && MAP_VIEWS.includes(view)) return false;
    return view === "run" || (view === "raw") === Boolean(this.raw);
  }

  showView() {
    const tabs = findAll('[name="view"]').filter(({ value }) => this.offers(value));
    const tab = tabs.find(({ value }) => `#${value}` === location.hash) ?? tabs[0];
    tab.checked = true;
    document.body.dataset.view = tab.value;
    for (const part of findAll("[data-views]")) {
      const { views, cutViews = views } = part.dataset;
      part.hidden = !(this.cut ? cutViews : views).split(" ").includes(tab.value);
    }
    this.setDrawing(false);
  }

  wireClicks() {
    const { panels } = this;
    for (const name of TIME_PANELS) {
      panels[name].onTap = (time) => this.choose({ past: nearest(panels[name].extra.times, time) });
    }
    find("#now").onclick = () => this.choose({ past: null });
    find("#draw").onclick = () => this.setDrawing(!document.body.classList.contains("drawing"));
    find("#usual-path").onclick = () => this.setLine(null);
    panels.slice.onTap = (...point) => {
      if (!document.body.classList.contains("drawing")) return this.choose({ point });
      if (this.lineStart) return this.setLine([...this.lineStart, ...point]);
      this.lineStart = point;
      setText(find("#draw"), "Now click its end");
      this.choose({ point });
    };
    panels.map.onTap = (...point) => this.choose({ point });
    panels.cut.onTap = (distance) => this.choose({ point: pointAlong(panels.cut.extra, distance) });
    for (const name of FIT_PANELS) {
      panels[name].linked = FIT_PANELS.map((other) => panels[other]);
      panels[name].onTap = (distance, energy) => {
        field("energy").value = energy;
        this.choose({ point: pointAlong(panels[name].extra, distance), energy });
      };
    }
    panels.gallery.onTap = (x, y) => {
      const inside = ([, left, bottom, width, height]) =>
        x >= left && x <= left + width && y >= bottom && y <= bottom + height;
      const [band] = panels.gallery.extra.tiles.find(inside) ?? [];
      if (band === undefined) return;
      field("band").value = band;
      location.hash = "bands";
      this.choose({ band });
    };
    panels.response.onTap = panels.reshaping.onTap = (x) => {
      const { centres } = panels.response.extra;
      field("delay").value = centres.indexOf(nearest(centres, x));
      this.choose({ delay: Number(field("delay").value) });
    };
  }

  setDrawing(drawing) {
    this.lineStart = null;
    document.body.classList.toggle("drawing", drawing);
    setText(find("#draw"), drawing ? "Click its start on the map" : "Draw a line");
    this.onChange();
  }

  setLine(line) {
    this.setDrawing(false);
    for (const name of ["cut", "measured", "mdc"]) this.panels[name].resetZoom();
    this.choose({ line });
  }

  /** Fits the inputs to the run, and to what the server chose where the viewer has not. */
  update({ setup, epoch }) {
    if (epoch !== this.epoch && this.chosen.past) this.choose({ past: null });
    this.epoch = epoch;
    if (setup.raw !== this.raw || setup.cut !== this.cut) {
      Object.assign(this, { raw: setup.raw, cut: setup.cut });
      document.body.classList.toggle("cut", setup.cut);
      for (const { value, parentElement: tab } of findAll('[name="view"]'))
        tab.hidden = !this.offers(value);
      this.showView();
    }
    setOptions(field("band"), bandOptions(setup.bands, setup.labels));
    setOptions(
      field("tracked"),
      setup.tracked.map((name) => [name, name]),
    );
    field("band").hidden = !setup.bands.length;
    field("tracked").hidden = setup.tracked.length < 2;
    Object.assign(field("energy"), setup.energy);
    if (this.chosen.energy === undefined) field("energy").value = this.panels.slice.extra.energy;

    const { fourth } = setup,
      tab = find('[name="view"][value="delay"]').parentElement;
    tab.hidden = !fourth || setup.raw;
    find("#delay-bar").hidden = !fourth || document.body.dataset.view === "run";
    if (!fourth) return;
    setText(tab.lastChild, fourth.name === "delay" ? "Time-resolved" : "Fourth axis");
    field("delay").max = fourth.bins - 1;
    if (this.chosen.delay === undefined) field("delay").value = fourth.usual;
    const value = fourth.first + fourth.step * field("delay").value;
    setText(find("#delay-bar span"), fourth.name);
    setText(
      find("#delay-bar output"),
      `${value.toFixed(fourth.digits).replace("-", "−")} ${fourth.unit}`,
    );
  }
}
