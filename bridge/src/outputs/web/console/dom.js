// The pieces that pages are built from. A string always becomes text, never markup.

import { csv, now, HttpError, route, search } from "./api.js";
import { formatValue, language, t, word } from "./text.js";

/**
 * What a page is given. `signal` aborts when it is left.
 * @typedef {{session: import("./api.js").Session, devices: import("./api.js").Device[], query: Record<string, string>,
 *   signal: AbortSignal}} Context
 */

const isGiven = (part) => part !== undefined && part !== null && part !== false;

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.replace(/^on/, ""), value);
    else if (isGiven(value)) node.setAttribute(name, value === true ? "" : value);
  }
  return fill(node, ...children);
}

/** An element, such as `h("a.button", {href, onclick}, "Go")`. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  return build(document.createElement(tag), { class: classes.join(" ") || null, ...attributes }, children);
}

export const svg = (tag, attributes = {}, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces the children, leaving out those that are null or false. */
export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(isGiven));
  return node;
}

const drawn = new WeakMap();

/** Fills `node` from `data` unless it shows that already, so that focus and selection outlive a refresh. */
export function refresh(node, data, draw) {
  const key = keyOf(data);
  if (drawn.get(node) !== key) fill(node, draw(data));
  drawn.set(node, key);
}

const keyOf = (data) => JSON.stringify(data, (_, value) => (typeof value === "bigint" ? `${value}` : value));

/** A function that gives `parent` a child for each of a list of items. A child stays put as long as its key does. */
export function keyedChildren(parent, make, identify = (item) => item) {
  let children = new Map();
  return (items) => {
    const previous = children;
    children = new Map();
    const nodes = items.map((item) => {
      const key = keyOf(identify(item));
      if (!children.has(key)) children.set(key, previous.get(key) ?? make(item));
      return children.get(key);
    });
    for (const [key, node] of previous) if (!children.has(key)) node.remove();
    let next = parent.firstChild;
    for (const node of children.values()) {
      if (node === next) next = next.nextSibling;
      else parent.insertBefore(node, next);
    }
    return nodes;
  };
}

export const href = (page, query = {}) => `#/${page}${search(query)}`;

export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

export const badge = (tone, text) => h(`span.badge.${tone}`, {}, text);

export const notice = (tone, ...children) => h(`div.notice.${tone}`, {}, children);

/** What is missing from a list: because of a `problem`, or because it was `cut` short. */
export const shortfall = (problem, cut) =>
  [problem && `${t("incomplete")} ${problem}`, cut].filter(Boolean).map((text) => notice("uncertain", text));

export const empty = (text) => h("p.empty", {}, text);

export const card = (title, ...children) => h("section.card", { "aria-label": title }, h("h2", {}, title), children);

export const heading = (title, ...tools) =>
  h("div.heading", {}, h("h1", { tabindex: -1 }, title), h("div.tools", {}, tools));

export const field = (label, control, hint) =>
  h("label.field", {}, h("span", {}, label), control, hint ? h("small", {}, hint) : null);

/** A list of `[term, description]`. */
export const facts = (pairs) =>
  h(
    "dl.facts",
    {},
    pairs.filter(Boolean).map(([term, description]) => [h("dt", {}, term), h("dd", {}, description)]),
  );

export const table = (titles, body) =>
  h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        titles.map((title) => h("th", { scope: "col" }, title)),
      ),
    ),
    body,
  );

/** A choice among `[value, label]`. */
export const select = (options, chosen, attributes = {}) =>
  h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );

/** A page about one of `devices`: the one in the address, or else the first. `draw` returns its tools and body. */
export function devicePage(page, devices, query, draw) {
  const device = query.device ? devices.find(({ name }) => name === query.device) : devices[0];
  const options = devices.map(({ name }) => [name, name]);
  const picker = select(device ? options : [["", "—"], ...options], device?.name, {
    id: "device",
    "aria-label": t("device"),
    onchange: () => location.assign(href(page, { device: picker.value })),
  });
  const { tools, body } = device ? draw(device) : { body: empty(t(`${page}.no_device`)) };
  return [heading(t(page), devices.length > 0 && picker, tools), body];
}

/** @param {import("./api.js").Value} message */
export const reading = ({ value, unit, text }) => [
  h("span.value", {}, formatValue(value)),
  unit && value !== null ? h("span.unit", {}, ` ${unit}`) : null,
  text ? h("span.unit", {}, ` ${text}`) : null,
];

/** @param {import("./api.js").Value} message */
export const quality = ({ quality, reason, flags }) =>
  badge(quality, [word("quality", reason ?? quality), flags].filter(Boolean).join(" · "));

export const explain = (error) => (error instanceof HttpError ? error.message : t("link.silent"));

let toastTimer;

export function toast(text) {
  const node = document.getElementById("toast");
  node.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => fill(node), 4000);
}

/** The old way to copy, and the only one on plain HTTP. */
function copyBySelection(text) {
  const focused = document.activeElement;
  const area = document.body.appendChild(h("textarea.unseen", { readonly: true }, text));
  area.select();
  const isCopied = document.execCommand("copy");
  area.remove();
  focused?.focus({ preventScroll: true });
  return isCopied;
}

export function copyButton(label, what, text) {
  async function copy() {
    const isWritten = await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    );
    if (isWritten || copyBySelection(text)) toast(t("copy.done", { text }));
    else prompt(what, text);
  }
  return button(label, copy, { class: "small", title: text, "aria-label": `${t("copy")}: ${what}` });
}

/** A button that saves the blob that `load` gives. */
export function downloadButton(label, name, load) {
  const node = button(label, async () => {
    if (node.ariaBusy) return;
    node.ariaBusy = "true";
    try {
      const url = URL.createObjectURL(await load());
      h("a", { href: url, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(url), 60_000);
    } catch (error) {
      toast(explain(error));
    }
    node.ariaBusy = null;
  });
  return node;
}

/** Downloads a route as a spreadsheet in the chosen language expects it. */
export const csvButton = (parts, query) =>
  downloadButton(t("csv"), `${parts.join("-").replaceAll("/", "_")}.csv`, () =>
    csv(route(parts, { ...query(), format: "csv", decimal_comma: language() === "ru" || null })),
  );

const MINUTES = { "10m": 10, "1h": 60, "6h": 360, "1d": 1440, "7d": 10_080, "30d": 43_200 };

const localInput = (time) => new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 16);

/** A span as the API takes it. */
export const spanQuery = (span) =>
  span ? { from: new Date(span.from).toISOString(), to: new Date(span.to).toISOString() } : null;

/**
 * A choice of a span of time. `span()` gives its ends in milliseconds, or null for the choice "latest".
 * @param {string} first The choice at the start.
 * @param {() => void} onchange
 */
export function spanPicker(first, onchange) {
  const choices = new Set([...(first in MINUTES ? [] : [first]), ...Object.keys(MINUTES), "custom"]);
  const picker = select(
    [...choices].map((choice) => [choice, t(`span.${choice}`)]),
    first,
    { "aria-label": t("span") },
  );
  let custom = { from: now() - 86_400_000, to: now() + 60_000 };
  const [from, to] = ["from", "to"].map((end) =>
    h("input", {
      type: "datetime-local",
      hidden: true,
      value: localInput(custom[end]),
      "aria-label": t(`span.${end}`),
    }),
  );

  function change() {
    from.hidden = to.hidden = picker.value !== "custom";
    const typed = { from: Date.parse(from.value), to: Date.parse(to.value) };
    const isValid = typed.from < typed.to;
    to.setCustomValidity(isValid ? "" : t("span.backwards"));
    if (isValid) custom = typed;
    else if (!to.hidden) return toast(t("span.backwards"));
    onchange();
  }

  function span() {
    if (picker.value === "custom") return custom;
    return picker.value in MINUTES ? { from: now() - MINUTES[picker.value] * 60_000, to: now() } : null;
  }

  return { node: h("div.tools", { onchange: change }, picker, from, to), span };
}

/** A function that aborts the last run of `start` and begins another. `signal` aborts them all. */
export function restartable(signal, start) {
  let current;
  signal.addEventListener("abort", () => current?.abort());
  return () => {
    current?.abort();
    current = new AbortController();
    start(current.signal);
  };
}
