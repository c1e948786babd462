// The vertical axes of a chart: one for each unit, and one for each PV that has states.

import { logTicks, valueTicks } from "./ticks.js";

const LARGEST = 1e300;

const axisKey = ({ pv, about }) => (about.type === "enum" ? `states of ${pv}` : about.egu ?? "");

// Each curve is { pv, about, color, rows }, with only the rows that are in sight. `settings` are by key.
export function axesFor(curves, settings, pixels) {
  return [...new Set(curves.map(axisKey))].map((key) => {
    const own = curves.filter((curve) => axisKey(curve) === key);
    const color = own.length === 1 && curves.length > 1 ? own[0].color : "--faint";
    const chosen = Object.hasOwn(settings, key) ? settings[key] : {};
    const scale = own[0].about.type === "enum" ? stateScale(own[0], pixels) : numberScale(own, chosen, pixels);
    return { key, color, curves: own, title: scale.states ? "" : key, ...scale };
  });
}

function stateScale({ about, rows }, pixels) {
  const labels = about.states ?? [];
  const seen = rows.flatMap((row) => row.slice(1, 4)).filter((value) => value !== null);
  const all = labels.length <= pixels / 20 ? labels.keys() : [];
  const values = [...new Set([...all, ...seen])].sort((a, b) => a - b);
  const [first, last] = values.length > 1 ? [values[0], values.at(-1)] : [values[0] ?? 0, (values[0] ?? 0) + 1];
  const name = (value) => (labels[value] || String(value)).replace(/^(.{13}).{2,}$/su, "$1…");
  const ticks = (values.length > 1 ? values : [first, last]).map((value) => [value, name(value)]);
  return { states: true, place: (value) => value, low: first - 0.3, high: last + 0.3, ticks };
}

// `place` gives a value's position on the axis, which `low`, `high` and the ticks are in too; NaN if it has none.
function numberScale(curves, { log, min, max }, pixels) {
  const place = log ? (value) => (value > 0 ? Math.log10(value) : NaN) : (value) => Math.min(Math.max(value, -LARGEST), LARGEST);
  let [least, most, hidden] = [Infinity, -Infinity, false];
  for (const { rows } of curves) {
    for (const row of rows) {
      for (let column = 1; column < 4; column++) {
        if (row[column] === null) continue;
        const at = place(row[column]);
        if (Number.isNaN(at)) hidden = true;
        else [least, most] = [Math.min(least, at), Math.max(most, at)];
      }
    }
  }
  if (least > most) [least, most] = [0, 1];
  const isFlat = most - least <= Math.max(Math.abs(most) * 1e-12, log ? 1e-12 : 1e-300);
  const margin = !isFlat ? (most - least) / 12 : log ? 0.5 : Math.abs(most) / 20 || 1;
  const [floor, ceiling] = [min, max].map((end) => (end == null || Number.isNaN(place(end)) ? null : place(end)));
  let [low, high] = [floor ?? least - margin, ceiling ?? most + margin];
  if (high - low <= Math.max(Math.abs(high) * 1e-13, log ? 1e-13 : 1e-300)) {
    const room = log ? 1 : Math.abs(floor ?? high) / 10 || 1;
    [low, high] = floor === null ? [high - room, high] : [low, low + room];
  }
  if (log) [low, high] = [Math.min(Math.max(low, -300), 299), Math.max(Math.min(high, 300), -299)];
  const ticks = log ? logTicks(10 ** low, 10 ** high, pixels).map(([value, label]) => [place(value), label]) : valueTicks(low, high, pixels);
  return { place, low, high, ticks, hidden };
}
