// Trends. The address says which PVs share a chart, their axes and the range, so it is the link to share.

import { chart } from "./chart.js";
import { attempt, fill, go, h, link, note } from "./dom.js";
import { shared } from "./live.js";
import { between, rangeControls, rangeOf } from "./range.js";
import { get } from "./server.js";
import { exactDuration } from "./time.js";

const [MAX_PVS, MAX_CURVES] = [24, 12];
const isSet = ({ log, min, max }) => log || min != null || max != null;

// Each `pv` has the names of one chart. An `axis` is: the chart's number, lin or log, the two ends, and the unit.
export function trendLink(charts, range) {
  const kept = charts.filter(({ pvs }) => pvs.length);
  const axis = kept.flatMap(({ axes = {} }, at) => Object.entries(axes).filter(([, each]) => isSet(each)).map(([key, { log, min, max }]) => [at, log ? "log" : "lin", min, max, key].join()));
  return link("trend", { pv: kept.length ? kept.map(({ pvs }) => pvs.join(" ")) : "", axis, ...range.query });
}

function chartsOf(query) {
  const seen = new Set();
  const isNew = (pv) => pv && seen.size < MAX_PVS && !seen.has(pv) && seen.add(pv);
  const charts = query.getAll("pv").map((names) => ({ pvs: names.split(" ").slice(0, MAX_CURVES).filter(isNew), axes: {} }));
  for (const [at, scale, low, high, ...unit] of query.getAll("axis").map((text) => text.split(","))) {
    const [min, max] = [low, high].map((end) => (end && Number.isFinite(Number(end)) ? Number(end) : null));
    const own = charts[Number(at)];
    if (own) own.axes = { ...own.axes, [unit.join()]: { log: scale === "log", min, max } };
  }
  return charts.filter(({ pvs }) => pvs.length);
}

// `add` joins a PV to the view that was last on screen.
export function trendView(view, given, signal) {
  const query = given.has("pv") ? given : new URLSearchParams(sessionStorage.trend?.split("?")[1]);
  const range = rangeOf(given.has("span") || given.has("from") ? given : query, 300);
  let charts = chartsOf(query);
  const without = (pv) => charts.map((each) => ({ ...each, pvs: each.pvs.filter((other) => other !== pv) }));
  const moved = (pv, at) => {
    const next = without(pv);
    if (!next[at] || next[at].pvs.length >= MAX_CURVES) return next.toSpliced(Math.max(at, 0), 0, { pvs: [pv], axes: {} });
    return next.with(at, { ...next[at], pvs: [...next[at].pvs, pv] });
  };
  if (given.get("add")) charts = chartsOf(new URLSearchParams(trendLink(moved(given.get("add"), charts.length - 1), range).split("?")[1]));
  history.replaceState(null, "", (sessionStorage.trend = trendLink(charts, range)));

  const show = (next, times = range) => go(trendLink(next, times));
  const button = (label, sign, next) => h("button.quiet", { "aria-label": label, title: label, onclick: () => show(next()) }, sign);
  const [tools, rewrite] = exports(charts, range);
  const drawn = charts.map((each, at) => chart(each, range, {
    height: charts.length > 2 ? 190 : charts.length > 1 ? 260 : innerWidth < 600 ? 300 : 420,
    onZoom: (first, last) => show(charts, between(first, last)),
    onAxes: (axes) => {
      each.axes = axes;
      history.replaceState(null, "", (sessionStorage.trend = trendLink(charts, range)));
      rewrite();
    },
    buttons: (pv) => [
      at > 0 && button(`Lay ${pv} over the chart above`, "↑", () => moved(pv, at - 1)),
      each.pvs.length > 1 && button(`Give ${pv} a chart of its own`, "↓", () => without(pv).toSpliced(at + 1, 0, { pvs: [pv] })),
      button(`Remove ${pv}`, "✕", () => without(pv)),
    ],
  }, signal));

  const pvs = charts.flatMap((each) => each.pvs);
  const add = (pv, apart) => {
    if (/\s|[*?]/.test(pv)) throw new Error("Give one whole name, or choose one from the list");
    if (pvs.length >= MAX_PVS) throw new Error(`A view has at most ${MAX_PVS} PVs`);
    show(moved(pv, charts.length - !apart));
  };
  fill(view,
    h("div.row", {}, h("h1", {}, "Trends"), adder(add, pvs.length > 0)),
    pvs.length ? [rangeControls(range, (times) => show(charts, times)), drawn, tools] : h("p.card.empty", {}, "Add a PV here, or on a record's page. It may be of any IOC."));
}

function adder(add, hasCharts) {
  const [choices, outcome] = [h("datalist", { id: "pv-choices" }), h("span.note.bad", { role: "alert" })];
  let typing;
  const suggest = async () => {
    const { records } = await get("search", { text: field.value }).catch(() => ({ records: [] }));
    fill(choices, records.filter((record) => record.numeric || record.array).slice(0, 30).map((record) => h("option", { value: record.pv }, record.desc)));
  };
  const field = h("input", { list: "pv-choices", placeholder: "Add a PV", "aria-label": "Add a PV", autocomplete: "off", required: true, oninput: () => {
    clearTimeout(typing);
    typing = setTimeout(suggest, 200);
  } });
  const submit = (event) => {
    event.preventDefault();
    clearTimeout(typing);
    try {
      add(field.value.trim(), event.submitter?.value === "apart");
    } catch (error) {
      outcome.textContent = `✕ ${error.message}`;
    }
  };
  return [h("form.row.adder", { onsubmit: submit }, field, choices, h("button", {}, "Add"), hasCharts && h("button", { value: "apart" }, "New chart")), outcome];
}

function exports(charts, range) {
  const outcome = note();
  const lines = h("pre.lines", { tabindex: 0, "aria-label": "Lines for the console's file" });
  const rewrite = () => (lines.textContent = dashboardLines(charts, range, name.value.replace(/[^\w-]/g, "_") || "trends"));
  const name = h("input", { value: freeName(), autocomplete: "off", oninput: rewrite });
  const advice = [
    "Put these lines in the console's file and reload it, to have this view as a dashboard.",
    shared.dashboards.length > 0 && "They go under its key “dashboards”.",
    !range.span && "A dashboard follows the present, so only the length of this range is kept.",
  ];
  rewrite();
  const sheet = h("section.card", { hidden: true }, h("p.sub", {}, advice.filter(Boolean).join(" ")), h("label.check", {}, "Its name", name), lines);
  const copy = (text, what) => attempt(outcome, async () => {
    if (!navigator.clipboard) return `${what} can be copied by hand`;
    await navigator.clipboard.writeText(text);
    return `${what} copied`;
  });
  const download = h("a.button", { href: "api/history.csv", onclick: () => {
    const [first, last] = range.bounds();
    download.search = new URLSearchParams([...charts.flatMap(({ pvs }) => pvs.map((pv) => ["pv", pv])), ["from", first], ["to", last]]);
  } }, "Download CSV");
  sheet.append(h("button", { onclick: () => copy(lines.textContent, "The lines") }, "Copy the lines"));
  return [[h("div.row.tools", {},
    h("span.sub.grow", {}, `${range.span ? "Live. " : ""}Drag across a chart to zoom.`), outcome,
    h("button", { onclick: () => copy(location.href, "The link") }, "Copy link"), download,
    h("button", { onclick: () => (sheet.hidden = !sheet.hidden) || sheet.scrollIntoView({ block: "nearest" }) }, "As a dashboard")), sheet], rewrite];
}

function freeName(number = 1) {
  const name = number > 1 ? `trends${number}` : "trends";
  return shared.dashboards.some((each) => each.name === name) ? freeName(number + 1) : name;
}

function dashboardLines(charts, range, name) {
  // A file has no other way to say "$(" than a macro whose default is "$".
  const quoted = (text) => JSON.stringify(text).replaceAll("$(", () => "$(DOLLAR_SIGN=$)(");
  const [first, last] = range.bounds();
  const axis = ([key, { log, min, max }]) => `${quoted(key)}: {${[log && "log: true", min != null && `min: ${min}`, max != null && `max: ${max}`].filter(Boolean).join(", ")}}`;
  const panels = charts.flatMap(({ pvs, axes }) => {
    const set = Object.entries(axes).filter(([, each]) => isSet(each));
    return [`- trend: [${pvs.map(quoted).join(", ")}]`, `  span: ${exactDuration(Math.min(Math.max(Math.round(last - first), 1), 1e9))}`, ...(set.length ? [`  axes: {${set.map(axis).join(", ")}}`] : [])];
  });
  return [...(shared.dashboards.length ? [] : ["dashboards:"]), `  ${name}:`, "    panels:", ...panels.map((line) => `      ${line}`), ""].join("\n");
}
