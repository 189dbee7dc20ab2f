// A device's events, newest first.

import { get, past, poll, route } from "./api.js";
import * as dom from "./dom.js";
import { formatCount, formatTime, formatValue, t, word } from "./text.js";

const { badge, empty, h, refresh } = dom;

const LATEST = 100;
const MOST_LISTED = 1000;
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

/** A function that gives the events of `span()`. It loads those once, and afterwards adds from the latest. */
function eventLoader(parts, span) {
  const latest = () => get(route(parts, { limit: LATEST }));
  let loaded;
  return async () => {
    if (!span()) return { items: await latest() };
    loaded ??= await past(parts, { ...dom.spanQuery(span()), limit: MOST_LISTED }, MOST_LISTED);
    if (loaded.isCut) return loaded;
    const byId = new Map([...loaded.items, ...(await latest())].map((event) => [event.id, event]));
    const { from, to } = span() ?? {};
    const items = [...byId.values()].filter(({ time }) => from <= Date.parse(time) && Date.parse(time) < to);
    items.sort((one, other) => Date.parse(one.time) - Date.parse(other.time));
    loaded = { ...loaded, items: items.slice(0, MOST_LISTED), isCut: items.length > MOST_LISTED };
    return loaded;
  };
}

function eventList({ name }, signal) {
  const parts = [name, "event"];
  const rows = h("tbody");
  const remark = h("div");
  const showRows = dom.keyedChildren(rows, row);

  function show({ items, isCut, problem, instead = t("events.none") }) {
    showRows([...items].reverse());
    refresh(remark, [items.length, isCut, problem, instead], () => [
      dom.shortfall(problem, isCut && t("events.cut", { count: formatCount(items.length) })),
      items.length === 0 && empty(instead),
    ]);
  }

  const watch = dom.restartable(signal, (spanSignal) => {
    const refused = ({ message }) => show({ items: [], instead: message });
    show({ items: [], instead: t("loading") });
    poll(spanSignal, { every: 2000, load: eventLoader(parts, picker.span), show, refused });
  });
  const picker = dom.spanPicker("latest", watch);
  watch();

  const table = dom.table([t("time"), t("severity"), t("type"), t("message")], rows);
  return {
    tools: [picker.node, dom.csvButton(parts, () => dom.spanQuery(picker.span()) ?? { limit: LATEST })],
    body: h("div.card.flush.events", {}, remark, table),
  };
}

/** @param {import("./dom.js").Context} context */
export function eventsPage({ devices, query, signal }) {
  const withEvents = devices.filter(({ events }) => events.length > 0);
  return dom.devicePage("events", withEvents, query, (device) => eventList(device, signal));
}
