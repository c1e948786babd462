// A chart of several PVs, with a line of legend for each. Arrays are drawn under the others, as spectra.

import { axesFor } from "./axes.js";
import { breakable, fill, h, link, mark, number } from "./dom.js";
import { now, on } from "./live.js";
import { plotHeight, plotter } from "./plot.js";
import { shown, stateMarks } from "./records.js";
import { timeTicks, valueTicks } from "./ticks.js";
import { clock } from "./time.js";
import { GAP, INVALID, trace } from "./trace.js";

const COLORS = 8;

// `axes` has the settings of each axis, by its unit. With `onAxes` they can be edited; `buttons` gives those of a PV.
export function chart({ pvs, axes = {} }, range, { height, onZoom, onAxes, buttons, bare }, signal) {
  const [overTime, spectra, foot, controls] = [figure("Trend", height), figure("Spectrum", height), h("div.row.sub.key"), h("div.row.axes")];
  const pointer = h("span");
  const lines = pvs.map((pv, index) => {
    const line = { color: `--series-${index % COLORS}`, dashed: index >= COLORS, trace: trace(pv, range, signal, () => changed(line)) };
    return Object.assign(line, legendLine(line, buttons?.(pv), bare));
  });
  const element = h("section.card.chart", {}, h("ul.legend", {}, lines.map((line) => line.element)), overTime.element, spectra.element, foot, controls);

  const point = (isArray) => (at) => {
    for (const line of lines) if (line.trace.isArray === isArray) line.point(at);
    pointer.textContent = at === null ? "" : isArray ? `Element ${Math.floor(at)}` : clock(at);
  };
  const drawTrend = plotter(overTime.area, height, { onSelect: onZoom, onCursor: point(false), sync: "trend" }, signal);
  const drawSpectra = plotter(spectra.area, height, { onSelect: (first, last) => redraw((elements = [Math.floor(first), Math.max(Math.ceil(last), Math.floor(first) + 3)])), onCursor: point(true) }, signal);
  let queued = false, editable, noted, elements;
  const whole = h("button", { onclick: () => redraw((elements = null)) }, "Whole spectrum");
  const setAxis = (key, settings) => {
    onAxes((axes = { ...axes, [key]: settings }));
    redraw();
  };

  const draw = () => {
    queued = false;
    if (signal.aborted) return;
    const [from, to] = range.bounds();
    for (const line of lines) line.rows = line.trace.isArray ? inSight(spectrumRows(line.trace.spectrum), ...(elements ?? [0, Infinity])) : line.trace.isText ? [] : inSight(line.trace.rows(from), from, to);
    const curves = (isArray) => lines.filter(({ trace }) => trace.isArray === isArray).map(({ trace, color, dashed, rows }) => ({ pv: trace.pv, about: trace.about, end: trace.spectrum?.length, isArray, color, dashed, rows, trace }));
    const [timed, arrays] = [curves(false), curves(true)];
    const [timeAxes, arrayAxes] = [timed, arrays].map((some) => axesFor(some, axes, plotHeight(height)));
    if (overTime.show(timed, from > now())) drawTrend({ from, to, end: Math.min(to, now()), ticks: timeTicks, axes: timeAxes });
    const length = Math.max(2, ...arrays.map(({ end }) => end ?? 0));
    if (spectra.show(arrays)) drawSpectra({ from: elements?.[0] ?? 0, to: elements?.[1] ?? length, end: length, ticks: (...given) => valueTicks(...given, 160).filter(([at]) => Number.isInteger(at)), axes: arrayAxes });

    const all = [...timeAxes, ...arrayAxes];
    const has = (amiss) => timed.some(({ rows }) => rows.some((row) => row[4] === amiss));
    const notes = JSON.stringify([has(GAP), has(INVALID), all.some((axis) => axis.hidden), !elements]);
    if (noted !== (noted = notes)) fill(foot,
      has(GAP) && h("span.tint.plain", {}, "No data"),
      has(INVALID) && h("span.tint.invalid", {}, "INVALID"),
      all.some((axis) => axis.hidden) && h("span", {}, "Values of zero or less have no place on a logarithmic axis."),
      elements && whole,
      pointer);
    const keys = [...new Set(all.filter((axis) => !axis.states).map((axis) => axis.key))];
    if (onAxes && editable !== (editable = JSON.stringify(keys))) fill(controls, keys.map((key) => axisControls(key, axes, setAxis)));
  };
  const redraw = () => queued || (queued = requestAnimationFrame(draw));
  // A live value waits for the next second, unless it changes what the chart is made of.
  const changed = (line) => {
    line.show?.();
    const { about, source, spectrum } = line.trace ?? {};
    if (line.known?.about !== about || line.known?.source !== source || line.known?.spectrum !== spectrum) redraw();
    line.known = { about, source, spectrum };
  };
  const resizing = new ResizeObserver(redraw);
  resizing.observe(element);
  signal.addEventListener("abort", () => resizing.disconnect());
  on("now", signal, () => range.span && redraw());
  on("theme", signal, redraw);
  lines.forEach(changed);
  return element;
}

function inSight(rows, from, to) {
  return rows.slice(Math.max(rows.findLastIndex(([time]) => time <= from), 0), rows.findLastIndex(([time]) => time <= to) + 1);
}

const spectrumRows = (found) => found?.mean.map((value, at) => [at * found.step, value, found.min?.[at] ?? null, found.max?.[at] ?? null, 0]) ?? [];

// A plot's place, with a message over it while there is nothing to draw.
function figure(label, height) {
  const [area, message] = [h("div.plot", { role: "img", "aria-label": label }), h("p.message", { role: "status" })];
  const element = h("div.figure", { hidden: label === "Spectrum" }, area, message);
  area.style.height = `${height}px`;
  const show = (curves, isFuture) => {
    const reasons = new Set(curves.map(({ trace }) => (trace.loading ? "Loading…" : /^(every|mean|last)/.test(trace.source) ? "no valid value in this range" : trace.source)));
    const isEmpty = curves.every(({ rows }) => rows.every(([, value]) => value === null));
    message.textContent = isFuture ? "This range is in the future." : reasons.has("Loading…") ? "Loading…" : isEmpty && curves.length ? `Nothing to draw: ${[...reasons].join("; ")}.` : "";
    return !(element.hidden = !curves.length);
  };
  return { element, area, show };
}

function legendLine(line, buttons, bare) {
  const { trace } = line;
  const [swatch, about, pointed, value] = [h("span.swatch"), h("span.sub"), h("span.pointed"), h("span.value")];
  swatch.style.borderTop = `3px ${line.dashed ? "dotted" : "solid"} var(${line.color})`;
  const name = h("div.name", {}, !bare && h("a.pv", { href: link("record", { pv: trace.pv }) }, breakable(trace.pv)), about);
  return {
    element: h("li", { "data-pv": trace.pv }, swatch, name, pointed, !bare && value, buttons && h("span.buttons", {}, buttons)),
    show() {
      const taken = trace.isArray && trace.spectrum?.time > 1e9 && `as at ${clock(trace.spectrum.time)}`;
      about.textContent = [!bare && trace.about.desc, trace.source, taken].filter(Boolean).join(" · ");
      if (trace.state === undefined) return;
      const text = trace.state && (trace.isArray ? `${trace.state.length} elements` : shown(trace.state));
      fill(value, stateMarks(trace.pv, trace.state), text && h("strong", {}, text));
    },
    point(at) {
      const row = at === null ? null : line.rows?.findLast(([time]) => time <= at);
      const text = row && (row[1] === null ? (row[4] === INVALID ? "INVALID" : "no data") : trace.about.states?.[row[1]] || number(row[1], trace.about.prec));
      fill(pointed, text && mark("plain", "▸", text));
    },
  };
}

function axisControls(key, axes, setAxis) {
  const [name, given] = [key || "no unit", Object.hasOwn(axes, key) ? axes[key] : {}];
  const log = h("input", { type: "checkbox", checked: Boolean(given.log), "aria-label": `Logarithmic axis for ${name}` });
  const [min, max] = ["min", "max"].map((end) => h("input", { value: given[end], placeholder: "free", "aria-label": `${end === "min" ? "Lower" : "Upper"} end for ${name}`, autocomplete: "off" }));
  const fault = h("span.note.bad", { role: "alert" });
  const apply = () => {
    const [low, high] = [min, max].map((field) => (field.value.trim() ? Number(field.value) : null));
    fault.textContent = [low, high].some((end) => end !== null && !Number.isFinite(end)) ? "✕ Give a number, or nothing"
      : low !== null && high !== null && low >= high ? "✕ The lower end must be below the upper"
      : log.checked && [low, high].some((end) => end !== null && end <= 0) ? "✕ A logarithmic axis starts above zero" : "";
    if (!fault.textContent) setAxis(key, { log: log.checked, min: low, max: high });
  };
  return h("div.row", { role: "group", "aria-label": `Axis for ${name}`, onchange: apply }, h("strong", {}, name), min, h("span.sub", {}, "to"), max, h("label.check", {}, log, "Log"), fault);
}
