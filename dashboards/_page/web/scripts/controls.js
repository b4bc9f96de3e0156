// Commands to the monitor. The server checks the right to give them; a read-only page merely
// lacks the widgets.

const SPEEDS = [0.5, 1, 2, 5, 10, 30, 100];

class Controls {
  constructor(link) {
    Object.assign(this, { link, said: [], setup: null, seeking: false });
    this.drawer = find("#controls");
    if (this.drawer) this.wire();
  }

  /** `words` are shown once the monitor has accepted the command. */
  send(words, command, values = {}) {
    this.said.push(words);
    this.link.order({ command, ...values });
  }

  wire() {
    const toggle = (open) => {
      this.drawer.hidden = !open;
      find("#open-controls").ariaExpanded = open;
    };
    find("#open-controls").onclick = () => toggle(this.drawer.hidden);
    addEventListener("keydown", ({ key }) => key === "Escape" && toggle(false));

    for (const button of findAll("[data-pause]")) {
      button.onclick = () =>
        this.send(this.setup?.paused ? "Resuming." : "Pausing.", "pause", {
          paused: !this.setup?.paused,
        });
    }
    find('[data-command="reset"]').onclick = () => this.send("Emptying the window.", "reset");
    find('[data-command="save"]').onclick = () => this.send("Saving a snapshot.", "save");
    for (const button of findAll("[data-reference]")) {
      const words = `Measuring drift from ${button.textContent.toLowerCase()}.`;
      button.onclick = () => this.send(words, "set_reference", { to: button.dataset.reference });
    }
    const onSubmit = (name, act) => {
      find(`#${name}-form`).onsubmit = (event) => {
        event.preventDefault();
        act(new FormData(event.target));
      };
    };
    field("kind").oninput = () => (field("length").disabled = field("kind").value === "all");
    onSubmit("window", (form) => {
      const window =
        form.get("kind") === "all" ? {} : { [form.get("kind")]: Number(form.get("length")) };
      this.send("Changing the window.", "set_window", { window });
    });
    onSubmit("target", (form) =>
      this.send("Changing the target.", "set_target", { mev: Number(form.get("mev")) }),
    );
    onSubmit("bands", (form) => {
      const bands = form.getAll("followed").map(Number);
      if (bands.length) this.send("Changing the bands.", "choose_bands", { bands });
      else this.notify("Tick at least one band.", true);
    });
    onSubmit("nudge", (form) => {
      this.send("Nudging the seed.", "nudge_seed", {
        band: Number(form.get("nudged")),
        ev: form.get("mev") / 1000,
      });
    });
    field("speed").onchange = ({ target }) =>
      this.send("Changing the speed.", "set_speed", { speed: Number(target.value) || null });
    field("seek").oninput = () => (this.seeking = true);
    field("seek").onchange = ({ target }) => {
      this.seeking = false;
      this.send("Seeking.", "seek", { time: this.setup.playback.start + Number(target.value) });
    };
  }

  verdict({ refused }) {
    const words = this.said.shift() ?? "Accepted.";
    this.notify(refused ? `Refused: ${refused}` : words, Boolean(refused));
  }

  notify(text, refused) {
    const notice = Object.assign(find("#notice"), {
      textContent: text,
      hidden: false,
      className: refused ? "refused" : "",
    });
    clearTimeout(this.timer);
    this.timer = setTimeout(() => (notice.hidden = true), refused ? 12_000 : 3000);
  }

  /** A form is rewritten only when the monitor's own value changes, never under someone's hands. */
  update({ setup }) {
    this.setup = setup;
    this.updatePlayback(setup.playback);
    if (!this.drawer) return;
    for (const button of findAll("[data-pause]"))
      setText(button, setup.paused ? "Resume" : "Pause");
    if (isNew(field("kind"), setup.window)) {
      field("kind").value = ["seconds", "events"].find((kind) => setup.window[kind]) ?? "all";
      field("length").value = setup.window.seconds ?? setup.window.events ?? "";
      field("kind").oninput();
    }
    if (isNew(find("#target-form"), setup.target)) find("#target-form input").value = setup.target;
    const offered = Array.from({ length: setup.seed_bands }, (_, band) => band);
    const followed = setup.bands.length ? setup.bands : offered;
    setOptions(field("nudged"), bandOptions(followed, setup.labels));
    if (isNew(find("#band-boxes"), [setup.labels, followed])) {
      const box = (band) =>
        element("input", {
          type: "checkbox",
          name: "followed",
          value: band,
          checked: followed.includes(band),
          ariaLabel: `Follow ${setup.labels[band]}`,
        });
      find("#band-boxes").replaceChildren(
        ...offered.map((band) => element("label", {}, box(band), setup.labels[band])),
      );
    }
  }

  updatePlayback(playback) {
    find("#playback").hidden = !playback;
    if (!playback) return;
    const { start, end, position, speed } = playback;
    field("seek").max = end - start;
    if (!this.seeking) field("seek").value = position - start;
    if (!isNew(find("#playback"), speed)) return;
    const speeds = [...new Set([...SPEEDS, speed ?? 1])].sort((a, b) => a - b);
    setOptions(field("speed"), [
      ...speeds.map((times) => [times, `${times}×`]),
      ["max", "flat out"],
    ]);
    field("speed").value = speed ?? "max";
  }
}
