// One point: its value, its addresses, a form to write it, and its history.

import { get, isLive, now, past, poll, route } from "./api.js";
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

const isSame = (one, other) => ["time", "quality", "value"].every((key) => `${one?.[key]}` === `${other[key]}`);

/** A function that gives the history of `span()`. It loads that once, and afterwards only what `current()` adds. */
function historyLoader(parts, span, current) {
  const read = (part, before) => past(parts, { ...dom.spanQuery(part), before, limit: PAGE }, MOST_PLOTTED);
  let history;
  return async () => {
    const { from, to } = span();
    const end = Math.min(to, now());
    const last = history?.items.at(-1);
    // While the bridge is away, `current()` is old, and is no reason to draw the line on.
    const isUpToDate = isLive() && isSame(last, current() ?? {});
    if (!history) {
      history = await read({ from, to }, true);
    } else if (!history.isCut && history.end < to && !isUpToDate) {
      const since = last ? Date.parse(last.time) : history.end;
      const tail = await read({ from: Math.min(since, to), to }, false);
      const isBefore = (time) => (value) => Date.parse(value.time) < time;
      const head = history.items.slice(Math.max(history.items.findLastIndex(isBefore(from)), 0));
      if (tail.items.length > 0) history = { ...history, items: head.filter(isBefore(since)).concat(tail.items) };
      if (tail.problem) return { ...history, problem: tail.problem, span: { from, to } };
    }
    history.end = history.isCut ? Date.parse(history.items.at(-1).time) : end;
    return { ...history, span: { from, to } };
  };
}

function historyCard(device, point, meta, current, signal) {
  const parts = [device, "history", point];
  const chart = ["number", "integer", "boolean"].includes(meta.type) ? plot(meta, signal) : null;
  const remark = h("div");
  const listed = h("div.scroll");

  function show({ items, isCut, problem, span, end, instead = t("history.none") }) {
    chart?.show(items, span, end);
    refresh(remark, [isCut, problem], () =>
      dom.shortfall(problem, isCut && t("history.cut", { count: formatCount(items.length) })),
    );
    const last = items.slice(-LISTED).reverse();
    refresh(listed, [last, instead], () => (last.length > 0 ? latest(last) : empty(instead)));
  }

  const watch = dom.restartable(signal, (spanSignal) => {
    const span = picker.span();
    // A longer span costs more to draw, and moves less.
    const every = Math.min(Math.max((span.to - span.from) / 600, 1000), 60_000);
    show({ items: [], span, instead: t("loading") });
    poll(spanSignal, { every, load: historyLoader(parts, picker.span, current), show });
  });
  const picker = dom.spanPicker("10m", watch);
  watch();

  const download = dom.csvButton(parts, () => dom.spanQuery(picker.span()));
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
  let value;

  const drawBody = dom.restartable(signal, (bodySignal) => {
    const form = meta.writable && session.access === "write" && writeForm(device, point, meta);
    label.textContent = meta.label;
    fill(
      body,
      h("div.pair", {}, card(t("value"), current, form), addressCard(session, device, point, meta)),
      historyCard(device, point, meta, () => value, bodySignal),
    );
  });

  poll(signal, {
    every: 1000,
    load: () => Promise.all(["meta", "value"].map((verb) => get(route([device, verb, point])))),
    show([newMeta, newValue]) {
      value = newValue;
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
