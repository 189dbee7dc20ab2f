// The frame around the pages: the session, navigation, the theme, and the warning that values are not live.

import { get, isLive, link, poll, readSession, request } from "./api.js";
import { commandsPage } from "./commands.js";
import { devicesPage } from "./devices.js";
import { button, explain, fill, h, href, notice, restartable, toast } from "./dom.js";
import { eventsPage } from "./events.js";
import { loginPage } from "./login.js";
import { pointPage } from "./point.js";
import { pointsPage } from "./points.js";
import { language, preference, setLanguage, t } from "./text.js";
import { tracePage } from "./trace.js";

const PAGES = new Map([
  ["devices", devicesPage],
  ["points", pointsPage],
  ["point", pointPage],
  ["events", eventsPage],
  ["commands", commandsPage],
  ["trace", tracePage],
  ["login", loginPage],
]);

const root = document.documentElement;
const main = document.querySelector("main");
const systemDark = matchMedia("(prefers-color-scheme: dark)");

function showTheme() {
  root.dataset.theme = preference("theme") ?? (systemDark.matches ? "dark" : "light");
}

function showLink() {
  document.body.classList.toggle("stale", !isLive());
  fill(
    document.getElementById("link"),
    !isLive() && notice("bad", h("strong", {}, t("link.silent")), " ", t("link.stale")),
  );
}

function toggleTheme() {
  preference("theme", root.dataset.theme === "dark" ? "light" : "dark");
  showTheme();
}

function toggleLanguage() {
  setLanguage(language() === "ru" ? "en" : "ru");
  open();
}

const logOut = () => request("api/logout", { method: "POST" }).then(open, (error) => toast(explain(error)));

/** @param {import("./api.js").Session} session */
function header(session, page) {
  const tabs = ["devices", "points", "events", "commands", session.access === "write" && "trace"].filter(Boolean);
  const current = page === "point" ? "points" : page;
  const tab = (name) => h("a", { href: href(name), "aria-current": name === current && "page" }, t(name));
  const other = language() === "ru" ? { lang: "en", name: "English" } : { lang: "ru", name: "Русский" };
  return [
    h(
      "div.brand",
      { title: `fieldbridge ${session.version}` },
      h("img", { src: "console/icon.svg", alt: "" }),
      h("strong", {}, "fieldbridge"),
      h("span", {}, session.name),
    ),
    session.access !== "none" && h("nav", { "aria-label": t("pages") }, tabs.map(tab)),
    h(
      "div.tools",
      {},
      h("span.user", {}, [session.user, session.access === "read" && t("read_only")].filter(Boolean).join(" · ")),
      button(other.lang.toUpperCase(), toggleLanguage, { id: "language", lang: other.lang, "aria-label": other.name }),
      button("", toggleTheme, { id: "theme", "aria-label": t("theme"), title: t("theme") }),
      session.user && button(t("logout"), logOut),
      !session.user && session.logins && page !== "login" && h("a.button", { href: href("login") }, t("login")),
    ),
  ];
}

function address() {
  const [, name, query] = /^(?:#\/?)?([^?]*)(.*)$/s.exec(location.hash);
  return { name: PAGES.has(name) ? name : "devices", query: Object.fromEntries(new URLSearchParams(query)) };
}

function draw({ session, devices }, focused, signal) {
  const { name, query } = address();
  const page = session.access === "none" ? "login" : name;
  root.lang = language();
  fill(document.querySelector("header"), header(session, page));
  main.dataset.page = page;
  fill(main, PAGES.get(page)({ session, devices, query, signal }, open));
  document.title = `${main.querySelector("h1").textContent} · ${session.name}`;
  const target = document.getElementById(focused) ?? main.querySelector("[autofocus]") ?? main.querySelector("h1");
  target.focus({ preventScroll: true });
  scrollTo(0, 0);
}

/** Shows the page in the address, and shows it anew whenever the session changes. */
const open = restartable(new AbortController().signal, (signal) => {
  const focused = document.activeElement?.id;
  let shown;
  // The page that is being left is no longer kept up to date.
  fill(main);
  const redraw = restartable(signal, (pageSignal) => draw(shown, focused, pageSignal));
  const isShown = (session) => JSON.stringify(session) === JSON.stringify(shown?.session);
  const check = poll(signal, {
    every: 2000,
    async load() {
      const session = await readSession();
      if (isShown(session)) return shown;
      return { session, devices: session.access === "none" ? [] : await get("api/devices") };
    },
    show(loaded) {
      if (loaded === shown) return;
      shown = loaded;
      redraw();
    },
  });
  link.addEventListener("login", check, { signal });
});

showTheme();
systemDark.addEventListener("change", showTheme);
link.addEventListener("change", showLink);
addEventListener("hashchange", open);
open();
