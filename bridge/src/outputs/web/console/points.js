// The table of points. Only the rows in view are asked for and drawn, so its cost does not depend on their number.

import { get, poll, route } from "./api.js";
import { copyButton, empty, h, heading, href, keyedChildren, quality, reading, refresh, select } from "./dom.js";
import { addresses } from "./point.js";
import { formatCount, formatRecent, t } from "./text.js";

/** Rows on either side of the view, so that a short scroll finds them ready. */
const SPARE_ROWS = 20;
/** Browsers limit an element's height. Past this, a pixel of scrolling moves the rows by more than one. */
const MOST_PIXELS = 8_000_000;
const COLUMNS = ["point", "value", "quality", "time", "copy"];

const cell = (column, ...children) => h(`div.${column}-cell`, { role: "cell" }, children);

/** @param {import("./api.js").Point} point */
function row({ device, point, meta }, session) {
  const link = h("a", { href: href("point", { device, point }) }, h("span.muted", {}, `${device}/`), point);
  const copies = addresses(session, device, point).map(({ short, title, text }) => copyButton(short, title, text));
  return h(
    "div.row",
    { role: "row" },
    cell(
      "point",
      h("div", {}, link, meta.writable && h("span.tag", {}, t("writable"))),
      h("small", { title: meta.label }, meta.label),
    ),
    h("div.cells.live", { role: "none" }),
    cell("copy", copies),
  );
}

const valueCells = (value) => [
  cell("value", reading(value)),
  cell("quality", quality(value)),
  cell("time", formatRecent(value.time)),
];

/** Moves the focus from a row's link to that of the row above or below. */
function step(event) {
  const current = event.target.closest(".row");
  const next = { ArrowDown: current?.nextSibling, ArrowUp: current?.previousSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.querySelector("a").focus({ preventScroll: true });
  next.scrollIntoView({ block: "nearest" });
}

/** @param {import("./dom.js").Context} context */
export function pointsPage({ session, devices, query, signal }) {
  const words = h("input.search", {
    type: "search",
    value: query.q,
    placeholder: t("points.search"),
    "aria-label": t("points.search"),
    oninput: filter,
  });
  const options = [["", t("points.all_devices")], ...devices.map(({ name }) => [name, name])];
  const picker = select(options, query.device, { "aria-label": t("device"), onchange: filter });
  const count = h("span.muted", { role: "status" });
  const rows = h("div.rows", { role: "none", onkeydown: step });
  const extent = h("div.extent", { role: "none" }, rows);
  const view = h("div.view", { role: "rowgroup", tabindex: 0, onscroll: scroll }, extent);
  const titles = COLUMNS.map((column) => h(`div.${column}-cell`, { role: "columnheader" }, t(column)));
  const grid = h(
    "div.points",
    { role: "table", "aria-label": t("points") },
    h("div.row", { role: "row" }, titles),
    view,
  );
  const nothing = h("div");
  const showRows = keyedChildren(
    rows,
    (point) => row(point, session),
    ({ device, point, meta }) => [device, point, meta],
  );
  let loaded = { offset: 0, total: 0, points: [] };

  const filters = () => ({ device: picker.value, q: words.value.trim() });
  const rowHeight = () => parseFloat(getComputedStyle(grid).getPropertyValue("--row")) || 50;
  const rowsInView = () => Math.ceil(innerHeight / rowHeight());

  /** How far down the whole table the top of the view is, in pixels. */
  function depth() {
    const travel = extent.offsetHeight - view.clientHeight;
    return travel > 0 ? (view.scrollTop * (loaded.total * rowHeight() - view.clientHeight)) / travel : 0;
  }

  const firstInView = () => Math.floor(depth() / rowHeight());

  function place() {
    extent.style.height = `${Math.min(loaded.total * rowHeight(), MOST_PIXELS)}px`;
    rows.style.top = `${view.scrollTop - depth() + loaded.offset * rowHeight()}px`;
  }

  function scroll() {
    place();
    const wanted = Math.max(0, firstInView() - SPARE_ROWS);
    if (Math.abs(wanted - loaded.offset) > SPARE_ROWS / 2) reload();
  }

  function filter() {
    history.replaceState(null, "", href("points", filters()));
    view.scrollTop = 0;
    reload();
  }

  async function load() {
    const offset = Math.max(0, firstInView() - SPARE_ROWS);
    return {
      offset,
      ...(await get(route(["points"], { ...filters(), offset, limit: rowsInView() + 2 * SPARE_ROWS }))),
    };
  }

  function show(page) {
    loaded = page;
    showRows(page.points).forEach((node, index) => {
      node.setAttribute("aria-rowindex", page.offset + index + 2);
      refresh(node.children[1], page.points[index].value, valueCells);
    });
    grid.setAttribute("aria-rowcount", page.total + 1);
    refresh(count, page.total, (total) => t("points.count", { count: formatCount(total) }));
    refresh(nothing, page.problem ?? (page.total === 0 && t("points.none")), (text) => text && empty(text));
    place();
  }

  const refused = ({ message }) => show({ offset: 0, total: 0, points: [], problem: message });
  const reload = poll(signal, { every: 1000, load, show, refused });
  addEventListener("resize", scroll, { signal });
  return [heading(t("points"), count, picker, words), h("div.card.flush", {}, nothing, grid)];
}
