// The bridge's HTTP API, and whether it answers. Every address is relative, since a proxy may add a sub-path.

/**
 * @typedef {{name: string, version: string, user: ?string, access: "none"|"read"|"write", logins: boolean,
 *   prefix: ?string}} Session
 * @typedef {{label: string, type: string, min?: number, max?: number, max_length?: number}} Shape
 * @typedef {Shape & {unit?: string, writable: boolean}} Meta
 * @typedef {{name: string, label: string, allowed: boolean,
 *   arguments: (Shape & {name: string, required: boolean})[]}} Method
 * @typedef {{name: string, status: string, reason: ?string, last_error: ?{time: string, message: string}}} Part
 * @typedef {Part & {model: string, enabled: boolean, last_read: ?string, clock_offset: ?number, backlog: number,
 *   bytes: {in: number, out: number}, points: number, methods: Method[],
 *   events: {name: string, label: string}[]}} Device
 * @typedef {Part & {since: string, clients: {address: string, since: string}[]}} Output
 * @typedef {{value: any, quality: string, time: string, unit?: string, reason?: string, flags?: string,
 *   text?: string, period?: number}} Value
 * @typedef {{device: string, point: string, place: string[], meta: Meta, value: Value}} Point
 * @typedef {{ok: boolean, error?: string, message?: string, [field: string]: any}} CommandResult
 */

/** The bridge limits its cookie to the sub-path, which a proxy may not have told it. */
const HEADERS = { "X-Requested-With": "fieldbridge", "X-Forwarded-Prefix": new URL(".", location.href).pathname };
const TIMEOUT = 4000;
const PAGE_TIMEOUT = 60_000;
/** The bridge does not send a command to its device later than this after the click. */
const COMMAND_LIFETIME = 10_000;
const ANSWER_TIMEOUT = 30_000;
/** The bridge awaits a breath test for up to 10 minutes. */
const AWAITED_ANSWER_TIMEOUT = 600_000 + ANSWER_TIMEOUT;

/**
 * Announces `change` when the answer of `isLive` changes, `login` when the bridge wants one, and each `command` with
 * its `device`, its `target` and the promise of its `result`.
 */
export const link = new EventTarget();
const silentSources = new Set();
/** Bridge clock minus `performance.now()`. The time that an answer travels makes it too small, never too large. */
let clockOffset;

/** An answer with an error status. */
export class HttpError extends Error {
  constructor(status, { error, message }) {
    super(message ?? `HTTP ${status}`);
    this.status = status;
    this.error = error;
  }
}

/** Whether everything on the page is being kept up to date. */
export const isLive = () => silentSources.size === 0;

/** The present by the bridge's clock, since the browser's may be wrong. Known once a session has been read. */
export const now = () => Math.floor(performance.now() + clockOffset);

/** Notes whether one source of the page's data has stopped answering. */
export function setSilent(source, isSilent) {
  const wasLive = isLive();
  if (isSilent) silentSources.add(source);
  else silentSources.delete(source);
  if (isLive() !== wasLive) link.dispatchEvent(new Event("change"));
}

/** A query string of the entries that have a value. */
export function search(entries) {
  const given = Object.entries(entries).filter(([, value]) => (value ?? "") !== "");
  return given.length > 0 ? `?${new URLSearchParams(given)}` : "";
}

/** A route. Slashes in a name are encoded too, or the browser would fold `a/../b` into another point's name. */
export const route = (parts, query = {}) => `api/${parts.map(encodeURIComponent).join("/")}${search(query)}`;

/** JSON, with integers that a double would round kept exact. */
export function parse(text) {
  if (!/[:,[]-?\d{16,}[,}\]]/.test(text)) return JSON.parse(text);
  return JSON.parse(text, (_, value, context) => {
    if (!Number.isInteger(value) || Number.isSafeInteger(value)) return value;
    if (!context) return `≈${value}`;
    return /^-?\d+$/.test(context.source) ? BigInt(context.source) : value;
  });
}

async function send(url, { method = "GET", body, headers, signal = AbortSignal.timeout(TIMEOUT) } = {}) {
  const response = await fetch(url, {
    method,
    cache: "no-store",
    headers: { ...HEADERS, ...(body && { "Content-Type": "application/json" }), ...headers },
    body: body && JSON.stringify(body),
    signal,
  });
  if (response.status === 401 && url !== "api/login") link.dispatchEvent(new Event("login"));
  return response;
}

/** The response, unless its status is an error. */
export async function request(url, options) {
  const response = await send(url, options);
  if (response.ok) return response;
  throw new HttpError(response.status, await response.json().catch(() => ({})));
}

export const get = async (url) => parse(await (await request(url)).text());

/**
 * Also reads the bridge's clock.
 * @returns {Promise<Session>}
 */
export async function readSession() {
  const { time, ...session } = await get("api/session");
  clockOffset = Date.parse(time) - performance.now();
  return session;
}

/** The health report, which comes with an error status when the bridge is unhealthy. */
export const health = async () => (await send("healthz")).json();

async function* pages(first) {
  for (let url = first; url;) {
    const response = await request(url, { signal: AbortSignal.timeout(PAGE_TIMEOUT) });
    const query = /(\?[^>]+)>;\s*rel="next"/.exec(response.headers.get("Link") ?? "")?.[1];
    url = query && first.split("?")[0] + query;
    yield { text: await response.text(), isLast: !url };
  }
}

/** The items of a paged list, and whether more were left unread once there were `most`. */
async function list(url, most) {
  let items = [];
  for await (const { text, isLast } of pages(url)) {
    items = items.concat(parse(text));
    if (items.length >= most) return { items, isCut: !isLast };
  }
  return { items, isCut: false };
}

/**
 * Past values or events. The oldest may come from the device's archive, so this is not for asking again and again.
 * If the archive fails, `problem` says why, and the items are those of the journal.
 * @returns {Promise<{items: any[], isCut: boolean, problem?: string}>}
 */
export async function past(parts, query, most) {
  try {
    return await list(route(parts, query), most);
  } catch (error) {
    if (!(error instanceof HttpError)) throw error;
    const kept =
      query.archive === false ? { items: [], isCut: false } : await past(parts, { ...query, archive: false }, most);
    return { ...kept, problem: error.message };
  }
}

/** All the pages of a CSV as one file. Decoding drops the byte order mark, which spreadsheets need. */
export async function csv(url) {
  const parts = [];
  for await (const { text } of pages(url)) parts.push(parts.length > 0 ? text.slice(text.indexOf("\n") + 1) : text);
  return new Blob(["\uFEFF", ...parts], { type: "text/csv" });
}

async function post(url, body) {
  const sentAt = performance.now();
  const expires = new Date(now() + COMMAND_LIFETIME).toISOString();
  const timeout = body.wait ? AWAITED_ANSWER_TIMEOUT : ANSWER_TIMEOUT;
  const waiting = new AbortController();
  // The wait outlasts the command's lifetime, so that the bridge cannot send it after the user was told to check.
  const isOverdue = () => performance.now() - sentAt > (isLive() ? timeout : COMMAND_LIFETIME);
  const timer = setInterval(() => isOverdue() && waiting.abort(), 250);
  // A browser repeats a request by itself if a reused connection breaks. The key lets the bridge notice.
  const headers = { "Idempotency-Key": crypto.getRandomValues(new Uint32Array(4)).join("-") };
  const result = await send(url, { method: "POST", body: { ...body, expires }, headers, signal: waiting.signal })
    .then(async (response) => parse(await response.text()))
    .catch(() => null);
  clearInterval(timer);
  return typeof result?.ok === "boolean" ? result : { ok: false, error: "unconfirmed" };
}

/**
 * Sends a command once, unless the bridge is away. Without a result from the bridge, it is unknown whether the command
 * was carried out.
 * @returns {Promise<CommandResult>}
 */
export function command(device, verb, target, body) {
  const result = isLive() ? post(route([device, verb, target]), body) : Promise.resolve({ ok: false, error: "away" });
  link.dispatchEvent(new CustomEvent("command", { detail: { device, target, result } }));
  return result;
}

/**
 * Calls `show` with the result of `load`, again and again until `signal` aborts. While it fails, the page is not live,
 * unless `refused` is there to show an HTTP error. Returns a function that asks for a fresh result at once.
 * @template T
 * @param {AbortSignal} signal
 * @param {{every: number, load: () => Promise<T>, show: (result: T) => void, refused?: (error: HttpError) => void}} job
 */
export function poll(signal, { every, load, show, refused }) {
  const source = Symbol();
  let timer;
  let isLoading = false;
  let isWantedAgain = false;

  async function run() {
    clearTimeout(timer);
    isWantedAgain = isLoading;
    if (isLoading || signal.aborted) return;
    isLoading = true;
    let isSilent = false;
    try {
      const result = await load();
      if (!signal.aborted) show(result);
    } catch (error) {
      if (refused && error instanceof HttpError) refused(error);
      else isSilent = true;
    }
    isLoading = false;
    if (signal.aborted) return;
    setSilent(source, isSilent);
    timer = setTimeout(run, isWantedAgain ? 0 : isSilent ? Math.min(every, 1000) : every);
  }

  signal.addEventListener("abort", () => setSilent(source, false));
  // A hidden tab's timers are slowed down.
  document.addEventListener("visibilitychange", () => document.hidden || run(), { signal });
  run();
  return run;
}
