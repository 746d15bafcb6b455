// Each pool's slot map, and the health of its backends.

import { html, svg } from "./dom.js";
import * as format from "./format.js";
import { aside, badge, empty, name, table } from "./widgets.js";

/** @import { Backend, Pool } from "./view.js" */

/** In an order that keeps neighbours apart. */
const HUES = [0, 1, 2, 4, 5, 3];
const RANGES_SHOWN = 2;

/** @param {Backend} node */
const slotCount = (node) => node.slots.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** @param {Backend} node */
function ranges(node) {
  if (node.slots.length > RANGES_SHOWN) return `${format.whole(slotCount(node))} in ${node.slots.length} ranges`;
  return node.slots.map(([first, last]) => (first === last ? first : `${first}–${last}`)).join(", ") || format.UNKNOWN;
}

/** @param {Backend} node */
function state({ down_for, known_to }) {
  if (down_for === 0) return badge("good", "up");
  return down_for === known_to ? badge("bad", "down") : badge("warn", `down for ${down_for} of ${known_to}`);
}

/**
 * A cluster has 16,384 slots and Codis has 1,024. Under twemproxy's scheme, each group is one.
 * @param {Backend[]} owners
 */
function slotsInAll(owners) {
  const end = Math.max(...owners.map((node) => (node.slots.at(-1)?.[1] ?? 0) + 1));
  if (owners.every((node) => slotCount(node) === 1)) return end;
  return end <= 1024 ? 1024 : 16384;
}

/**
 * @param {Backend[]} owners
 * @param {(node: Backend) => string} color
 */
function slotMap(owners, color) {
  const total = slotsInAll(owners);
  const blocks = owners.flatMap((node) =>
    node.slots.map(([first, last]) =>
      svg(
        "rect",
        { class: color(node), x: first, width: last - first + 1, height: 1 },
        svg("title", {}, `${first}–${last}: ${node.name}`),
      ),
    ),
  );
  const scale = [0, total / 4, total / 2, (total / 4) * 3, total - 1];
  const unowned = total - owners.reduce((sum, node) => sum + slotCount(node), 0);
  return [
    svg(
      "svg",
      { class: "slots", viewBox: `0 0 ${total} 1`, preserveAspectRatio: "none", role: "img", "aria-label": "Slot map" },
      blocks,
    ),
    total >= 1024 &&
      html(
        "div",
        { class: "scale", "aria-hidden": "true" },
        scale.map((slot) => html("span", {}, slot)),
      ),
    unowned > 0 && badge("bad", `${format.plural(unowned, "slot")} without a backend`),
  ];
}

/** @param {Pool} pool */
function drawPool({ name: title, disputed, nodes }) {
  const owners = nodes.filter((node) => node.slots.length > 0);
  /** @param {Backend} node */
  const color = (node) =>
    node.down_for ? "bad" : owners.includes(node) ? `hue-${HUES[owners.indexOf(node) % HUES.length]}` : "";
  const sharded = owners.length > 0;
  return html(
    "div",
    { class: "pool" },
    html(
      "h3",
      {},
      name(title),
      format.plural(nodes.length, "backend"),
      disputed && badge("warn", "the proxies' slot maps differ"),
    ),
    sharded && slotMap(owners, color),
    table(`Backends of ${title}`, nodes, [
      [
        "Backend",
        (node) => [
          sharded && html("i", { class: `swatch ${color(node)}` }),
          name(node.name),
          node.cause && aside(node.cause),
        ],
      ],
      ["State", state],
      ["Role", (node) => node.role],
      sharded && ["Slots", ranges],
      ["Requests", (node) => format.rate(node.requests), "figure"],
      ["Errors", (node) => format.rate(node.errors), "figure"],
      ["p99", (node) => format.micros(node.p99_us), "figure"],
    ]),
  );
}

/** @param {import("./view.js").View} view */
export const backends = ({ pools }) => (pools.length ? pools.map(drawPool) : empty("No backend is known yet."));
