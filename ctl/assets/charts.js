// The page's charts. They share one cursor.

import { Chart } from "./chart.js";
import { find } from "./dom.js";
import * as format from "./format.js";

/** @type {Record<string, import("./chart.js").Spec>} */
const SPECS = {
  requests: {
    lines: [{ field: "requests", label: "Requests", color: "hue-0" }],
    value: format.rate,
    tick: format.count,
    scale: "count",
    namesMarks: true,
  },
  latency: {
    lines: [
      { field: "p50_us", label: "p50", color: "hue-1" },
      { field: "p99_us", label: "p99", color: "hue-0" },
      { field: "p999_us", label: "p99.9", color: "hue-3" },
    ],
    value: format.micros,
    tick: format.micros,
    scale: "log",
    namesMarks: true,
  },
  errors: {
    lines: [{ field: "errors", label: "Errors", color: "bad" }],
    value: format.rate,
    tick: format.count,
    scale: "count",
    remark: ({ errors, requests }) => (requests ? `${format.percent(errors / requests)} of requests` : ""),
  },
  network: {
    lines: [
      { field: "bytes_in", label: "in", color: "hue-1" },
      { field: "bytes_out", label: "out", color: "hue-2" },
    ],
    value: format.byteRate,
    tick: format.bytes,
    scale: "bytes",
  },
  connections: {
    lines: [{ field: "connections", label: "Connections", color: "hue-2" }],
    value: format.whole,
    tick: format.count,
    scale: "count",
  },
};

/** @type {Chart[]} */
const charts = Object.entries(SPECS).map(
  ([id, spec]) => new Chart(find(id, HTMLElement), spec, (at) => charts.forEach((chart) => chart.setCursor(at))),
);

/** @param {import("./view.js").Series | null} series */
export function showCharts(series) {
  charts.forEach((chart) => chart.show(series));
}
