// A line chart in SVG, with swaps marked and a cursor that the pointer or the arrow keys move.

import * as axes from "./axes.js";
import { html, render, svg } from "./dom.js";
import * as format from "./format.js";

/** @import { Mark, Point, Series } from "./view.js" */

/**
 * @typedef {object} Spec
 * @property {{ field: keyof Point, label: string, color: string }[]} lines
 * @property {format.Format} value
 * @property {format.Format} tick
 * @property {"count" | "bytes" | "log"} scale
 * @property {(point: Point) => string} [remark] Said of the latest point.
 * @property {boolean} [namesMarks]
 */

const MARGIN = { left: 54, right: 6, top: 22, bottom: 22 };
const LABEL_WIDTH = 52;
const TOOLTIP_GAP = 12;
const MARKS_IN_TOOLTIP = 4;

/** @param {Mark} mark */
function describe({ kind, generation, pause_us }) {
  const what = { upgrade: "Upgraded to", rollback: "Rolled back to", restart: "Restarted with" }[kind];
  return `${what} generation ${generation}${pause_us === null ? "" : `, paused ${format.micros(pause_us)}`}`;
}

export class Chart {
  /** @type {Series | null} */
  #series = null;
  /** @type {number | null} The time under the cursor. */
  #cursor = null;
  /** The pointer or the focus is on this chart, and not on another that shares the cursor. */
  #active = false;
  #spec;
  #legend = html("div", { class: "legend" });
  #plot = html("div", { class: "plot", tabindex: 0, role: "group" });

  /**
   * @param {HTMLElement} card
   * @param {Spec} spec
   * @param {(at: number | null) => void} moveCursor
   */
  constructor(card, spec, moveCursor) {
    this.#spec = spec;
    this.#plot.ariaLabel = `${card.textContent} over time. The arrow keys move through it.`;
    card.append(this.#legend, this.#plot);
    card.classList.add("chart");

    /** @param {number | null} at */
    const move = (at) => {
      this.#active = at !== null;
      moveCursor(at);
    };
    /** @param {PointerEvent} event */
    const follow = (event) => move(this.#timeAt(event.clientX));
    this.#plot.addEventListener("pointermove", follow);
    this.#plot.addEventListener("pointerdown", follow);
    this.#plot.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && move(null));
    this.#plot.addEventListener("blur", () => move(null));
    this.#plot.addEventListener("keydown", (event) => {
      const at = this.#timeAfter(event.key);
      if (at === undefined) return;
      event.preventDefault();
      move(at);
    });
    new ResizeObserver(() => this.#draw()).observe(this.#plot);
  }

  /** @param {Series | null} series */
  show(series) {
    this.#series = series;
    this.#draw();
  }

  /** @param {number | null} at */
  setCursor(at) {
    if (at === this.#cursor) return;
    this.#cursor = at;
    this.#draw();
  }

  /** @param {number} clientX */
  #timeAt(clientX) {
    if (!this.#series?.points.length) return null;
    const { from, to, points } = this.#series;
    const box = this.#plot.getBoundingClientRect();
    const at = from + ((clientX - box.left - MARGIN.left) / (box.width - MARGIN.left - MARGIN.right)) * (to - from);
    return points.reduce((best, point) => (Math.abs(point.at - at) < Math.abs(best.at - at) ? point : best)).at;
  }

  /**
   * @param {string} key
   * @returns {number | null | undefined} Undefined if the key does not move the cursor.
   */
  #timeAfter(key) {
    const times = this.#series?.points.map((point) => point.at) ?? [];
    const now = this.#cursor ?? Infinity;
    if (key === "ArrowLeft") return times.findLast((at) => at < now) ?? times[0];
    if (key === "ArrowRight") return times.find((at) => at > now) ?? times.at(-1);
    if (key === "Home") return times[0];
    if (key === "End") return times.at(-1);
    return key === "Escape" ? null : undefined;
  }

  #draw() {
    const series = this.#series;
    this.#drawLegend(series?.latest ?? null);
    const { clientWidth: width, clientHeight: height } = this.#plot;
    if (!series || !width) return render(this.#plot);

    const { lines, scale, tick } = this.#spec;
    const values = lines.flatMap(({ field }) => series.points.flatMap((point) => point[field] ?? []));
    const most = Math.max(0, ...values);
    const axis =
      scale === "log"
        ? axes.logarithmic(values.length ? Math.min(...values) : 100, most)
        : axes.linear(most, scale === "bytes" ? 1024 : 1000);
    const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
    /** @param {number} at */
    const x = (at) => Math.round(left + ((at - series.from) / (series.to - series.from)) * (right - left));
    /** @param {number} value */
    const y = (value) => Number((bottom - axis.place(value) * (bottom - top)).toFixed(1));

    const rows = axis.ticks.flatMap((value) => [
      svg("path", { class: "grid", d: `M${left} ${Math.round(y(value)) + 0.5}H${right}` }),
      svg("text", { x: left - 8, y: y(value) + 4, "text-anchor": "end" }, tick(value)),
    ]);
    const { ticks, step } = axes.times(series.from, series.to, (right - left) / 80);
    const columns = ticks
      .filter((at) => x(at) < right - 20)
      .map((at) => svg("text", { x: x(at), y: height - 4, "text-anchor": "middle" }, format.clock(at, step < 60)));

    const curves = lines.toReversed().map(({ field, color }) => {
      const runs = unbroken(series, field).map((run) => run.map(([at, value]) => [x(at), y(value)]));
      // The step of no length makes a lone point a dot.
      const line = runs.map((run) => `M${run.join("L")}h0`).join("");
      const area = runs.map((run) => `M${run[0][0]} ${bottom}L${run.join("L")}V${bottom}Z`).join("");
      const fill = scale !== "log" && svg("path", { class: "area", d: area });
      return svg("g", { class: color }, fill, svg("path", { class: "line", d: line }));
    });

    const point = series.points.find((point) => point.at === this.#cursor);
    const cursor = point && [
      svg("path", { class: "cursor", d: `M${x(point.at) + 0.5} ${top}V${bottom}` }),
      ...lines.map(({ field, color }) => {
        const value = point[field];
        return value !== null && svg("circle", { class: color, cx: x(point.at), cy: y(value), r: 3.5 });
      }),
    ];
    const layers = [rows, columns, this.#marks(series.marks, x, right, bottom), curves, cursor];
    render(
      this.#plot,
      svg(
        "svg",
        { width, height, "aria-hidden": "true" },
        layers.map((layer) => svg("g", {}, layer)),
      ),
      html("div", { "aria-live": "polite" }, point && this.#active && this.#tooltip(series, point)),
      !values.length && html("p", { class: "empty" }, series.points.length ? "No requests" : "No readings yet"),
    );
    const tooltip = this.#plot.querySelector(".tooltip");
    if (point && tooltip instanceof HTMLElement) {
      const [after, before] = [x(point.at) + TOOLTIP_GAP, x(point.at) - TOOLTIP_GAP - tooltip.offsetWidth];
      tooltip.style.left = `${after + tooltip.offsetWidth <= width ? after : Math.max(0, before)}px`;
    }
  }

  /**
   * @param {Mark[]} marks
   * @param {(at: number) => number} x
   * @param {number} right
   * @param {number} bottom
   */
  #marks(marks, x, right, bottom) {
    let taken = Infinity;
    // The newest first, as it has the first claim to room for its label.
    return marks.toReversed().map(({ at, kind, generation }) => {
      const middle = Math.min(x(at), right - LABEL_WIDTH / 2);
      const named = this.#spec.namesMarks && taken - middle > LABEL_WIDTH;
      if (named) taken = middle;
      const label = kind === "restart" ? "restart" : `${kind === "upgrade" ? "↑" : "↓"} gen ${generation}`;
      return svg(
        "g",
        { class: `mark ${kind}` },
        svg("path", { d: `M${x(at) + 0.5} ${MARGIN.top - 5}V${bottom}` }),
        named && svg("rect", { x: middle - LABEL_WIDTH / 2, y: 0, width: LABEL_WIDTH, height: 17, rx: 8.5 }),
        named && svg("text", { x: middle, y: 12, "text-anchor": "middle" }, label),
      );
    });
  }

  /**
   * @param {Series} series
   * @param {Point} point
   */
  #tooltip(series, point) {
    const { lines, value } = this.#spec;
    const marks = series.marks.filter((mark) => Math.abs(mark.at - point.at) <= series.step);
    return html(
      "div",
      { class: "tooltip" },
      html("time", {}, format.clock(point.at)),
      lines.map(({ field, label, color }) =>
        html("p", {}, html("i", { class: `swatch ${color}` }), `${label} `, html("b", {}, value(point[field]))),
      ),
      marks.slice(0, MARKS_IN_TOOLTIP).map((mark) => html("small", {}, describe(mark), html("br"), mark.proxy)),
      marks.length > MARKS_IN_TOOLTIP && html("small", {}, `and ${marks.length - MARKS_IN_TOOLTIP} more`),
    );
  }

  /** @param {Point | null} latest */
  #drawLegend(latest) {
    const { lines, value, remark } = this.#spec;
    const figures = lines.map(({ field, label, color }) =>
      html(
        "span",
        {},
        html("b", {}, value(latest?.[field] ?? null)),
        lines.length > 1 && [html("i", { class: `swatch ${color}` }), label],
      ),
    );
    render(this.#legend, figures, latest && remark && html("span", {}, remark(latest)));
  }
}

/**
 * The stretches of a line, as times and values. Where nothing is known, it has a gap.
 * @param {Series} series
 * @param {keyof Point} field
 */
function unbroken({ points, step }, field) {
  /** @type {[number, number][][]} */
  const runs = [];
  let last = -Infinity;
  for (const point of points) {
    const value = point[field];
    if (value === null) continue;
    if (point.at - last > step) runs.push([]);
    runs.at(-1)?.push([point.at, value]);
    last = point.at;
  }
  return runs;
}
