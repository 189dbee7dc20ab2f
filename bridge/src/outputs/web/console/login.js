// The login form.

import { request } from "./api.js";
import { explain, field, fill, h, href, notice } from "./dom.js";
import { t } from "./text.js";

const LOGIN_ERRORS = { 401: "login.wrong", 429: "login.too_many" };

/**
 * @param {import("./dom.js").Context} context
 * @param {() => void} reopen Shows the page in the address.
 */
export function loginPage({ session }, reopen) {
  const user = h("input", { autocomplete: "username", autocapitalize: "none", required: true, autofocus: true });
  const password = h("input", { type: "password", autocomplete: "current-password", required: true });
  const submit = h("button.primary", {}, t("login"));
  const problem = h("div", { role: "alert" }, !session.logins && notice("uncertain", t("login.no_users")));

  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    fill(problem);
    try {
      const body = { user: user.value.trim(), password: password.value };
      await request("api/login", { method: "POST", body, timeout: 30_000 });
      if (location.hash === href("login")) location.replace(href("devices"));
      else reopen();
    } catch (error) {
      fill(problem, notice("bad", error.status in LOGIN_ERRORS ? t(LOGIN_ERRORS[error.status]) : explain(error)));
      submit.disabled = false;
      password.focus();
      password.select();
    }
  }

  return h(
    "form.card.login",
    { onsubmit },
    h("h1", {}, t("login.title")),
    field(t("login.user"), user),
    field(t("login.password"), password),
    problem,
    submit,
  );
}
