// Puts drawings (see _drawing.py) and the status on screen. Text only ever goes in as text.

const find = (selector, within = document) => within.querySelector(selector);
const findAll = (selector, within = document) => [...within.querySelectorAll(selector)];

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that it can be selected and copied. */
function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/** Whether `value` differs from the last one given for `owner`. */
function isNew(owner, value) {
  const [before, now] = [isNew.seen.get(owner), JSON.stringify(value)];
  isNew.seen.set(owner, now);
  return before !== now;
}
isNew.seen = new WeakMap();

function setTable(table, rows) {
  if (!isNew(table, rows)) return;
  table.replaceChildren(
    ...rows.map((row) => element("tr", {}, ...row.map((text) => element("td", {}, text)))),
  );
}

function showStatus({ texts, flagged, tables }) {
  for (const target of findAll("[data-text]")) {
    setText(target, texts[target.dataset.text] ?? "");
    target.classList.toggle("flagged", flagged.includes(target.dataset.text));
  }
  for (const table of findAll("[data-table]")) setTable(table, tables[table.dataset.table]);
}

function fromBase64(text) {
  // Many times faster, but only in recent browsers.
  if (Uint8Array.fromBase64) return Uint8Array.fromBase64(text);
  const letters = atob(text),
    bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  return bytes;
}

/** Reads JSON in which arrays are packed as base64. */
function unpack(text) {
  return JSON.parse(text, (key, value) => {
    if (value?.$map) return new Map(value.$map);
    if (value?.$array === undefined) return value;
    const bytes = fromBase64(value.$array);
    if (value.shape.length === 1) return new Float64Array(bytes.buffer);
    return imageArray(bytes.buffer, value);
  });
}

class Panel {
  constructor(section, emptyPlot) {
    Object.assign(this, { section, emptyPlot, name: section.dataset.panel, extra: {}, plot: null });
    this.content = find(".content", section);
    this.surfaces = this.content.tagName === "CANVAS" ? new Surfaces(this.content) : null;
    /** Called with the point in the plot's own units. */
    this.onTap = () => {};
    /** The panels, this one included, whose x axes zoom together. */
    this.linked = [this];
    this.unzoom = find(".unzoom", section);
    this.unzoom?.addEventListener("click", () => this.resetZoom());
  }

  async show(drawing) {
    const { section } = this;
    const [headline, ...reason] = drawing.note.split("\n");
    this.extra = drawing.extra;
    section.classList.toggle("empty", Boolean(drawing.note));
    find(".note", section).replaceChildren(element("b", {}, headline), reason.join("\n"));
    setText(find(".reading", section), drawing.reading);
    setText(find(".caption", section), drawing.caption);
    const mark = ([colour, kind, text]) =>
      element("span", {}, element("i", { className: kind, style: `color: ${colour}` }), text);
    find(".legend", section).replaceChildren(...drawing.legend.map(mark));
    if (drawing.shape) {
      section.classList.add("shaped");
      section.style.setProperty("--shape", drawing.shape);
      section.style.setProperty(
        "--side",
        drawing.models.bar?.visible === false ? "76px" : "calc(76px + 3.4rem)",
      );
    }
    if (this.surfaces) this.surfaces.show(drawing.extra);
    else if (!this.emptyPlot) setTable(find("table", section), drawing.table);
    else if (!drawing.note) await this.fill(drawing);
    section.dataset.result = drawing.result;
  }

  /** A plot is built when it first has something to show, which keeps the page quick to open. */
  async fill(drawing) {
    this.plot ??= new Plot(this.emptyPlot);
    this.plot.fill(drawing);
    if (this.plot.mounted) return;
    await this.plot.mount(this.content, {
      onTap: (x, y) => this.onTap(x, y),
      onZoom: () => this.shareZoom(),
    });
  }

  /** A zoomed plot no longer follows its data, and says so. */
  shareZoom() {
    const range = this.plot.zoom("x");
    this.unzoom.hidden = !range && !this.plot.zoom("y");
    for (const other of this.linked.filter((panel) => range && panel !== this && panel.plot)) {
      other.plot.zoomX(range);
      other.unzoom.hidden = false;
    }
  }

  resetZoom() {
    for (const panel of this.linked.filter(({ plot, unzoom }) => plot && !unzoom.hidden)) {
      panel.plot.resetZoom();
      panel.unzoom.hidden = true;
    }
  }
}

function makePanels() {
  const plots = JSON.parse(find("#plots").textContent);
  return Object.fromEntries(
    findAll("[data-panel]").map((section) => [
      section.id,
      new Panel(section, plots[section.dataset.panel]),
    ]),
  );
}
