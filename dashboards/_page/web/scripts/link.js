// The websocket. The page asks again only when it has drawn the last answer, so a slow viewer
// skips results, and an unanswered question shows up a frozen server as well as a dead one.

const ASK_EVERY_MS = 200,
  SILENT_AFTER_MS = 3000,
  GIVE_UP_AFTER_MS = 20_000,
  RETRY_EVERY_MS = 1000;

class Link {
  /** `question()` gives what to ask for; the others are told of answers, verdicts and silence. */
  constructor({ question, onAnswer, onVerdict, onSilence }) {
    Object.assign(this, { question, onAnswer, onVerdict, onSilence, overdue: false });
    this.connect();
    setInterval(() => this.watch(), 250);
  }

  connect() {
    const url = new URL("ws" + location.search, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    const socket = (this.socket = new WebSocket(url));
    let opened = false;
    this.waitingSince = performance.now();
    socket.onopen = () => {
      opened = true;
      this.ask();
    };
    socket.onmessage = ({ data }) => this.receive(unpack(data));
    socket.onclose = () => this.lose(!opened);
  }

  ask() {
    clearTimeout(this.timer);
    if (this.socket.readyState !== WebSocket.OPEN) return;
    [this.waitingSince, this.idle] = [performance.now(), false];
    this.socket.send(JSON.stringify({ show: this.question() }));
  }

  /** Asks now if no question is under way, and otherwise straight after its answer. */
  hurry() {
    if (this.idle) this.ask();
    else this.hurried = true;
  }

  order(command) {
    if (this.socket.readyState !== WebSocket.OPEN || this.overdue) {
      this.onVerdict({ refused: "the monitor cannot be reached" });
    } else {
      this.socket.send(JSON.stringify({ order: command }));
    }
  }

  async receive(message) {
    if (!message.status) return this.onVerdict(message);
    [this.waitingSince, this.overdue] = [null, false];
    try {
      await this.onAnswer(message);
    } finally {
      this.timer = setTimeout(() => this.ask(), this.hurried ? 0 : ASK_EVERY_MS);
      [this.idle, this.hurried] = [true, false];
    }
  }

  watch() {
    const waited = this.waitingSince === null ? 0 : performance.now() - this.waitingSince;
    // Twice in a row, since a busy browser may run this before reading an answer that has come.
    if (this.overdue && waited > SILENT_AFTER_MS) this.onSilence("");
    if (this.overdue && waited > GIVE_UP_AFTER_MS) this.lose(false);
    this.overdue = waited > SILENT_AFTER_MS;
  }

  async lose(refused) {
    this.socket.onopen = this.socket.onmessage = this.socket.onclose = null;
    this.socket.close();
    this.waitingSince = null;
    if (!refused) this.onSilence("");
    else await this.explainRefusal();
    setTimeout(() => this.connect(), RETRY_EVERY_MS);
  }

  /** A browser does not say why a websocket failed, but a plain request can tell. */
  async explainRefusal() {
    const options = { method: "HEAD", signal: AbortSignal.timeout(2000) };
    const status = await fetch(location.href, options).then(
      ({ status }) => status,
      () => 0,
    );
    if (status === 401) location.reload();
    this.refusals = status === 200 ? (this.refusals ?? 0) + 1 : 0;
    this.onSilence(
      this.refusals > 1
        ? `The server refuses this page's websocket: try --allow-origin ${location.host}.`
        : "",
    );
  }
}
