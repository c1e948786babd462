// Times as people read and type them: in this device's zone, or in UTC.

import { now } from "./live.js";

const UNITS = { s: 1, min: 60, h: 3600, d: 86400, w: 604800, y: 31557600 };
const LATEST = Date.UTC(2200, 0) / 1000;

export const isUtc = () => localStorage.zone === "utc";

// What must be added to a time to read the clock on the wall as if it were UTC.
export const offset = (seconds) => (isUtc() ? 0 : -60 * new Date(seconds * 1000).getTimezoneOffset());

// Such as "2027-03-01 18:30:05.250".
export const fullTime = (seconds) => new Date(Math.round((seconds + offset(seconds)) * 1000)).toISOString().slice(0, -1).replace("T", " ");

export const fromParts = (...parts) => (isUtc() ? Date.UTC(...parts) : new Date(...parts).getTime()) / 1000;

// With no date if it is today's.
export function clock(seconds) {
  const text = fullTime(seconds).slice(0, 19);
  return (text.startsWith(fullTime(now()).slice(0, 10)) ? text.slice(11) : text) + (isUtc() ? " UTC" : "");
}

export function duration(seconds) {
  for (const unit of ["d", "h", "min"]) {
    if (seconds >= UNITS[unit]) return `${Number((seconds / UNITS[unit]).toFixed(seconds < 10 * UNITS[unit] ? 1 : 0))} ${unit}`;
  }
  return seconds < 0.05 && seconds > 0 ? `${Number((seconds * 1000).toPrecision(2))} ms` : `${Number(seconds.toFixed(seconds < 10 ? 1 : 0))} s`;
}

// As a file would have it, such as "6h".
export function exactDuration(seconds) {
  const unit = ["d", "h", "min"].find((each) => seconds % UNITS[each] === 0) ?? "s";
  return `${seconds / UNITS[unit]}${unit}`;
}

export const isRelative = (text) => /^\s*(now|-.*)\s*$/i.test(text);

// Times of day are of the last such stretch that has begun, so 22:00 to 06:00 is a night.
export function parseRange(from, to, present) {
  const isClock = (text) => /^\s*\d\d?:/.test(text);
  const day = isClock(from) && parseTime(from, present) > present ? present - 86400 : present;
  const first = parseTime(from, day);
  if (!isClock(to)) return [first, parseTime(to, present)];
  const sameDay = parseTime(to, isRelative(from) ? present : first);
  return [first, sameDay > first ? sameDay : parseTime(to, first + 86400)];
}

function parseTime(text, present) {
  const typed = text.trim();
  const ago = typed.match(/^-\s*(\d+(?:\.\d+)?)\s*(s|min|h|d|w|y)$/);
  const seconds = /^now$/i.test(typed) ? present : ago ? present - ago[1] * UNITS[ago[2]] : parseDate(typed, present);
  if (Number.isNaN(seconds)) throw new Error(`“${typed}” is not a time. Write 2027-03-01, 2027-03-01 18:30, 18:30, now or -2h`);
  if (seconds < -86400 || seconds > LATEST) throw new Error(`“${typed}” is not between 1970 and 2200`);
  return seconds;
}

function parseDate(typed, present) {
  const dated = /^\d\d?:/.test(typed) ? `${fullTime(present).slice(0, 10)} ${typed}` : typed;
  const found = dated.match(/^(\d{4})-(\d\d?)-(\d\d?)(?:[ T]+(\d\d?):(\d\d)(?::(\d\d)(\.\d+)?)?)?\s*(Z|UTC|([-+])(\d\d):?(\d\d))?$/i);
  if (!found) return NaN;
  const [year, month, day, hour, minute, second, fraction] = found.slice(1, 8).map((part) => Number(part ?? 0));
  const parts = [year, month - 1, day, hour, minute, second];
  const date = new Date(Date.UTC(year, month - 1, day));
  if (year < 100 || date.getUTCMonth() !== month - 1 || hour > 24 || minute > 59 || second > 59) return NaN;
  const ahead = found[9] ? Number(`${found[9]}1`) * (found[10] * 3600 + found[11] * 60) : 0;
  return fraction + (found[8] ? Date.UTC(...parts) / 1000 - ahead : fromParts(...parts));
}
