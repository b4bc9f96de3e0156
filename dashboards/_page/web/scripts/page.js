// Joins the parts of the live page.

{
  const panels = makePanels();
  let link = null,
    lastHeard = null;
  const choices = new Choices(panels, () => link?.hurry());

  const showState = (state, run) => {
    if (document.body.dataset.state !== state) document.body.dataset.state = state;
    setText(find("title"), [state, run, "bandwatch"].filter(Boolean).join(" · "));
  };

  link = new Link({
    question: () => choices.question(),
    onVerdict: (verdict) => controls.verdict(verdict),

    async onAnswer({ build, status, busy, panels: drawings }) {
      if (build !== document.body.dataset.build) return location.reload();
      lastHeard = new Date();
      showStatus(status);
      showState(status.texts.state, status.texts.run);
      controls.update(status);
      for (const { name, section } of Object.values(panels))
        section.classList.toggle("busy", busy.includes(name));
      for (const [name, drawing] of Object.entries(drawings)) await panels[name].show(drawing);
      choices.update(status);
    },

    onSilence(reason) {
      const since = lastHeard
        ? ` since ${lastHeard.toLocaleTimeString("en-GB")}, so all below is old`
        : "";
      controls.said = [];
      showState("disconnected");
      setText(find('[data-text="state"]'), "disconnected");
      setText(find('[data-text="age"]'), "–");
      setText(
        find('[data-text="message"]'),
        reason || `No answer from bandwatch${since}. Trying again.`,
      );
    },
  });
  const controls = new Controls(link);
}
