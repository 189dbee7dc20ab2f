// A plot of a point's history. A value holds until the next one, and a bad value is a gap.

import { fill, h, quality, reading, svg } from "./dom.js";
import { formatTick, formatTime, formatValue, t } from "./text.js";

/** @typedef {{from: number, to: number, level: ?number, message: import("./api.js").Value}} Stretch */

const HEIGHT = 280;
const MARGIN = { top: 12, right: 12, bottom: 28 };
const DIGIT_WIDTH = 7.5;
const DAY = 86_400_000;
const TIME_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720].map((minutes) => minutes * 60_000);

/**
 * The time that each message covers, within `start` and `end`. A record with a period covers the span before its stamp.
 * @returns {Stretch[]}
 */
function stretches(messages, start, end) {
  const times = messages.map(({ time }) => Date.parse(time));
  const begins = messages.map(({ period = 0 }, index) => times[index] - period * 1000);
  return messages
    .map((message, index) => ({
      from: Math.max(begins[index], start),
      to: Math.min(message.period ? times[index] : Math.max(begins[index + 1] ?? end, times[index]), end),
      level: message.value === null || Number.isNaN(Number(message.value)) ? null : Number(message.value),
      message,
    }))
    .filter(({ from, to }) => from <= to);
}

/** Round levels, from below all of `levels` to above them. */
function levelTicks(levels, type) {
  if (type === "boolean" || levels.length === 0) return [0, 1];
  let low = levels.reduce((least, level) => Math.min(least, level));
  let high = levels.reduce((most, level) => Math.max(most, level));
  if (high - low <= Math.abs(high) * 1e-12) {
    const room = Math.abs(high) / 100 || 1;
    [low, high] = [low - room, high + room];
  }
  const rough = Math.max(high / 5 - low / 5, type === "integer" ? 1 : 1e-300);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= rough) ?? 10);
  const first = Math.floor(low / step);
  const length = Math.ceil(high / step) - first + 1;
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(15)));
}

/** At most `most` round local times. */
function timeTicks({ from, to }, most) {
  const rough = (to - from) / most;
  const step = TIME_STEPS.find((candidate) => candidate >= rough) ?? Math.ceil(rough / DAY) * DAY;
  const ticks = [];
  const tick = new Date(from);
  tick.setHours(0, 0, 0, 0);
  while (tick <= to) {
    if (tick >= from) ticks.push(tick.getTime());
    if (step < DAY) tick.setTime(tick.getTime() + step);
    else tick.setDate(tick.getDate() + step / DAY);
  }
  return ticks;
}

/** The path of a stepped line. What falls within one column of pixels becomes a single stroke from least to most. */
function line(parts, x, y) {
  let path = "";
  let column = null;
  let end = null;
  const finish = () => (column ? `V${column.top}V${column.bottom}V${column.last}H${x(end)}` : "");
  for (const { from, to, level } of parts) {
    const [left, height] = [x(from), y(level)];
    if (from === end && left === column.left) {
      column = { left, top: Math.min(column.top, height), bottom: Math.max(column.bottom, height), last: height };
    } else {
      path += finish() + (from === end ? "" : `M${left} ${height}`);
      column = { left, top: height, bottom: height, last: height };
    }
    end = to;
  }
  return path + finish();
}

/** The columns of pixels that `parts` cover, with neighbours joined. */
function bands(parts, x) {
  const joined = [];
  for (const { from, to } of parts) {
    const [left, right] = [x(from), Math.max(x(to), x(from) + 1)];
    if (left <= joined.at(-1)?.right) joined.at(-1).right = Math.max(right, joined.at(-1).right);
    else joined.push({ left, right });
  }
  return joined;
}

/**
 * `show` draws messages over a span of time. Nothing is known after `end`.
 * @param {import("./api.js").Meta} meta
 * @param {AbortSignal} signal
 */
export function plot({ type, unit }, signal) {
  const picture = svg("svg", { height: HEIGHT, role: "img", tabindex: 0, "aria-label": t("plot") });
  const cursor = svg("line", { class: "cursor", y1: MARGIN.top, y2: HEIGHT - MARGIN.bottom });
  const readout = h("span", { role: "status" });
  const keys = ["uncertain", "gap"].map((kind) => h(`span.key.${kind}`, {}, t(`plot.${kind}`)));
  const node = h("figure.plot", {}, picture, h("figcaption", {}, readout, h("span.tools", {}, keys)));
  let parts = [];
  let span = null;
  let area = { left: 0, width: 1 };
  let pointed = null;

  const x = (time) => Math.round(area.left + ((time - span.from) / (span.to - span.from)) * area.width);

  function draw() {
    if (!span) return;
    const known = parts.filter(({ level }) => level !== null);
    const levels = levelTicks(
      known.map(({ level }) => level),
      type,
    );
    const labels = levels.map((level) => formatValue(type === "boolean" ? level === 1 : level));
    const left = 14 + DIGIT_WIDTH * Math.max(...labels.map(({ length }) => length));
    area = { left, width: Math.max(node.clientWidth - left - MARGIN.right, 1) };
    const height = HEIGHT - MARGIN.top - MARGIN.bottom;
    const share = (level) => (level / 2 - levels[0] / 2) / (levels.at(-1) / 2 - levels[0] / 2);
    const y = (level) => Math.round(MARGIN.top + height * (1 - share(level)));
    const shade = (kind, wanted) =>
      bands(parts.filter(wanted), x).map(({ left, right }) =>
        svg("rect", { class: kind, x: left, width: right - left, y: MARGIN.top, height }),
      );
    fill(
      picture,
      shade("gap", ({ level }) => level === null),
      shade("uncertain", ({ message }) => message.quality === "uncertain"),
      levels.map((level, index) => [
        svg("line", { x1: left, x2: left + area.width, y1: y(level), y2: y(level) }),
        known.length > 0 && svg("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, labels[index]),
      ]),
      timeTicks(span, Math.max(area.width / 80, 2)).map((time) => [
        svg("line", { x1: x(time), x2: x(time), y1: MARGIN.top, y2: MARGIN.top + height + 4 }),
        svg("text", { x: x(time), y: HEIGHT - 8, "text-anchor": "middle" }, formatTick(time)),
      ]),
      svg("path", { d: line(known, x, y) }),
      cursor,
    );
    point(pointed);
  }

  function point(time) {
    pointed = time === null || !span ? null : Math.min(Math.max(time, span.from), span.to);
    cursor.style.display = pointed === null ? "none" : "";
    if (pointed === null) return fill(readout, unit);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, x(pointed));
    const message = parts.findLast(({ from, to }) => from <= pointed && pointed <= to)?.message;
    fill(readout, formatTime(pointed), " · ", message ? [reading(message), " ", quality(message)] : t("plot.gap"));
  }

  function pointAt({ clientX }) {
    const share = (clientX - picture.getBoundingClientRect().left - area.left) / area.width;
    if (span) point(span.from + share * (span.to - span.from));
  }

  picture.onpointermove = picture.onpointerdown = pointAt;
  picture.onblur = picture.onmouseleave = () => point(null);
  picture.onkeydown = ({ key }) => {
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (direction && span) point(pointed === null ? span.to : pointed + (direction * (span.to - span.from)) / 100);
  };
  const observer = new ResizeObserver(draw);
  observer.observe(picture);
  signal.addEventListener("abort", () => observer.disconnect());

  function show(messages, newSpan, end) {
    span = newSpan;
    parts = stretches(messages, span.from, end);
    draw();
  }

  return { node, show };
}
