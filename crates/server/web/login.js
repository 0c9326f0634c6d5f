// Shows the user in the header. It changes only through the dialog, once the server has accepted the password.

import { login, select } from "./connection.js";
import { button, byId, element, onClick, say } from "./dom.js";

const user = element("input", { id: "user", autocomplete: "username", required: true });
const password = element("input", { id: "password", type: "password", autocomplete: "current-password" });
const failure = element("p", { className: "error", role: "alert", hidden: true });
const form = element(
  "form",
  "",
  element("h2", "", "Log in"),
  element("label", "", "User", user),
  element("label", "", "Password", password),
  failure,
  element("div", "bar", element("button", "primary", "Log in"), button("Close", () => dialog.close())),
);
const dialog = document.body.appendChild(element("dialog", "", form));

export function askForLogin(error) {
  [user.value, password.value] = [login.user, ""];
  say(failure, error?.message);
  if (!dialog.open) dialog.showModal();
  user.select();
}

// Tries the tab's login. After each accepted login, calls `onLogin` with the user's default database.
export function startLogin(onLogin) {
  async function logIn(as) {
    const [[database]] = (await select("SELECT currentDatabase()", {}, { as })).rows;
    sessionStorage.setItem("login", JSON.stringify(Object.assign(login, as)));
    byId("current-user").textContent = login.user;
    dialog.close();
    onLogin(database);
  }
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    logIn({ user: user.value, password: password.value }).catch((error) => say(failure, error.message));
  });
  byId("current-user").textContent = login.user;
  onClick(byId("current-user"), () => askForLogin());
  return logIn(login).catch(askForLogin);
}

// A page that the Back button has revived knows nothing of a login or a USE since.
addEventListener("pageshow", (event) => event.persisted && location.reload());
