// The dialog that confirms an upgrade or a rollback, and reports what each proxy made of it.

import * as api from "./api.js";
import { find, html, render } from "./dom.js";
import * as format from "./format.js";
import { badge } from "./widgets.js";

/** @import { Proxy } from "./view.js" */
/** @typedef {"upgrade" | "rollback"} Action */
/** @typedef {{ proxy: Proxy, box: HTMLInputElement, outcome: HTMLElement }} Target */

const WORDS = {
  upgrade: {
    verb: "Upgrade",
    done: "upgraded",
    about: "Clients stay connected. The proxies go one by one, and a failure stops the rest.",
  },
  rollback: {
    verb: "Roll back",
    done: "rolled back",
    about: "Each proxy returns to its previous generation. Clients stay connected. There is only one step back.",
  },
};

const dialog = find("change", HTMLDialogElement);
const path = find("path", HTMLInputElement);
const confirmButton = find("change-confirm", HTMLButtonElement);
const closeButton = find("change-close", HTMLButtonElement);

/** @type {{ action: Action, targets: Target[], running: boolean } | null} */
let order = null;

/**
 * Why a proxy cannot take part, if it cannot.
 * @param {Action} action
 * @param {Proxy} proxy
 */
export function obstacle(action, proxy) {
  if (proxy.state !== "up") return "not connected";
  return action === "rollback" && proxy.previous === null ? "no previous generation" : null;
}

/**
 * @param {Action} action
 * @param {Proxy[]} proxies
 */
export function askToChange(action, proxies) {
  if (order?.running) return dialog.showModal();
  const targets = proxies.map((proxy) => {
    const why = obstacle(action, proxy);
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: !why, disabled: !!why });
    const plan = `generation ${proxy.generation}${action === "rollback" ? ` → ${proxy.previous}` : `, version ${proxy.version}`}`;
    return { proxy, box, outcome: html("div", { class: "outcome" }, why ?? plan) };
  });
  order = { action, targets, running: false };
  find("change-title", HTMLElement).textContent = WORDS[action].verb;
  find("change-about", HTMLElement).textContent = WORDS[action].about;
  find("path-field", HTMLElement).hidden = action !== "upgrade";
  find("targets", HTMLElement).replaceChildren(
    ...targets.map(({ proxy, box, outcome }) =>
      html("li", {}, html("label", { class: "code" }, box, proxy.address), outcome),
    ),
  );
  path.disabled = confirmButton.hidden = false;
  closeButton.textContent = "Cancel";
  countTargets();
  dialog.showModal();
  (action === "upgrade" ? path : closeButton).focus();
}

/** For the end of a session, after which nothing of the proxies stays on the page. */
export function dismissChange() {
  dialog.close();
  find("targets", HTMLElement).replaceChildren();
  path.value = "";
}

function countTargets() {
  if (!order) return;
  const chosen = order.targets.filter(({ box }) => box.checked).length;
  confirmButton.textContent = `${WORDS[order.action].verb} ${format.plural(chosen, "proxy", "proxies")}`;
  confirmButton.disabled = chosen === 0;
}

/**
 * @param {Action} action
 * @param {Target} target
 * @param {string} library
 * @returns {Promise<boolean>} Whether it is known to have worked.
 */
async function apply(action, { proxy, outcome }, library) {
  render(outcome, badge("info", "working"));
  try {
    const swap = await api.change(action, proxy, library);
    render(
      outcome,
      badge("good", WORDS[action].done),
      ` Generation ${swap.generation}, version ${swap.version}, paused ${format.micros(swap.pause_us)}.`,
      swap.warning && html("p", { class: "warn" }, `Warning: ${swap.warning}`),
      swap.restart_loads && html("p", {}, `A restart would load ${swap.restart_loads}.`),
    );
    return true;
  } catch (error) {
    const refused = error instanceof api.Refusal && error.status < 500;
    const advice = !refused && html("p", {}, "Check its generation before you try again.");
    render(outcome, refused ? badge("bad", "refused") : badge("warn", "unknown"), ` ${api.explain(error)}`, advice);
    return false;
  }
}

find("change-form", HTMLFormElement).addEventListener("submit", async (event) => {
  event.preventDefault();
  if (!order || order.running) return;
  const { action, targets } = order;
  const chosen = targets.filter(({ box }) => box.checked);
  const library = action === "upgrade" ? path.value.trim() : "";
  order.running = path.disabled = confirmButton.disabled = closeButton.disabled = true;
  targets.forEach(({ box }) => (box.disabled = true));
  let stopped = false;
  for (const target of chosen) {
    if (stopped) render(target.outcome, badge("plain", "not tried"));
    // One proxy that cannot go back is no reason to keep the others on bad code.
    else stopped = !(await apply(action, target, library)) && action === "upgrade";
  }
  order.running = closeButton.disabled = false;
  confirmButton.hidden = true;
  closeButton.textContent = "Close";
  closeButton.focus();
});

dialog.addEventListener("change", countTargets);
dialog.addEventListener("cancel", (event) => order?.running && event.preventDefault());
closeButton.addEventListener("click", () => dialog.close());
