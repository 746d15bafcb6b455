// The tables.

import { backends } from "./backends.js";
import { html } from "./dom.js";
import * as format from "./format.js";
import { aside, badge, bar, empty, name, table } from "./widgets.js";

/** @import { Child } from "./dom.js" */
/** @import { Meter, Proxy, View } from "./view.js" */
/** @import { Tone } from "./widgets.js" */
/** @typedef {(view: View, chosen: Proxy[]) => Child | Child[]} Draw */

const NEARLY_FULL = 0.8;
const FULL = 0.98;
const HASH_DIGITS = 10;

/** @type {Record<string, Tone>} */
const TONES = { up: "good", active: "good", previous: "info", "rolled-back": "warn", down: "bad", refused: "bad" };

/** @param {{ state: string, panics: number | null }} row */
const standing = ({ state, panics }) => [
  badge(TONES[state] ?? "plain", state.replace("-", " ")),
  ...(panics ? [" ", badge("warn", format.plural(panics, "panic"))] : []),
];

/** @param {{ version: string, sha256: string }} code */
const build = ({ version, sha256 }) =>
  version
    ? [`${version} `, html("span", { class: "code hint", title: sha256 }, sha256.slice(0, HASH_DIGITS))]
    : format.UNKNOWN;

/** @type {(meter: Meter | null, amount: format.Format) => Child | Child[]} */
function meter(meter, amount) {
  if (!meter) return format.UNKNOWN;
  const { used, limit, fullest } = meter;
  if (limit === null) return amount(used);
  const color = fullest >= FULL ? "bad" : fullest >= NEARLY_FULL ? "warn" : "hue-1";
  const title = `${format.percent(fullest)} of the limit, on the fullest proxy`;
  return html("div", { title }, amount(used), html("span", {}, ` of ${amount(limit)}`), bar(fullest, color));
}

/** @type {Draw} */
function tenants({ tenants, tenant_count }) {
  if (!tenants.length) return empty("No figures yet.");
  /** @param {(typeof tenants)[0]} row */
  const about = (row) => [
    name(row.name),
    aside(`p99 ${format.micros(row.p99_us)}`),
    row.errors > 0 && html("small", { class: "bad" }, `${format.rate(row.errors)} errors`),
  ];
  const rows = table("Tenants", tenants, [
    ["Tenant", about],
    ["Requests", (row) => meter(row.rate, format.rate), "meter"],
    ["Traffic", (row) => meter(row.bytes, format.byteRate), "meter"],
    tenants.some((row) => row.memory) && ["Memory", (row) => meter(row.memory, format.bytes), "meter"],
    tenants.some((row) => row.connections) && ["Connections", (row) => meter(row.connections, format.count), "meter"],
  ]);
  const others = tenant_count - tenants.length;
  return [rows, others > 0 && aside(`Not shown: ${format.whole(others)} more, none of them nearer to a limit.`)];
}

/** @type {Draw} */
function commands({ commands }) {
  if (!commands.length) return empty("No commands in the last seconds.");
  return table("Commands", commands, [
    ["Command", (row) => [name(row.name), bar(row.requests / commands[0].requests, "hue-0")], "fill"],
    ["Rate", (row) => format.rate(row.requests), "figure"],
    ["Errors", (row) => format.rate(row.errors), "figure"],
    ["p99", (row) => format.micros(row.p99_us), "figure"],
  ]);
}

/** @param {{ tenant: string }[]} rows */
const hasTenants = (rows) => rows.some(({ tenant }) => tenant !== "default");

/** @type {Draw} */
function hot({ hot }) {
  if (!hot.length) return empty("No key stands out.");
  return table("Hot keys", hot, [
    ["Key", (row) => [name(row.key), bar(row.rate / hot[0].rate, "hue-3")], "fill"],
    hasTenants(hot) && ["Tenant", (row) => name(row.tenant)],
    ["Rate", (row) => format.rate(row.rate), "figure"],
    ["Share", (row) => format.percent(row.share), "figure"],
  ]);
}

/** @type {Draw} */
function big({ big }) {
  if (!big.length) return empty("No large request or reply was seen.");
  /** @param {(typeof big)[0]} row */
  const size = (row) =>
    html("span", { title: `${row.command}, ${format.span(row.age_seconds)} ago` }, format.bytes(row.bytes));
  return table("Big keys", big, [
    ["Key", (row) => [name(row.key), bar(row.bytes / big[0].bytes, "hue-2")], "fill"],
    hasTenants(big) && ["Tenant", (row) => name(row.tenant)],
    ["Size", size, "figure"],
  ]);
}

/** @type {Draw} */
function slow({ slow }, chosen) {
  if (!slow.length) return empty("No command was slow.");
  return table("Slow commands", slow, [
    ["Time", (row) => format.moment(row.at)],
    ["Took", (row) => format.micros(row.duration_us), "figure"],
    ["Command", (row) => name(row.command), "fill"],
    ["Name", (row) => (row.client_name ? name(row.client_name) : format.UNKNOWN)],
    ["Client", (row) => name(row.client)],
    chosen.length > 1 && ["Proxy", (row) => name(row.proxy)],
  ]);
}

/** @type {Draw} */
const proxies = (_, chosen) =>
  table("Proxies", chosen, [
    ["Proxy", (row) => [name(row.address), row.cause && aside(row.cause)]],
    ["State", standing],
    ["Generation", (row) => format.whole(row.generation)],
    ["Code", (row) => [build(row), row.restart_loads && aside(`A restart loads ${row.restart_loads}`)].flat()],
    ["Up for", (row) => (row.uptime_seconds === null ? format.UNKNOWN : format.span(row.uptime_seconds)), "figure"],
    ["Workers", (row) => format.whole(row.workers), "figure"],
    ["Connections", (row) => format.whole(row.connections), "figure"],
    ["Buffers", (row) => format.bytes(row.buffered_bytes), "figure"],
    ["Requests", (row) => format.rate(row.requests), "figure"],
    ["Errors", (row) => format.rate(row.errors), "figure"],
    ["p99", (row) => format.micros(row.p99_us), "figure"],
  ]);

/** @type {Draw} */
const generations = ({ generations }, chosen) =>
  table("Generations", generations, [
    ["Time", (row) => format.moment(row.at)],
    chosen.length > 1 && ["Proxy", (row) => name(row.proxy)],
    ["Generation", (row) => format.whole(row.generation)],
    ["State", standing],
    ["Code", build],
    ["Library", (row) => [name(row.path), row.cause && aside(row.cause)], "fill"],
    ["By", (row) => row.by],
    ["Pause", (row) => format.micros(row.pause_us), "figure"],
  ]);

/**
 * By the id of the element that each fills. Only an `offline` one is drawn with no proxy connected.
 * @type {{ id: string, draw: Draw, offline?: boolean }[]}
 */
export const PANELS = [
  ...Object.entries({ backends, tenants, commands, hot, big, slow, generations }).map(([id, draw]) => ({ id, draw })),
  { id: "proxies", draw: proxies, offline: true },
];
