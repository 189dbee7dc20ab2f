// A device's state from the bridge's event stream, for as long as it is known to be the present one.

import { parse, route, setSilent } from "./api.js";

/**
 * The bridge had this state at `asOf` or later, by `performance.now()`.
 * @typedef {{status?: string, values: Map<string, import("./api.js").Value>, asOf: number}} State
 */

/** The oldest that a state may be. The bridge sends a tick twice a second. */
const MAX_AGE = 2500;
const RETRY = 1000;
/** States that were held up on their way arrive together. Of those within this time, only the last is shown. */
const BURST = 50;
/** By how much the browser's clock may run faster than the bridge's. */
const DRIFT = 0.0005;

/**
 * Calls `show` with each whole state, and with null when the stream breaks, falls silent or lags. Then it connects
 * again, until `signal` aborts.
 * @param {AbortSignal} signal
 * @param {{device: string, point: string}} query
 * @param {(state: ?State) => void} show
 */
export function follow(signal, query, show) {
  const source = Symbol();
  let stream;
  let timer;
  /** When the last tick left the bridge, at the earliest. Before the first tick, when the stream was asked for. */
  let asOf;
  let heardAtDate;
  /** The newest state, while it waits for the end of a burst. */
  let unshown = null;

  // `performance.now()` may stand still while the computer sleeps. `Date.now()` can only add to the age.
  const timeLeft = () => MAX_AGE - Math.max(performance.now() - asOf, Date.now() - heardAtDate);

  function heard(time) {
    asOf = time;
    heardAtDate = Date.now();
    clearTimeout(timer);
    timer = setTimeout(reopen, timeLeft());
  }

  function open() {
    const values = new Map();
    let status;
    let lastElapsed = 0;
    stream = new EventSource(route(["stream"], { ...query, tick: true }));
    stream.onerror = reopen;
    heard(performance.now());

    const on = (name, handle) => stream.addEventListener(name, ({ data }) => handle(parse(data)));
    on("status", (message) => (status = message.status));
    on("value", (message) => values.set(message.point, message));
    on("removed", () => {
      status = undefined;
      values.clear();
    });
    on("tick", ({ elapsed_ms: elapsed }) => {
      // A frozen tab may get the messages that waited before its timer fires.
      if (timeLeft() <= 0) return reopen();
      // By the bridge's count and not by arrival, so a tick that was held up on its way is as old as it really is.
      heard(Math.min(asOf + (elapsed - lastElapsed) * (1 + DRIFT), performance.now()));
      lastElapsed = elapsed;
      if (!unshown) setTimeout(showNewest, BURST);
      unshown = { status, values: new Map(values), asOf };
    });
  }

  function showNewest() {
    if (!unshown) return;
    if (timeLeft() <= 0) return reopen();
    show(unshown);
    unshown = null;
    setSilent(source, false);
  }

  function close() {
    unshown = null;
    stream.close();
    clearTimeout(timer);
  }

  // The browser would give up for good after an error status. Closing also discards what a stalled link still holds.
  function reopen() {
    close();
    show(null);
    setSilent(source, true);
    timer = setTimeout(open, RETRY);
  }

  // A hidden tab's timers are slowed down.
  document.addEventListener("visibilitychange", () => timeLeft() > 0 || reopen(), { signal });
  signal.addEventListener("abort", () => {
    close();
    setSilent(source, false);
  });
  open();
}
