// The outputs with their states and clients, and the facts that they share with devices.

import { badge, facts, h, keyedChildren, notice, refresh } from "./dom.js";
import { formatCount, formatRecent, t, word } from "./text.js";

const TONES = { online: "good", offline: "bad" };
const LISTED_HOSTS = 5;

export const statusBadge = (status) => badge(TONES[status] ?? "uncertain", word("status", status));

/** The last error, unless it is on show already as the reason for being offline. */
export const pastError = ({ reason, last_error: error }) => (error && error.message !== reason ? error : null);

export const errorNote = (error) =>
  error && h("small", {}, t("last_error", { time: formatRecent(error.time) }), " ", error.message);

/** How many connections there are, and from where. */
function clientsText(clients) {
  const hosts = [...new Set(clients.map(({ address }) => address.replace(/:\d+$/, "")))];
  const listed = hosts.length > LISTED_HOSTS ? [...hosts.slice(0, LISTED_HOSTS), "…"] : hosts;
  return [formatCount(clients.length), listed.join(", ")].filter(Boolean).join(" · ");
}

const details = ({ name, status, since, clients, error }) => [
  h("div.heading", {}, h("h3", {}, word("output", name)), statusBadge(status)),
  facts([[t("output.since"), formatRecent(since)], clients && [t("output.clients"), clients]]),
  errorNote(error),
];

const alarm = ({ name, reason, since }) =>
  notice(
    "bad",
    h("strong", {}, t("output.down", { name: word("output", name), time: formatRecent(since) })),
    h("p", {}, reason),
  );

/** `alarms` has a notice for each output that is offline, and `cards` has all outputs. `show` updates both. */
export function outputsView() {
  const alarms = h("div.stack.live", { role: "alert" });
  const cards = h("div.grid.outputs");
  const showCards = keyedChildren(
    cards,
    ({ name }) => h("section.card.output.live", { "aria-label": word("output", name) }),
    ({ name }) => name,
  );

  /** @param {import("./api.js").Output[]} outputs */
  function show(outputs) {
    showCards(outputs).forEach((node, index) => {
      const { name, status, since, clients } = outputs[index];
      // An output that connects to a broker has no clients.
      const hasClients = clients.length > 0 || name === "opcua";
      const error = pastError(outputs[index]);
      refresh(node, { name, status, since, clients: hasClients && clientsText(clients), error }, details);
    });
    const offline = outputs.filter(({ status }) => status === "offline");
    refresh(
      alarms,
      offline.map(({ name, reason, since }) => ({ name, reason, since })),
      (all) => all.map(alarm),
    );
  }

  return { alarms, cards, show };
}
