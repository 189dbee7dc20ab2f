// One point: its value, its addresses, a form to write it, and its history.

import { get, list, now, poll, route } from "./api.js";
import { writeForm } from "./commands.js";
import * as dom from "./dom.js";
import { plot } from "./plot.js";
import { formatCount, formatTime, t, word } from "./text.js";

const { card, empty, fill, h, notice, quality, reading, refresh } = dom;

const PAGE = 100_000;
const MOST_PLOTTED = 500_000;
const LISTED = 10;

/** The point's names on the other outputs. */
export const addresses = ({ prefix }, device, point) =>
  [
    prefix !== null && { short: "MQTT", title: t("topic"), text: `${prefix}/${device}/value/${point}` },
    { short: "NodeId", title: "OPC UA NodeId", text: `ns=2;s=${device}/${point}` },
  ].filter(Boolean);

const latest = (values) =>
  dom.table(
    [t("time"), t("value"), t("quality")],
    h(
      "tbody",
      {},
      values.map((value) =>
        h(
          "tr",
          {},
          [formatTime(value.time), reading(value), quality(value)].map((part) => h("td", {}, part)),
        ),
      ),
    ),
  );

function historyCard(device, point, meta, signal) {
  const parts = [device, "history", point];
  const chart = ["number", "integer", "boolean"].includes(meta.type) ? plot(meta, signal) : null;
  const remark = h("div");
  const listed = h("div.scroll");

  function show({ items, isCut, span }) {
    const end = isCut ? Date.parse(items.at(-1).time) : Math.min(span.to, now());
    chart?.show(items, span, end);
    fill(remark, isCut && notice("uncertain", t("history.cut", { count: formatCount(items.length) })));
    refresh(listed, items.slice(-LISTED).reverse(), (last) =>
      last.length > 0 ? latest(last) : empty(t("history.none")),
    );
  }

  async function load() {
    const span = picker.span();
    return { span, ...(await list(route(parts, { ...dom.spanQuery(span), before: true, limit: PAGE }), MOST_PLOTTED)) };
  }

  const watch = dom.restartable(signal, (spanSignal) => {
    const { from, to } = picker.span();
    // A longer span costs more to load, and moves less.
    const every = Math.min(Math.max((to - from) / 360, 2000), 3_600_000);
    poll(spanSignal, { every, load, show, refused: ({ message }) => fill(remark, notice("bad", message)) });
  });
  const picker = dom.spanPicker("10m", watch);
  watch();

  const download = dom.csvButton(parts, () => ({ ...dom.spanQuery(picker.span()), limit: PAGE }));
  return h(
    "section.card",
    { "aria-label": t("history") },
    h("div.heading", {}, h("h2", {}, t("history")), h("div.tools", {}, picker.node, download)),
    remark,
    chart?.node,
    listed,
  );
}

function addressCard(session, device, point, meta) {
  const copyable = ({ title, text }) => [title, [h("code", {}, text), dom.copyButton(t("copy"), title, text)]];
  return card(
    t("point.about"),
    dom.facts([
      [t("device"), h("a", { href: dom.href("points", { device }) }, device)],
      [t("type"), word("type", meta.type)],
      ...addresses(session, device, point).map(copyable),
    ]),
  );
}

/** @param {import("./dom.js").Context} context */
export function pointPage({ session, query: { device = "", point = "" }, signal }) {
  const label = h("p.lead");
  const problem = h("div");
  const current = h("div.current.live");
  const body = h("div.stack");
  let meta;

  const drawBody = dom.restartable(signal, (bodySignal) => {
    const form = meta.writable && session.access === "write" && writeForm(device, point, meta);
    label.textContent = meta.label;
    fill(
      body,
      h("div.pair", {}, card(t("value"), current, form), addressCard(session, device, point, meta)),
      historyCard(device, point, meta, bodySignal),
    );
  });

  poll(signal, {
    every: 1000,
    load: () => Promise.all(["meta", "value"].map((verb) => get(route([device, verb, point])))),
    show([newMeta, value]) {
      fill(problem);
      if (JSON.stringify(newMeta) !== JSON.stringify(meta)) {
        meta = newMeta;
        drawBody();
      }
      refresh(current, value, () => [
        h("p.large", {}, reading(value)),
        h("p.muted", {}, quality(value), " ", formatTime(value.time)),
      ]);
    },
    refused({ message }) {
      refresh(current, null, () => null);
      fill(problem, notice("bad", message));
    },
  });
  return [h("div", {}, dom.heading(`${device}/${point}`), label), problem, body];
}
