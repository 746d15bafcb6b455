// Figures as people read them. What is unknown is a dash, never a zero.

/** @typedef {(value: number | null) => string} Format */

export const UNKNOWN = "–";

/** @param {number} value */
const digits = (value) => String(value >= 100 ? Math.round(value) : Number(value.toPrecision(3)));

/**
 * @param {number} base
 * @param {string[]} units
 * @returns {Format}
 */
const scaled = (base, units) => (value) => {
  if (value === null) return UNKNOWN;
  let unit = 0;
  for (; value >= base - 0.5 && unit < units.length - 1; unit++) value /= base;
  return digits(value) + units[unit];
};

export const count = scaled(1000, ["", "k", "M", "G", "T"]);
export const bytes = scaled(1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);
export const micros = scaled(1000, [" µs", " ms", " s"]);

/** @type {Format} */
export const rate = (value) => (value === null ? UNKNOWN : `${count(Number(value.toFixed(2)))}/s`);

/** @type {Format} */
export const byteRate = (value) => (value === null ? UNKNOWN : `${bytes(Math.round(value))}/s`);

/** @type {Format} */
export const whole = (value) => (value === null ? UNKNOWN : Math.round(value).toLocaleString("en"));

/** @param {number} share */
export const percent = (share) =>
  share > 0 && share < 0.0001 ? "<0.01%" : `${digits(Number((share * 100).toFixed(2)))}%`;

/** @param {number} seconds */
export function span(seconds) {
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  if (days) return `${days} d ${hours} h`;
  if (hours) return `${hours} h ${minutes} min`;
  return minutes ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

/** @param {number} number */
const pad = (number) => String(number).padStart(2, "0");

/**
 * @param {number} at Unix time, in seconds.
 * @param {boolean} withSeconds
 */
export function clock(at, withSeconds = true) {
  const date = new Date(at * 1000);
  const parts = [date.getHours(), date.getMinutes(), date.getSeconds()];
  return parts
    .slice(0, withSeconds ? 3 : 2)
    .map(pad)
    .join(":");
}

/**
 * The time, and the date unless it is today's.
 * @param {number} at Unix time, in seconds.
 */
export function moment(at) {
  const date = new Date(at * 1000);
  if (date.toDateString() === new Date().toDateString()) return clock(at);
  return `${date.getFullYear()}-${pad(date.getMonth() + 1)}-${pad(date.getDate())} ${clock(at)}`;
}

/** @type {(number: number, one: string, many?: string) => string} */
export const plural = (number, one, many = `${one}s`) => `${whole(number)} ${number === 1 ? one : many}`;
