// The devices and the outputs with their states, and the journal's health.

import { get, health, poll } from "./api.js";
import { badge, empty, facts, h, heading, href, keyedChildren, notice, refresh } from "./dom.js";
import { errorNote, outputsView, pastError, statusBadge } from "./outputs.js";
import { formatBytes, formatCount, formatRecent, formatSpan, formatValue, t, word } from "./text.js";

const state = ({ name, model, status, reason, points, enabled }) => [
  h("div.heading", {}, h("h2", {}, name), enabled ? statusBadge(status) : badge("plain", word("status", status))),
  h("p.muted", {}, model, " · ", t("points.count", { count: formatCount(points) })),
  enabled ? reason && notice("bad", reason) : notice("plain", t("device.disabled")),
];

/** @param {import("./api.js").Device} device */
const figures = ({ enabled, reason, last_read: read, last_error: error, clock_offset: offset, bytes, backlog }) =>
  (enabled || read) &&
  facts([
    [t("device.last_read"), read ? formatRecent(read) : t("device.never")],
    error && error.message === reason && [t("device.last_failure"), formatRecent(error.time)],
    offset !== null && [t("device.clock_offset"), `${["−", "", "+"][Math.sign(offset) + 1]}${formatSpan(offset)}`],
    [t("device.traffic"), t("device.bytes", { in: formatBytes(bytes.in), out: formatBytes(bytes.out) })],
    backlog > 0 && [t("device.backlog"), badge("uncertain", formatSpan(backlog))],
  ]);

/** The figures change with each poll. The messages are drawn apart from them, so that they can be selected. */
function showDevice([top, middle, bottom], device) {
  const { name, model, status, reason, points, enabled } = device;
  refresh(top, { name, model, status, reason, points, enabled }, state);
  refresh(middle, device, figures);
  refresh(bottom, pastError(device), errorNote);
}

/** @param {import("./api.js").Device} device */
function deviceCard({ name, events, methods }, session) {
  const pages = [
    "points",
    events.length > 0 && "events",
    methods.length > 0 && "commands",
    session.access === "write" && "trace",
  ];
  const links = pages.filter(Boolean).map((page) => h("a", { href: href(page, { device: name }) }, t(page)));
  const live = h("div.live", {}, h("div"), h("div"), h("div"));
  return h("section.card.device", { "aria-label": name }, live, h("footer", {}, links));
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
  const outputs = outputsView();
  const showCards = keyedChildren(
    grid,
    (device) => deviceCard(device, session),
    ({ name }) => name,
  );

  function show(devices) {
    showCards(devices).forEach((node, index) => showDevice(node.firstChild.children, devices[index]));
    refresh(none, devices.length === 0, (isEmpty) => isEmpty && empty(t("devices.none")));
    const online = devices.filter(({ status }) => status === "online").length;
    const disabled = devices.filter(({ enabled }) => !enabled).length;
    const remark = disabled > 0 ? ` · ${t("devices.disabled", { disabled })}` : "";
    summary.textContent = t("devices.online", { online, all: devices.length - disabled }) + remark;
  }

  function showHealth(report) {
    const { problem, dropped } = report.journal ?? {};
    refresh(journal, { status: report.status, journal: { problem, dropped } }, journalNotice);
    coverage.textContent = coverageText(report.journal);
  }

  show(devices);
  poll(signal, { every: 1000, load: () => get("api/devices"), show });
  poll(signal, { every: 1000, load: () => get("api/outputs"), show: outputs.show });
  poll(signal, { every: 5000, load: health, show: showHealth });
  return [
    heading(t("devices"), summary),
    outputs.alarms,
    journal,
    grid,
    none,
    h("h2", {}, t("outputs")),
    outputs.cards,
    coverage,
  ];
}
