// The login, the header's controls, and the refresh that comes every second.

import * as api from "./api.js";
import { askToChange, dismissChange, obstacle } from "./change.js";
import { showCharts } from "./charts.js";
import { find, html, render } from "./dom.js";
import { showFleet } from "./fleet.js";
import { health, notices } from "./health.js";
import { PANELS } from "./panels.js";
import { badge, empty } from "./widgets.js";

/** @import { Proxy, View } from "./view.js" */

const REFRESH_MS = 1000;
/** A hidden tab asks just often enough to keep its session, and so the history. */
const HIDDEN_REFRESH_MS = 60_000;
const THEME = "respool-theme";
const ACTIONS = /** @type {const} */ (["upgrade", "rollback"]);

const app = find("app", HTMLElement);
const panels = find("panels", HTMLElement);
const password = find("password", HTMLInputElement);
const scope = find("scope", HTMLSelectElement);
const span = find("window", HTMLFieldSetElement);

/** @type {Proxy[]} Those that the page shows. */
let chosen = [];
/** Counts refreshes, so that the answer to an outdated one is dropped. */
let round = 0;
let timer = 0;

async function refresh() {
  clearTimeout(timer);
  if (app.hidden) return;
  const mine = ++round;
  const seconds = Number(span.querySelector("input:checked")?.getAttribute("value"));
  const answer = await api.view(seconds, scope.value).catch((error) => new Error(api.explain(error), { cause: error }));
  if (mine !== round) return;
  timer = setTimeout(refresh, document.hidden ? HIDDEN_REFRESH_MS : REFRESH_MS);
  if (!(answer instanceof Error)) show(answer);
  else if (answer.cause instanceof api.Refusal && answer.cause.status === 401) showLogin(answer.message);
  else showOutage(answer.message);
}

/** @param {View | null} view With none, the page is empty and waits for one. */
function show(view) {
  const proxies = view?.proxies ?? [];
  const all = proxies.length > 1 && html("option", { value: "" }, `All ${proxies.length} proxies`);
  render(
    scope,
    all,
    proxies.map(({ id, address }) => html("option", { value: id }, address)),
  );
  scope.disabled = !all;
  scope.hidden = !view;
  choose(proxies.filter(({ id }) => scope.value === "" || scope.value === String(id)));

  panels.ariaBusy = String(!view);
  panels.classList.remove("stale");
  render(find("health", HTMLElement), view && health(chosen, view.pools));
  render(find("notices", HTMLElement), notices(chosen));
  showFleet(view);
  showCharts(view?.series ?? null);
  const silent = !chosen.some(({ state }) => state === "up");
  for (const { id, draw, offline } of PANELS) {
    const content = view && (silent && !offline ? empty("No proxy is connected.") : draw(view, chosen));
    render(find(id, HTMLElement), content);
  }
}

/** @param {Proxy[]} proxies */
function choose(proxies) {
  chosen = proxies;
  for (const action of ACTIONS) {
    find(action, HTMLButtonElement).disabled = chosen.every((proxy) => obstacle(action, proxy));
  }
}

/** @param {string} cause */
function showOutage(cause) {
  choose([]);
  panels.classList.add("stale");
  render(find("health", HTMLElement), badge("bad", "Disconnected"));
  render(
    find("notices", HTMLElement),
    html("p", { class: "notice bad" }, html("b", {}, cause), " These figures are old. The page keeps trying."),
  );
}

/** @param {string} message */
function showLogin(message) {
  round++;
  api.forgetSession();
  dismissChange();
  show(null);
  app.hidden = true;
  find("login", HTMLElement).hidden = false;
  find("login-error", HTMLElement).textContent = message;
  password.focus();
}

function showApp() {
  find("login", HTMLElement).hidden = true;
  app.hidden = false;
  show(null);
  refresh();
}

find("login-form", HTMLFormElement).addEventListener("submit", async (event) => {
  event.preventDefault();
  const button = find("log-in", HTMLButtonElement);
  const typed = password.value;
  password.value = find("login-error", HTMLElement).textContent = "";
  button.disabled = true;
  await api.logIn(typed).then(showApp, (error) => showLogin(api.explain(error)));
  button.disabled = false;
});

find("log-out", HTMLButtonElement).addEventListener("click", () => {
  // If this fails, the session ends by itself, as nobody has its token any more.
  api.logOut().catch(() => {});
  showLogin("");
});

find("theme", HTMLButtonElement).addEventListener("click", () => {
  const { dataset } = document.documentElement;
  const dark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = dark ? "light" : "dark";
  localStorage.setItem(THEME, dataset.theme);
});

for (const action of ACTIONS) {
  find(action, HTMLButtonElement).addEventListener("click", () => askToChange(action, chosen));
}
scope.addEventListener("change", refresh);
span.addEventListener("change", refresh);
document.addEventListener("visibilitychange", refresh);

document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "";
if (api.hasSession()) showApp();
else showLogin("");
