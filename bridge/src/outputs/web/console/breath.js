// A breath test, step by step. The steps follow the analyser, whoever started the test.

import { follow, now } from "./api.js";
import { button, fill, h, notice, reading, refresh } from "./dom.js";
import { formatTime, t, word } from "./text.js";

const STEPS = ["ready", "waiting", "blowing", "analysing", "result"];
const [STANDBY, TESTING, LAST_OUTCOME] = [4, 5, 9];
/** While testing, by `AdCode`. After a breath that broke off, the analyser waits for another. */
const TESTING_STEPS = ["waiting", "blowing", "waiting", "analysing"];
const BROKEN_OFF = 2;
const TONES = { pass: "good", fail: "bad" };

/** The present step, if it is one of a test, and what to tell the visitor. */
function describe({ code, detail }) {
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

const outcomeNotice = ({ outcome, result, unit, time = now() }) =>
  notice(
    TONES[outcome] ?? "uncertain",
    h("strong", {}, word("outcome", outcome)),
    typeof result === "number" && h("p.large", {}, reading({ value: result, unit })),
    h("small", {}, formatTime(time)),
  );

/**
 * `start` and `stop` are false where they are not allowed. `start` gives the test's fields, or the `problem` to show.
 * @param {string} device
 * @param {{start: false | (() => Promise<object>), stop: false | (() => void)}} actions
 * @param {AbortSignal} signal
 */
export function breathCard(device, { start, stop }, signal) {
  const steps = h("ol.steps.live");
  const says = h("p.says.live", { role: "status" });
  const outcome = h("div.outcome", { role: "status" });
  const problem = h("div", { role: "alert" });
  const analyser = {};
  let timer;

  function show() {
    const { step, text } = describe(analyser);
    refresh(steps, step ?? null, stepList);
    refresh(says, text, () => text);
  }

  function value(message) {
    if (message.point === "AnalyzerStat/AdCode") analyser.detail = message;
    if (message.point === "AnalyzerStat/Code") {
      // One visitor's result must not stand beside the next one's test.
      if (message.value === TESTING) fill(outcome);
      analyser.code = message;
    }
    // The two codes change together but arrive one by one, and half a change would show a wrong step.
    clearTimeout(timer);
    timer = setTimeout(show, 50);
  }

  async function run() {
    const test = await start();
    fill(problem, test.problem);
    if (test.ok) fill(outcome, outcomeNotice(test));
  }

  const event = (test) => test.type === "test" && !test.late && fill(outcome, outcomeNotice(test));
  follow(signal, { device, point: "AnalyzerStat/*" }, { value, event });
  show();
  const tools = [start && button(t("breath.start"), run, { class: "primary" }), stop && button(t("breath.stop"), stop)];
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
