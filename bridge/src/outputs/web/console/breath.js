// A breath test, step by step, whoever started it. The card shows the bridge's present state and keeps no result.

import { isLive, link } from "./api.js";
import { button, h, notice, reading, refresh } from "./dom.js";
import { follow } from "./stream.js";
import { formatTime, t, word } from "./text.js";

/** @typedef {import("./stream.js").State} State */

const POINTS = {
  code: "AnalyzerStat/Code",
  detail: "AnalyzerStat/AdCode",
  result: "AnalyzerStat/Result",
  outcome: "test/outcome",
};
const STEPS = ["ready", "waiting", "blowing", "analysing", "result"];
const [STANDBY, TESTING, LAST_OUTCOME] = [4, 5, 9];
/** While testing, by `AdCode`. After a breath that broke off, the analyser waits for another. */
const TESTING_STEPS = ["waiting", "blowing", "waiting", "analysing"];
const BROKEN_OFF = 2;
const TONES = { pass: "good", fail: "bad" };

/**
 * The messages of `POINTS`, under the same keys. A device that is not online has none.
 * @param {?State} state
 */
function analyser(state) {
  if (state?.status !== "online") return {};
  return Object.fromEntries(Object.entries(POINTS).map(([key, point]) => [key, state.values.get(point)]));
}

/** The present step, if it is one of a test, and what to tell the visitor. */
function describe(state) {
  if (!state) return { text: t(isLive() ? "loading" : "breath.unknown") };
  if (state.status !== "online") return { text: word("status", state.status ?? "offline") };
  const { code, detail } = analyser(state);
  if (!code || code.value === null) return { text: word("quality", code?.reason ?? "waiting") };
  if (code.value === STANDBY) return { step: "ready", text: t("breath.ready.says") };
  if (code.value === TESTING) {
    const step = TESTING_STEPS[detail?.value] ?? "waiting";
    return { step, text: t(detail?.value === BROKEN_OFF ? "breath.again" : `breath.${step}.says`) };
  }
  if (code.value > TESTING && code.value <= LAST_OUTCOME) return { step: "result", text: t("breath.result.says") };
  return { text: [t("breath.not_ready"), code.text, detail?.text].filter(Boolean).join(" · ") };
}

const stepList = (current) =>
  STEPS.map((step, index) =>
    h(
      index < STEPS.indexOf(current) ? "li.done" : "li",
      { "aria-current": step === current && "step" },
      t(`breath.${step}`),
    ),
  );

/** The outcome of the current test, if there is one. */
function currentOutcome(state) {
  const { outcome, result } = analyser(state);
  if (outcome?.quality !== "good" || !outcome.value) return null;
  const isMeasured = outcome.value in TONES && typeof result?.value === "number";
  return { name: outcome.value, time: outcome.time, result: isMeasured && result };
}

const outcomeNotice = ({ name, time, result }) =>
  notice(
    TONES[name] ?? "uncertain",
    h("strong", {}, word("outcome", name)),
    result && h("p.large", {}, reading(result)),
    h("small", {}, formatTime(time)),
  );

/**
 * A start from this page. The bridge clears its outcome at a start, but this one may not have reached it. So until the
 * start is over, the bridge's outcome may be the previous visitor's.
 */
class Start {
  result = null;
  #answeredAt = Infinity;
  /** The analyser in the first state after the answer. */
  #atAnswer = null;

  answer(result) {
    this.result = result;
    this.#answeredAt = performance.now();
  }

  /**
   * A start that failed is over only when another test begins or ends.
   * @param {State} state
   */
  isOver(state) {
    if (state.asOf < this.#answeredAt) return false;
    const present = analyser(state);
    this.#atAnswer ??= present;
    const isNew = (key) => present[key].time !== this.#atAnswer[key]?.time;
    const hasBegun = present.code?.value === TESTING && isNew("code");
    const hasEnded = currentOutcome(state) !== null && isNew("outcome");
    return this.result.ok || hasBegun || hasEnded;
  }
}

/**
 * `start` and `stop` are false where they are not allowed. `explain` draws the result of a start that failed.
 * @param {string} device
 * @param {{start: false | (() => void), stop: false | (() => void), explain: (result: object) => Node}} actions
 * @param {AbortSignal} signal
 */
export function breathCard(device, { start, stop, explain }, signal) {
  const steps = h("ol.steps.live");
  const says = h("p.says", { role: "status" });
  const outcome = h("div.outcome", { role: "status" });
  const problem = h("div", { role: "alert" });
  /** @type {?State} */
  let state = null;
  /** @type {?Start} */
  let lastStart = null;

  function show() {
    const live = isLive() ? state : null;
    const { step, text } = describe(live);
    const isStarting = lastStart && !lastStart.result;
    refresh(steps, step ?? null, stepList);
    refresh(says, isStarting && live ? t("command.waiting") : text, (shown) => shown);
    refresh(problem, lastStart?.result ?? null, (result) => result?.ok === false && explain(result));
    refresh(outcome, lastStart ? null : currentOutcome(live), (shown) => shown && outcomeNotice(shown));
  }

  async function noteStart({ detail: command }) {
    if (command.device !== device || command.target !== "startTest") return;
    const started = new Start();
    lastStart = started;
    show();
    started.answer(await command.result);
    show();
  }

  link.addEventListener("command", noteStart, { signal });
  link.addEventListener("change", show, { signal });
  follow(signal, { device, point: `{${Object.values(POINTS)}}` }, (next) => {
    state = next;
    if (state && lastStart?.isOver(state)) lastStart = null;
    show();
  });
  show();
  const tools = [
    start && button(t("breath.start"), start, { class: "primary" }),
    stop && button(t("breath.stop"), stop),
  ];
  return h(
    "section.card",
    { "aria-label": t("breath") },
    h("div.heading", {}, h("h2", {}, t("breath")), h("div.tools", {}, tools)),
    steps,
    says,
    problem,
    outcome,
  );
}
