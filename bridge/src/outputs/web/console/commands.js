// Writes and methods. Each is confirmed first, sent once, and answered with its result.

import { command } from "./api.js";
import { breathCard } from "./breath.js";
import { button, devicePage, facts, field, fill, h, notice, select } from "./dom.js";
import { formatValue, t, word } from "./text.js";

const ENVELOPE = ["id", "target", "ok"];

/** @param {import("./api.js").CommandResult} result */
function resultNotice(result) {
  if (!result.ok) {
    const tone = result.error === "unconfirmed" ? "uncertain" : "bad";
    return notice(tone, h("strong", {}, word("error", result.error)), h("p", {}, result.message));
  }
  const fields = Object.entries(result).filter(([name]) => !ENVELOPE.includes(name));
  // A failed breath test is `ok` too, and a passed one grows old in an open dialog. Only the card shows a pass in green.
  const tone = "outcome" in result ? "plain" : "good";
  return notice(tone, h("strong", {}, t("command.done")), facts(fields.map(([name, it]) => [name, formatValue(it)])));
}

/**
 * Asks whether to send a command. If so, calls `proceed` with the dialog's place for a result, and the dialog.
 * @param {[string, string][]} summary
 */
function confirm(summary, proceed) {
  const outcome = h("div", { role: "status" });
  const cancel = button(t("cancel"), () => dialog.close(), { autofocus: true });
  const send = button(
    t("command.send"),
    ({ detail: clicks }) => {
      // The second half of a double click was meant for what opened the dialog.
      if (clicks > 1) return;
      send.remove();
      cancel.textContent = t("close");
      cancel.focus();
      title.textContent = t("command");
      proceed(outcome, dialog);
    },
    { class: "primary" },
  );
  const title = h("h2", {}, t("command.confirm"));
  const dialog = h(
    "dialog",
    { "aria-label": t("command"), onclose: () => dialog.remove() },
    h("div.stack", {}, title, facts(summary), outcome, h("div.tools", {}, cancel, send)),
  );
  document.body.appendChild(dialog).showModal();
}

function confirmAndSend(device, verb, target, body, summary) {
  confirm([[t("device"), device], ...summary], async (outcome, dialog) => {
    fill(outcome, notice("plain", t("command.waiting")));
    fill(outcome, resultNotice(await command(device, verb, target, body)));
    // A result is never lost: a dialog that was closed during the wait comes back.
    if (!dialog.open) document.body.appendChild(dialog).showModal();
  });
}

/** @param {import("./api.js").Shape} shape */
const limits = ({ min, max, max_length }) =>
  [
    min !== undefined && t("limit.min", { limit: formatValue(min) }),
    max !== undefined && t("limit.max", { limit: formatValue(max) }),
    max_length !== undefined && t("limit.length", { limit: max_length }),
  ]
    .filter(Boolean)
    .join(" ");

/**
 * A control with no value to begin with. What is typed goes to the bridge as it is, to be read and checked there.
 * @param {import("./api.js").Shape} shape
 */
function input(label, shape, required) {
  const { type } = shape;
  const options = [["", "—"], ...[true, false].map((value) => [`${value}`, formatValue(value)])];
  // An empty text is a value too: it clears a display.
  const attributes = { required: required && type !== "text", autocomplete: "off" };
  const control = type === "boolean" ? select(options, "", attributes) : h("input", attributes);
  const read = () => (type === "boolean" ? control.value === "true" : control.value);
  return {
    node: field(label, control, limits(shape)),
    isGiven: () => required || control.value !== "",
    read,
    shown: () => (type === "text" ? t("quoted", { text: read() }) : formatValue(read())),
  };
}

function form(submit, ...children) {
  function onsubmit(event) {
    event.preventDefault();
    submit();
  }
  return h("form.command", { onsubmit }, children);
}

/** @param {import("./api.js").Meta} meta */
export function writeForm(device, point, meta) {
  const value = input(t("command.new_value"), meta, true);
  const submit = () =>
    confirmAndSend(device, "set", point, { value: value.read() }, [
      [t("point"), `${point} · ${meta.label}`],
      [t("command.new_value"), h("strong", {}, [value.shown(), meta.unit].filter(Boolean).join(" "))],
    ]);
  return form(submit, value.node, h("button.primary", {}, t("command.write")));
}

/** @param {import("./api.js").Method} method */
function methodRow(device, { name, label, allowed, arguments: parameters }, mayWrite) {
  const inputs = parameters.map((shape) => ({ ...shape, ...input(shape.label, shape, shape.required) }));
  function submit() {
    const given = inputs.filter(({ isGiven }) => isGiven());
    confirmAndSend(device, "call", name, Object.fromEntries(given.map(({ name, read }) => [name, read()])), [
      [t("command.method"), `${name} · ${label}`],
      ...given.map(({ label, shown }) => [label, h("strong", {}, shown())]),
    ]);
  }
  const controls = [inputs.map(({ node }) => node), h("button", {}, t("command.call"))];
  return h(
    "section.method",
    { "aria-label": name },
    h("div", {}, h("h2", {}, label), h("code.muted", {}, name)),
    !allowed && h("p.muted", {}, t("command.not_allowed")),
    allowed && mayWrite && form(submit, controls),
  );
}

/** @param {import("./dom.js").Context} context */
export function commandsPage({ session, devices, query, signal }) {
  const mayWrite = session.access === "write";
  const withMethods = devices.filter(({ methods }) => methods.length > 0);
  return devicePage("commands", withMethods, query, ({ name: device, methods }) => {
    const find = (wanted) => methods.find(({ name }) => name === wanted);
    const may = (name) => mayWrite && find(name)?.allowed;
    const summary = (name) => [[t("command.method"), `${name} · ${find(name).label}`]];
    // The card shows what becomes of it.
    const start = () =>
      confirm([[t("device"), device], ...summary("startTest")], (_, dialog) => {
        dialog.close();
        command(device, "call", "startTest", {});
      });
    const stop = () => confirmAndSend(device, "call", "stopTest", {}, summary("stopTest"));
    const actions = { start: may("startTest") && start, stop: may("stopTest") && stop, explain: resultNotice };
    return {
      body: [
        !mayWrite && notice("plain", t("command.read_only")),
        find("startTest") && breathCard(device, actions, signal),
        h(
          "div.card.flush",
          {},
          methods.map((method) => methodRow(device, method, mayWrite)),
        ),
      ],
    };
  });
}
