// Where a chart's ticks go.

/** @typedef {{ ticks: number[], place: (value: number) => number }} Axis `place` runs from 0 to 1. */

/**
 * From zero, in round steps.
 * @param {number} most
 * @param {number} base 1024 makes the steps round in KiB and MiB.
 * @returns {Axis}
 */
export function linear(most, base = 1000) {
  const rough = Math.max(most, 3) / 4;
  const unit = base ** Math.max(0, Math.floor(Math.log(rough) / Math.log(base)));
  const round = base === 1024 ? [1, 2, 4, 8, 16, 32, 64, 128, 256, 512] : [1, 2, 5, 10, 20, 50, 100, 200, 500];
  const step = unit * (round.find((step) => step * unit >= rough) ?? base);
  const steps = Math.max(2, Math.ceil(most / step));
  return {
    ticks: Array.from({ length: steps + 1 }, (_, index) => index * step),
    place: (value) => value / (steps * step),
  };
}

/**
 * In powers of ten, so that the median stays readable beside a tail a thousand times as long.
 * @param {number} least
 * @param {number} most
 * @returns {Axis}
 */
export function logarithmic(least, most) {
  const low = Math.floor(Math.log10(Math.max(least, 1)));
  const high = Math.max(low + 2, Math.ceil(Math.log10(Math.max(most, 1))));
  return {
    ticks: Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index)),
    place: (value) => (Math.log10(Math.max(value, 1)) - low) / (high - low),
  };
}

/**
 * Round times between two moments, at most about `room` of them.
 * @param {number} from
 * @param {number} to
 * @param {number} room
 */
export function times(from, to, room) {
  const step = [10, 15, 30, 60, 120, 300, 600, 900].find((step) => (to - from) / step <= room) ?? 1800;
  const ticks = [];
  for (let at = Math.ceil(from / step) * step; at <= to; at += step) ticks.push(at);
  return { ticks, step };
}
