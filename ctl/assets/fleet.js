// The cards of the fleet and of the migrations, which are there only when there is one.

import { find, html, render } from "./dom.js";
import * as format from "./format.js";
import { aside, badge, bar, name, table } from "./widgets.js";

/** @import { Fleet, Migration, Move, View } from "./view.js" */

const MAX_TROUBLES = 8;

/** @param {Fleet} fleet */
function summary({ name: title, config, leader, managers, rollout_by, stale }) {
  const revision = config ? `revision ${config.revision}, by ${config.by} at ${format.moment(config.at)}` : "no config";
  return html(
    "p",
    {},
    name(title),
    `: ${revision} `,
    stale && badge("bad", "etcd is away, so this is old"),
    rollout_by !== null && badge("info", `rollout by ${rollout_by}`),
    aside(leader ? ` ${format.plural(managers.length, "manager")}, led by ${leader}` : " No manager runs."),
  );
}

/** @param {Move} move */
const progress = ({ stage, keys_moved, keys_expected }) => [
  `${format.whole(keys_moved)} of about ${format.whole(keys_expected)}`,
  bar(stage === "done" ? 1 : keys_moved / keys_expected, "hue-1"),
];

/** @param {Fleet} fleet */
const fleetCard = (fleet) => [
  summary(fleet),
  ...fleet.troubles.slice(0, MAX_TROUBLES).map((trouble) => html("p", { class: "notice warn" }, trouble)),
  table("Registered proxies", fleet.proxies, [
    ["Proxy", (row) => name(row.proxy)],
    ["Revision", (row) => [`${row.revision} `, row.on_trial && badge("info", "on trial")]],
    ["Generation", (row) => format.whole(row.generation)],
    ["Version", (row) => row.version, "fill"],
  ]),
  fleet.groups.length > 0 &&
    table("Groups", fleet.groups, [
      ["Pool", (row) => name(row.pool)],
      ["Group", (row) => name(row.group)],
      ["Primary", (row) => (row.primary ? name(row.primary) : format.UNKNOWN)],
      ["Servers", (row) => row.nodes.join(", ")],
      ["Slots", (row) => row.slots || format.UNKNOWN, "fill"],
    ]),
  fleet.moves.length > 0 &&
    table("Moves", fleet.moves, [
      ["Move in", (row) => name(row.pool)],
      ["Slots", (row) => name(row.slots)],
      ["Groups", (row) => [name(row.from), " → ", name(row.to)]],
      ["Stage", (row) => [row.paused ? "paused" : row.stage, row.remark && aside(row.remark)]],
      ["Keys", progress, "fill"],
    ]),
  fleet.failovers.length > 0 &&
    table("Failovers", fleet.failovers, [
      ["Failover", (row) => format.moment(row.at)],
      ["Pool", (row) => name(row.pool)],
      ["Primary", (row) => [name(row.from), " → ", name(row.to)]],
      ["Cause", (row) => row.cause, "fill"],
    ]),
];

/** @param {Migration[]} migrations */
const migrationsCard = (migrations) =>
  table("Migrations", migrations, [
    ["Tenant", (row) => name(row.tenant)],
    ["Pools", (row) => [name(row.from), " → ", name(row.to)]],
    ["Stage", (row) => row.stage.replace("_", " "), "fill"],
    ["Dual writes", (row) => `${row.dual_writes}%`, "figure"],
    ["Switched reads", (row) => `${row.switched_reads}%`, "figure"],
    ["Authority", (row) => `${row.authority}%`, "figure"],
    ["Pending", (row) => format.whole(row.pending), "figure"],
    ["Mismatches", (row) => format.whole(row.mismatches), "figure"],
  ]);

/** @param {View | null} view */
export function showFleet(view) {
  const fleet = view?.fleet;
  const migrations = view?.migrations ?? [];
  find("fleet-card", HTMLElement).hidden = !fleet;
  find("migrations-card", HTMLElement).hidden = !migrations.length;
  render(find("fleet", HTMLElement), fleet && fleetCard(fleet));
  render(find("migrations", HTMLElement), migrations.length > 0 && migrationsCard(migrations));
}
