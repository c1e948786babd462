// One PV's history joined to its live values, as a uPlot chart.

import { clock, duration, fill, h, mark, number } from "./dom.js";
import { isStale, now, on, watch } from "./live.js";
import { alarmMark, shown } from "./records.js";
import { get } from "./server.js";

const MAX_LIVE = 20000;
const RELOAD = 60000;

// Each value holds until the next time. Steps are drawn as points, so that lines, bands and gaps all end alike.
function steps(rows, end) {
  const data = [[], [], [], []];
  rows.forEach(([time, ...values], index) => {
    const until = Math.max(rows[index + 1]?.[0] ?? end, time);
    // uPlot would widen a gap whose end shared a point with the next value.
    for (const at of values[0] === null ? [(time + until) / 2] : [time, until]) [at, ...values].forEach((value, series) => data[series].push(value));
  });
  return data;
}

export function chart(pv, range, { color, height, onZoom, onRemove }, signal) {
  const style = getComputedStyle(document.documentElement);
  const [ink, grid, line] = ["--faint", "--line", color].map((name) => style.getPropertyValue(name));
  const [area, value, about, cursor] = [h("div.plot"), h("span.value"), h("span.sub"), h("span.sub.cursor")];
  const remove = h("button.quiet", { "aria-label": `Remove ${pv}`, onclick: onRemove }, "✕");
  const element = h("section.card.chart", { "data-pv": pv }, h("div.row", {}, h("div.name", {}, h("h2.pv", {}, pv), about), cursor, value, remove), area);
  let history = [], live = [], state, source = "loading…", plot;

  const draw = () => {
    about.textContent = [state?.about.desc, source].filter(Boolean).join(" · ");
    if (!plot) return;
    const [from, to] = range.bounds();
    const start = live[0]?.[0] ?? Infinity;
    plot.setData(steps([...history.filter(([time]) => time < start), ...live], Math.min(to, now())), false);
    plot.setScale("x", { min: from, max: to });
  };

  const load = async () => {
    const [from, to] = range.bounds();
    try {
      const found = await get("history", { pv, from, to, points: Math.round(innerWidth / 2) });
      history = found?.time.map((time, at) => [time, found.mean[at], found.min?.[at] ?? null, found.max?.[at] ?? null]) ?? [];
      source = !found ? "not archived, so live only" : found.bin ? `mean and range of each ${duration(found.bin)}` : "every sample";
      live = live.filter(([time], index) => time > (history.at(-1)?.[0] ?? 0) || index === live.length - 1);
      if (live[0]?.[0] < history.at(-1)?.[0]) live[0] = [history.at(-1)[0], ...live[0].slice(1)];
    } catch (error) {
      source = `no history: ${error.message}`;
    }
    draw();
  };

  const take = (next) => {
    const first = !state || !live.length;
    const fresh = next && !isStale(pv);
    state = next;
    fill(value, !next ? mark("invalid", "✕", "Disconnected") : [!fresh && mark("plain", "◷", "Stale"), alarmMark(next), h("strong", {}, shown(next))]);
    if (!range.span) return;
    const known = fresh && next.severity < 3 && typeof next.value === "number";
    // A first value may be old, and says nothing of a gap since then.
    const time = Math.max(first || !fresh ? now() : Math.min(next.time ?? Infinity, now()), live.at(-1)?.[0] ?? 0);
    live.push([time, known ? next.value : null, null, null]);
    if (live.length > MAX_LIVE) live.splice(0, MAX_LIVE / 10);
  };

  const start = () => {
    const axis = { stroke: ink, font: "12px system-ui, sans-serif", grid: { stroke: grid, width: 1 }, ticks: { show: false } };
    const edge = { stroke: "transparent", points: { show: false } };
    plot = new uPlot({
      width: area.clientWidth,
      height,
      padding: [10, 20, 0, 0],
      legend: { show: false },
      cursor: { y: false, points: { show: false }, drag: { x: true, y: false, setScale: false }, sync: { key: "trend" }, bind: { dblclick: () => null } },
      scales: { y: { range: (_, low, high) => (low == null ? [0, 1] : low === high ? [low - 1, high + 1] : [low - (high - low) / 12, high + (high - low) / 12]) } },
      series: [{}, { stroke: line, width: 1.75, points: { show: false } }, edge, edge],
      bands: [{ series: [3, 2], fill: `${line}38` }],
      axes: [
        { ...axis, size: 30, space: 90, values: (_, times, __, ___, step) => times.map((time) => tick(time, step)) },
        { ...axis, size: 68, values: (_, values) => values.map((each) => state?.about.states ? state.about.states[each] ?? "" : number(each)) },
      ],
      hooks: {
        setSelect: [({ select }) => select.width > 5 && onZoom(plot.posToVal(select.left, "x"), plot.posToVal(select.left + select.width, "x"))],
        setCursor: [({ cursor: { left }, data }) => {
          const time = plot.posToVal(left, "x");
          const at = data[0].findLastIndex((each) => each <= time);
          cursor.textContent = left < 0 || at < 0 ? "" : `${clock(time)}: ${data[1][at] == null ? "no data" : number(data[1][at], state?.about.prec)}`;
        }],
      },
    }, steps([], 0), area);
    const resizing = new ResizeObserver(() => plot.setSize({ width: area.clientWidth, height }));
    resizing.observe(area);
    const timer = setInterval(() => range.span && load(), RELOAD);
    signal.addEventListener("abort", () => {
      resizing.disconnect();
      clearInterval(timer);
      plot.destroy();
    });
    watch(pv, signal, take);
    for (const kind of ["online", "members"]) on(kind, signal, () => state !== undefined && (take(state), isStale(pv) || load()));
    on("now", signal, () => (range.span && !plot.select.width ? draw() : null));
    draw(); // or it has no range of time until the history comes
    load();
  };
  return [element, start];
}

function tick(seconds, step) {
  const date = new Date(seconds * 1000);
  const time = date.toLocaleTimeString("sv");
  if (step < 1) return `${time}.${String(date.getMilliseconds()).padStart(3, "0")}`;
  return step >= 86400 || time === "00:00:00" ? date.toLocaleDateString("sv") : step >= 60 ? time.slice(0, 5) : time;
}
