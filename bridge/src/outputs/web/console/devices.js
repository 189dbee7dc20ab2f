// The devices with their state, and the journal's health.

import { get, health, poll } from "./api.js";
import { badge, empty, facts, h, heading, href, keyedChildren, notice, refresh } from "./dom.js";
import { formatCount, formatValue, t, word } from "./text.js";

const TONES = { online: "good", offline: "bad" };

/** @param {import("./api.js").Device} device */
const state = ({ name, model, status, reason, points }) => [
  h("div.heading", {}, h("h2", {}, name), badge(TONES[status] ?? "uncertain", word("status", status))),
  h("p.muted", {}, model),
  h("p", {}, t("points.count", { count: formatCount(points) })),
  reason && notice("bad", reason),
];

/** @param {import("./api.js").Device} device */
function deviceCard({ name, events, methods }, session) {
  const pages = [
    "points",
    events.length > 0 && "events",
    methods.length > 0 && "commands",
    session.access === "write" && "trace",
  ];
  const links = pages.filter(Boolean).map((page) => h("a", { href: href(page, { device: name }) }, t(page)));
  return h("section.card.device", { "aria-label": name }, h("div.live"), h("footer", {}, links));
}

function journalNotice({ status, journal }) {
  if (status === "ok") return null;
  const dropped = Object.entries(journal?.dropped ?? {}).filter(([, count]) => count > 0);
  return notice(
    "uncertain",
    h("strong", {}, t("journal.degraded")),
    journal?.problem && h("p", {}, journal.problem),
    dropped.length > 0 && facts(dropped.map(([what, count]) => [word("dropped", what), formatCount(count)])),
  );
}

function coverageText({ days, days_when_full: full } = {}) {
  if (days === undefined) return "";
  const shown = (number) => formatValue(Math.round(number * 10) / 10);
  if (full === undefined) return t("journal.days", { days: shown(days) });
  return t("journal.days_when_full", { days: shown(days), full: shown(full) });
}

/** @param {import("./dom.js").Context} context */
export function devicesPage({ session, devices, signal }) {
  const summary = h("span.muted.live");
  const journal = h("div", { role: "status" });
  const coverage = h("p.muted");
  const grid = h("div.grid");
  const none = h("div");
  const showCards = keyedChildren(
    grid,
    (device) => deviceCard(device, session),
    ({ name }) => name,
  );

  function show(devices) {
    showCards(devices).forEach((node, index) => refresh(node.firstChild, devices[index], state));
    refresh(none, devices.length === 0, (isEmpty) => isEmpty && empty(t("devices.none")));
    const online = devices.filter(({ status }) => status === "online").length;
    summary.textContent = t("devices.online", { online, all: devices.length });
  }

  function showHealth(report) {
    const { problem, dropped } = report.journal ?? {};
    refresh(journal, { status: report.status, journal: { problem, dropped } }, journalNotice);
    coverage.textContent = coverageText(report.journal);
  }

  show(devices);
  poll(signal, { every: 1000, load: () => get("/api/devices"), show });
  poll(signal, { every: 5000, load: health, show: showHealth });
  return [heading(t("devices"), summary), journal, grid, none, coverage];
}
