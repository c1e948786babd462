// The ticks of an axis, as pairs of a value and its label. There are always at least three.

import { fromParts, fullTime, offset } from "./time.js";

const FEWEST = 3;
const [DAY, MONTH] = [86400, 31 * 86400];
const TIME_STEPS = [
  ...[1200, 600, 240, 120, 60, 24, 12, 6, 3, 2, 1].map((months) => months * MONTH),
  ...[14, 7, 4, 2, 1].map((days) => days * DAY),
  ...[43200, 21600, 10800, 7200, 3600, 1800, 900, 600, 300, 120, 60, 30, 15, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.002, 0.001],
];
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");

function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.max(Math.floor(high / step + 1e-9) - first + 1, 0) }, (_, index) => (first + index) * step);
}

// As few as are needed to give each this share of the axis.
function thinned(ticks, share) {
  const stride = Math.min(Math.ceil(ticks.length * share), Math.floor((ticks.length - 1) / (FEWEST - 1)));
  return ticks.filter((_, index) => index % Math.max(stride, 1) === 0);
}

export function valueTicks(low, high, pixels, space = 55) {
  const wanted = Math.max(FEWEST, Math.round(pixels / space));
  for (let power = Math.ceil(Math.log10(high - low)); ; power -= 1) {
    for (const step of [5, 2, 1].map((digit) => digit * 10 ** power)) {
      const values = multiples(low, high, step);
      if (values.length < wanted) continue;
      const size = Math.floor(Math.log10(Math.max(Math.abs(low), Math.abs(high))));
      const label = (value) => (size > 6 || size < -4 ? scientific(value, size - power) : value.toFixed(Math.max(-power, 0)));
      return values.map((value) => [value, label(value + 0)]);
    }
  }
}

const scientific = (value, decimals) => (value ? value.toExponential(Math.min(Math.max(decimals, 0), 16)).replace("+", "") : "0");

export function logTicks(low, high, pixels) {
  const powers = multiples(Math.floor(Math.log10(low)), Math.log10(high), 1);
  const isPlain = low >= 1e-4 && high < 1e7;
  for (const digits of [[1], [1, 3], [1, 2, 5]]) {
    const values = powers.flatMap((power) => digits.map((digit) => Number(`${digit}e${power}`))).filter((value) => value >= low * (1 - 1e-9) && value <= high * (1 + 1e-9));
    if (values.length >= FEWEST) return thinned(values, 26 / pixels).map((value) => [value, isPlain ? String(value) : scientific(value, 0)]);
  }
  return valueTicks(low, high, pixels, 80);
}

function instants(from, to, step) {
  if (step < DAY) return multiples(from + offset(from), to + offset(from), step).map((time) => time - offset(from));
  const [first, last] = [from, to].map((time) => new Date((time + offset(time)) * 1000));
  const months = (date) => (date.getUTCFullYear() - 2000) * 12 + date.getUTCMonth();
  const found = step >= MONTH
    ? multiples(months(first), months(last), step / MONTH).map((month) => fromParts(2000, month))
    : multiples(first / 1000 / DAY - 1, last / 1000 / DAY, step / DAY).map((day) => fromParts(1970, 0, 1 + day));
  return found.filter((time) => time >= from && time <= to);
}

// A label's second line has the date or the year, wherever that has changed.
export function timeTicks(from, to, pixels) {
  const wanted = Math.max(FEWEST, Math.round(pixels / 170));
  const step = TIME_STEPS.find((each) => each <= to - from && instants(from, to, each).length >= wanted) ?? TIME_STEPS.at(-1);
  let before;
  return thinned(instants(from, to, step), (step < 1 ? 90 : 68) / pixels).map((time) => {
    const text = fullTime(time);
    const month = MONTHS[text.slice(5, 7) - 1];
    const [upper, lower] = step >= 12 * MONTH ? [text.slice(0, 4), ""]
      : step >= DAY ? [step >= MONTH ? month : `${Number(text.slice(8, 10))} ${month}`, text.slice(0, 4)]
      : [text.slice(11, step >= 60 ? 16 : step >= 1 ? 19 : 23), text.slice(0, 10)];
    return [time, before === (before = lower) ? upper : `${upper}\n${lower}`];
  });
}
