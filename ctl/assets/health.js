// What needs attention, for the top of the page.

import { html } from "./dom.js";
import { plural } from "./format.js";
import { badge } from "./widgets.js";

/** @import { Pool, Proxy } from "./view.js" */

const MAX_NOTICES = 4;

/**
 * @param {Proxy[]} proxies
 * @param {Pool[]} pools
 */
export function health(proxies, pools) {
  const lost = proxies.filter(({ state }) => state === "down" || state === "refused").length;
  const down = pools.flatMap(({ nodes }) => nodes).filter(({ down_for }) => down_for > 0).length;
  if (lost || down) {
    return [
      lost > 0 && badge("bad", `${plural(lost, "proxy", "proxies")} not connected`),
      down > 0 && badge("bad", `${plural(down, "backend")} down`),
    ];
  }
  return proxies.some(({ state }) => state === "connecting") ? badge("plain", "Connecting") : badge("good", "All up");
}

/** @param {Proxy[]} proxies */
export function notices(proxies) {
  /** @type {(tone: string, lead: string, rest: string) => HTMLElement} */
  const notice = (tone, lead, rest) => html("p", { class: `notice ${tone}` }, html("b", {}, lead), ` ${rest}`);
  const all = proxies.flatMap(({ address, state, cause }) => {
    if (state === "down") return notice("bad", `${address} does not answer.`, cause);
    if (state === "refused") return notice("bad", `${address} refuses this login.`, cause);
    return cause ? notice("warn", `Some figures of ${address} are missing.`, cause) : [];
  });
  const builds = new Set(proxies.filter(({ state }) => state === "up").map(({ sha256 }) => sha256));
  if (builds.size > 1)
    all.push(notice("warn", "The proxies run different code.", `There are ${builds.size} builds among them.`));
  if (all.length <= MAX_NOTICES) return all;
  return [
    ...all.slice(0, MAX_NOTICES - 1),
    notice("warn", `And ${all.length - MAX_NOTICES + 1} more.`, "See the table of proxies."),
  ];
}
