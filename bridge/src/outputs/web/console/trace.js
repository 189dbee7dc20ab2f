// A device's wire trace: requests and replies.

import { poll, request, route } from "./api.js";
import * as dom from "./dom.js";
import { formatCount, formatTime, t } from "./text.js";

const { badge, button, empty, h, notice, refresh } = dom;

const LISTED = 200;
const SHOWN_CHARACTERS = 20_000;

function side(title, text = "", isCut = false) {
  return h(
    "div",
    {},
    h("h3", {}, title),
    h("pre", { tabindex: 0 }, text.slice(0, SHOWN_CHARACTERS)),
    (isCut || text.length > SHOWN_CHARACTERS) && h("small", {}, t("trace.cut")),
  );
}

/** Bytes that are not UTF-8, with an escape for each one outside ASCII. */
const escaped = (base64) => atob(base64).replace(/[\x80-\xff]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16)}`);

function exchange(line) {
  const { time, title, request: question, reply, reply_base64: bytes, cut } = JSON.parse(line);
  const sides = h("div.pair");
  const answer = () => side(t("trace.reply"), reply ?? escaped(bytes ?? ""), cut);
  return h(
    "details",
    { ontoggle: () => refresh(sides, true, () => [side(t("trace.request"), question), answer()]) },
    h("summary", {}, h("span.muted", {}, formatTime(time, { milliseconds: true })), " ", h("code", {}, title)),
    sides,
  );
}

function recorder({ name }, signal) {
  const url = route([name, "trace"]);
  const fetchTrace = () => request(url, { timeout: 30_000 });
  const state = h("span.live", { role: "status" });
  const remark = h("div");
  const exchanges = h("div.exchanges");
  const showExchanges = dom.keyedChildren(exchanges, exchange);

  function show(text) {
    const [head, ...lines] = text.split("\n").filter(Boolean);
    const { recording } = JSON.parse(head);
    refresh(state, recording, () => badge(recording ? "good" : "plain", t(recording ? "trace.on" : "trace.off")));
    record.textContent = t(recording ? "trace.prolong" : "trace.start");
    // The list holds still while an exchange is being read.
    if (lines.length > 0 && exchanges.querySelector("[open]")) return;
    showExchanges(lines.slice(-LISTED).reverse());
    refresh(remark, lines.length, (count) => [
      count === 0 && empty(t("trace.none")),
      count > LISTED && empty(t("trace.more", { listed: LISTED, count: formatCount(count) })),
    ]);
  }

  const refused = ({ message }) => refresh(remark, message, () => notice("bad", message));
  const reload = poll(signal, { every: 2000, load: async () => (await fetchTrace()).text(), show, refused });
  const sender = (method) => () => request(url, { method }).then(reload, (error) => dom.toast(dom.explain(error)));
  const record = button(t("trace.start"), sender("POST"), { class: "primary" });
  const download = dom.downloadButton(t("download"), `${name}-trace.jsonl`, async () => (await fetchTrace()).blob());
  return {
    tools: [record, button(t("trace.clear"), sender("DELETE")), download],
    body: [h("p.muted", {}, state, " ", t("trace.about")), h("div.card.flush", {}, exchanges, remark)],
  };
}

/** @param {import("./dom.js").Context} context */
export function tracePage({ session, devices, query, signal }) {
  if (session.access !== "write") return [dom.heading(t("trace")), empty(t("trace.needs_write"))];
  return dom.devicePage("trace", devices, query, (device) => recorder(device, signal));
}
