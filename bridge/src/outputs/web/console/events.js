// A device's events, newest first.

import { list, poll, route } from "./api.js";
import * as dom from "./dom.js";
import { formatCount, formatTime, formatValue, t, word } from "./text.js";

const { badge, empty, h, notice, refresh } = dom;

const LATEST = 100;
const MOST_LISTED = 1000;
const CSV_PAGE = 10_000;
const COMMON_FIELDS = ["id", "time", "type", "severity", "message", "late"];

function severity(level) {
  if (level >= 700) return badge("bad", t("severity.alarm"));
  return level >= 300 ? badge("uncertain", t("severity.warning")) : badge("plain", t("severity.routine"));
}

function row(event) {
  const fields = Object.entries(event).filter(([name]) => !COMMON_FIELDS.includes(name));
  const details = fields.map(([name, value]) => `${name}: ${formatValue(value)}`).join(" · ");
  return h(
    "tr",
    {},
    h("td", {}, formatTime(event.time)),
    h("td", { title: event.severity }, severity(event.severity)),
    h("td", {}, word("event", event.type), event.late && h("span.tag", { title: t("late.means") }, t("late"))),
    h("td.wide", {}, h("div", {}, event.message), h("small", {}, details)),
  );
}

function eventList({ name }, signal) {
  const parts = [name, "event"];
  const rows = h("tbody");
  const remark = h("div");
  const showRows = dom.keyedChildren(rows, row);
  const query = (limit) => ({ ...dom.spanQuery(picker.span()), limit: picker.span() ? limit : LATEST });

  function show({ items, isCut }) {
    showRows(items.reverse());
    refresh(remark, [items.length, isCut], () => [
      items.length === 0 && empty(t("events.none")),
      isCut && picker.span() && notice("uncertain", t("events.cut", { count: formatCount(items.length) })),
    ]);
  }

  function refused({ message }) {
    showRows([]);
    refresh(remark, message, () => notice("bad", message));
  }

  const picker = dom.spanPicker("latest", () => reload());
  const reload = poll(signal, { every: 2000, load: () => list(route(parts, query(MOST_LISTED)), 0), show, refused });
  const table = dom.table([t("time"), t("severity"), t("type"), t("message")], rows);
  return {
    tools: [picker.node, dom.csvButton(parts, () => query(CSV_PAGE))],
    body: h("div.card.flush.events", {}, remark, table),
  };
}

/** @param {import("./dom.js").Context} context */
export function eventsPage({ devices, query, signal }) {
  const withEvents = devices.filter(({ events }) => events.length > 0);
  return dom.devicePage("events", withEvents, query, (device) => eventList(device, signal));
}
