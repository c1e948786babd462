// Trends. The address says which PVs and what range, so it is the link to share.

import { chart } from "./chart.js";
import { attempt, clock, fill, h, link, note } from "./dom.js";
import { now } from "./live.js";
import { get } from "./server.js";

const SPANS = { "5 min": 300, "1 h": 3600, "6 h": 21600, "1 d": 86400, "7 d": 604800, "30 d": 2592000, "1 y": 31536000 };
const MAX_CHARTS = 12;

export function trendView(view, query, signal) {
  const pvs = [...new Set(query.has("pv") ? query.getAll("pv") : JSON.parse(sessionStorage.pvs ?? "[]"))].filter(Boolean).slice(0, MAX_CHARTS);
  const [from, to] = ["from", "to"].map((key) => Number(query.get(key)));
  const span = query.get("from") && to > from ? 0 : Math.max(Number(query.get("span")) || 300, 1);
  const range = { span, bounds: () => (span ? [now() - span, now()] : [from, to]) };
  const kept = span ? { span } : { from, to };
  sessionStorage.pvs = JSON.stringify(pvs);
  history.replaceState(null, "", link("trend", { pv: pvs, ...kept }));

  const show = (names, times = kept) => (location.hash = link("trend", { pv: names.length ? names : "", ...times }));
  const zoom = (first, last) => show(pvs, { from: first.toFixed(3), to: Math.max(last, first + 0.01).toFixed(3) });
  const move = (label, sign, left, right) => h("button", { "aria-label": label, title: label, onclick: () => {
    const [first, last] = range.bounds();
    zoom(first + left * (last - first), last + right * (last - first));
  } }, sign);
  const height = pvs.length > 2 ? 150 : pvs.length > 1 ? 230 : 380;
  const charts = pvs.map((pv, index) => chart(pv, range, { color: `--series-${index % 4}`, height, onZoom: zoom, onRemove: () => show(pvs.filter((other) => other !== pv)) }, signal));
  view.addEventListener("shown", () => charts.forEach(([, start]) => start()));

  const outcome = note();
  const copy = () => attempt(outcome, async () => {
    if (!navigator.clipboard) return "The link is in the address bar";
    await navigator.clipboard.writeText(location.href);
    return "Link copied";
  });
  const download = h("a.button", { href: "api/history.csv", onclick: () => {
    const [first, last] = range.bounds();
    download.search = new URLSearchParams([...pvs.map((pv) => ["pv", pv]), ["from", first], ["to", last]]);
  } }, "Download CSV");
  const spans = Object.entries(SPANS).map(([text, seconds]) => h("button", { "aria-pressed": String(seconds === span), onclick: () => show(pvs, { span: seconds }) }, text));
  fill(view,
    h("div.row", {}, h("h1", {}, "Trends"), adder((pv) => show([...pvs, pv]))),
    pvs.length ? h("div.row.tools", {},
      h("div.joined", { role: "group", "aria-label": "Follow the last" }, spans),
      h("div.joined", {}, move("Earlier", "←", -0.5, -0.5), move("Zoom in", "+", 0.25, -0.25), move("Zoom out", "−", -0.5, 0.5), move("Later", "→", 0.5, 0.5)),
      h("span.sub.grow", {}, span ? "Live. Drag across a chart to zoom." : `${clock(from)} to ${clock(to)}`),
      outcome, h("button", { onclick: copy }, "Copy link"), download,
    ) : h("p.card.empty", {}, "Add a PV here, or click a record's name."),
    charts.map(([element]) => element));
}

function adder(add) {
  const choices = h("datalist", { id: "pv-choices" });
  let typing;
  const suggest = async () => {
    const { records } = await get("search", { text: field.value }).catch(() => ({ records: [] }));
    fill(choices, records.filter((record) => record.numeric).slice(0, 30).map((record) => h("option", { value: record.pv }, record.desc)));
  };
  const field = h("input", { list: "pv-choices", placeholder: "Add a PV", "aria-label": "Add a PV", autocomplete: "off", required: true, oninput: () => {
    clearTimeout(typing);
    typing = setTimeout(suggest, 200);
  } });
  return h("form.row.adder", { onsubmit: (event) => (event.preventDefault(), add(field.value.trim())) }, field, choices, h("button", {}, "Add"));
}
