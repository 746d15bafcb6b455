// The parts that the panels are made of.

import { html, svg } from "./dom.js";

/** @import { Child } from "./dom.js" */
/** @typedef {"good" | "warn" | "bad" | "info" | "plain"} Tone */

/** @type {(tone: Tone, text: string) => HTMLElement} */
export const badge = (tone, text) => html("span", { class: `badge ${tone}` }, text);

/** @type {(text: string) => HTMLElement} */
export const empty = (text) => html("p", { class: "empty" }, text);

/** @type {(text: Child) => HTMLElement} */
export const aside = (text) => html("small", {}, text);

/**
 * Text that someone else chose. `bdi` keeps right-to-left letters from reordering its neighbours.
 * @type {(text: string) => HTMLElement}
 */
export const name = (text) => html("bdi", { class: "code", title: text }, text || '""');

/** @type {(share: number, color: string) => SVGElement} */
export const bar = (share, color) =>
  svg(
    "svg",
    { class: `bar ${color}`, "aria-hidden": "true" },
    svg("rect", { width: `${(Math.min(share, 1) * 100 || 0).toFixed(1)}%`, height: "100%", rx: 2 }),
  );

/**
 * @template Row
 * @typedef {[title: string, cell: (row: Row) => Child | Child[], style?: "figure" | "fill" | "meter"]} Column
 */

/**
 * @template Row
 * @param {string} label
 * @param {Row[]} rows
 * @param {(Column<Row> | false)[]} wanted
 */
export function table(label, rows, wanted) {
  const columns = wanted.filter((column) => column !== false);
  const titles = columns.map(([title, , style]) => html("th", { scope: "col", class: style }, title));
  const lines = rows.map((row) =>
    html(
      "tr",
      {},
      columns.map(([, cell, style]) => html("td", { class: style }, cell(row))),
    ),
  );
  return html(
    "div",
    { class: "scroll", tabindex: 0, role: "group", "aria-label": label },
    html("table", {}, html("thead", {}, html("tr", {}, titles)), html("tbody", {}, lines)),
  );
}
