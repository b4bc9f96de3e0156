// The only script that touches BokehJS. Some of what it uses is not public there, so this is the
// file to check when Bokeh is upgraded.

Bokeh.logger.set_level("warn");

/** `layout` has the array's `dtype` and `shape`. */
const imageArray = (buffer, layout) => Bokeh.require("core/util/ndarray").ndarray(buffer, layout);

/** Bokeh mismeasures text sized in rem, so it is given pixels, anew when the window changes. */
function followFontSize(doc) {
  const sizes = [];
  for (const model of doc.all_models) {
    for (const { attr } of [...model].filter(({ attr }) => attr.endsWith("text_font_size"))) {
      const size = model[attr].value ?? model[attr];
      if (size.endsWith("rem")) sizes.push([model, attr, parseFloat(size)]);
    }
  }
  const apply = () => {
    const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
    for (const [model, attr, size] of sizes) {
      const value = `${Math.round(size * rem)}px`;
      model.setv({ [attr]: typeof model[attr] === "string" ? value : { value } });
    }
  };
  addEventListener("resize", apply);
  apply();
}

class Plot {
  /** `empty` is a Bokeh document, as JSON. */
  constructor(empty) {
    this.doc = Bokeh.require("document").Document.from_json(empty);
    [this.figure] = this.doc.roots();
    this.mounted = false;
  }

  fill({ sources, models }) {
    const named = [...this.doc.all_models].filter(({ name }) => name);
    // The data go last: a new label paints at once, which glyphs cannot do while taking them in.
    for (const model of named) model.setv(models[model.name] ?? {});
    for (const source of named.filter(({ type }) => type === "ColumnDataSource")) {
      source.data =
        sources[source.name] ?? Object.fromEntries(source.columns().map((name) => [name, []]));
    }
    // Bokeh does not make room by itself when a colour bar's numbers grow longer.
    const scale = [models.colours?.low, models.colours?.high].map((limit) => limit?.toPrecision(2));
    if (isNew(this, scale) && this.mounted)
      setTimeout(() => Bokeh.index.get_one(this.figure).invalidate_layout());
  }

  async mount(container, { onTap, onZoom }) {
    this.mounted = true;
    followFontSize(this.doc);
    const on = (event, execute) => this.figure.on_event(event, { execute });
    // Bokeh takes any two quick clicks for a double one, however far apart they are.
    for (const event of ["tap", "doubletap"])
      on(event, ({ x, y }) => Number.isFinite(x + y) && onTap(x, y));
    on("rangesupdate", onZoom);
    // A click would otherwise leave a focus ring around the plot.
    container.onmousedown = (event) => event.preventDefault();
    await Bokeh.embed.add_document_standalone(this.doc, container);
  }

  /** The range that the viewer has zoomed `axis` to, or null while it follows the data. */
  zoom(axis) {
    const { start, end, have_updated_interactively: zoomed } = this.figure[`${axis}_range`];
    return zoomed ? { start, end } : null;
  }

  zoomX(range) {
    this.figure.x_range.have_updated_interactively = true;
    this.figure.x_range.setv(range);
  }

  releaseWheel() {
    this.figure.toolbar.gestures.scroll.active.active = false;
  }

  resetZoom() {
    this.figure.reset.emit();
  }
}
