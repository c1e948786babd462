// A record's own page. A PV of another IOC has only what its server tells of it.

import { acknowledgement } from "./alarms.js";
import { memberOf, trail } from "./browse.js";
import { chart } from "./chart.js";
import { breakable, fill, go, h, link, number } from "./dom.js";
import { alarmEvents } from "./history.js";
import { on, shared, watch } from "./live.js";
import { between, following } from "./range.js";
import { controlFor, driveRange, follow, recordTable } from "./records.js";
import { get } from "./server.js";
import { clock } from "./time.js";
import { trendLink } from "./trend.js";

const REFRESH = 2000;
const NOT_FOUND = "No server answers for this name. Check its spelling, and the keys “search” and “others” in the console's file.";
const LIMITS = { lolo: "LOLO", low: "LOW", high: "HIGH", hihi: "HIHI" };
const CAUSES = {
  READ: "It could not be read.",
  WRITE: "The last value could not be written.",
  STATE: "Its state is one that raises an alarm.",
  COS: "Its state has changed.",
  COMM: "Its device is not connected.",
  TIMEOUT: "Its device did not answer in time.",
  HWLIMIT: "Its device is at the end of its range.",
  CALC: "Its calculation has failed.",
  SCAN: "It is not being processed as often as it should be.",
  LINK: "A record that it reads is in alarm, or cannot be reached.",
  SOFT: "Its IOC has raised the alarm.",
  UDF: "Its value is not defined.",
  DISABLE: "It is disabled.",
  SIMM: "Its value is simulated.",
};

function cause({ severity, status, unset, about }, message) {
  if (!severity) return "";
  const limit = about[status.toLowerCase()];
  const text = unset ? "It has had no value yet."
    : typeof limit === "number" ? `It has ${status.startsWith("H") ? "risen to" : "fallen to"} its ${status} limit of ${number(limit)}${about.egu ? ` ${about.egu}` : ""}.`
    : CAUSES[status] ?? "";
  return `${text} ${message ?? ""}`;
}

export async function recordView(view, query, signal) {
  let trouble = "";
  let record = await get("record", { pv: query.get("pv") ?? "" }).catch((error) => void (trouble = error.message));
  const pv = record?.pv ?? query.get("pv") ?? "";
  if (signal.aborted) return;
  if (!pv) throw new Error("This address names no PV");
  const isSettable = shared.dashboards.some(({ panels }) => panels.some(({ setpoints }) => setpoints.includes(pv)));
  const [control, offer] = (record ? record.way !== "input" : isSettable) ? controlFor(record ?? { pv }, pv) : [];
  const [description, why, facts, puts] = [h("p.sub"), h("p.cause"), h("dl.facts"), h("ul.card.list.events", { "aria-label": "Recent puts" })];
  const head = h("section.card.present", { "data-pv": pv }, h("div.row", {}, h("div.value"), h("div.marks"), control), why, acknowledgement(pv, signal), facts);
  let state, ownWords;
  const show = () => {
    description.textContent = record?.desc ?? (state?.about.desc || ownWords) ?? "";
    why.textContent = state ? cause(state, record?.amsg) : state === null && !record ? (trouble ? `${trouble}.` : NOT_FOUND) : "";
    fill(facts, factsOf(record, state, trouble).map(([term, text]) => h("div", {}, h("dt", {}, term), h("dd", {}, text))));
  };
  follow(head, record ?? { pv }, signal, (next, disabled) => {
    state = next;
    offer?.(next, disabled);
    show();
  });
  const showPuts = () => fill(puts, record.puts.length ? record.puts.map(putRow) : h("li.empty", {}, "None since its IOC started"));
  if (record) {
    let asking = false;
    const timer = setInterval(async () => {
      if (asking) return;
      asking = true;
      record = (await get("record", { pv }).catch(() => null)) ?? record;
      asking = false;
      showPuts(show());
    }, REFRESH);
    signal.addEventListener("abort", () => clearInterval(timer));
    showPuts();
  } else {
    watch(`${pv}.DESC`, signal, (next) => show((ownWords = next?.value))); // which Channel Access does not send with a value
    on("members", signal, () => get("record", { pv }).then((found) => (found || trouble) && !signal.aborted && go(location.hash), () => {}));
  }
  show();

  const isDrawn = !record || record.numeric || record.array;
  const zoom = (first, last) => go(trendLink([{ pvs: [pv] }], between(first, last)));
  fill(view,
    record ? trail([memberOf(record.ioc)?.name ?? record.ioc, link("browse", { ioc: record.ioc })]) : trail(),
    h("div.row", {}, h("h1", {}, breakable(pv)), isDrawn && h("div.row", {}, h("a.button", { href: trendLink([{ pvs: [pv] }], following(3600)) }, "Open in Trends"), h("a.button", { href: link("trend", { add: pv }) }, "Add to Trends"))),
    description, head,
    isDrawn && chart({ pvs: [pv] }, following(3600), { height: 210, onZoom: zoom, bare: true }, signal),
    record && [deviceOf(record, signal), linksOf(record, signal), (record.way !== "input" || record.puts.length > 0) && [h("h2", {}, "Recent puts"), puts]],
    h("h2", {}, h("a", { href: link("history", { text: pv, span: 604800 }) }, "Alarms in the last day")),
    alarmEvents({ pv }, following(86400), signal, { limit: 10 }));
}

function factsOf(record, state, trouble) {
  const about = state?.about ?? {};
  const limits = Object.entries(LIMITS).filter(([key]) => typeof about[key] === "number").map(([key, name]) => `${name} ${number(about[key])}`);
  return [
    ["Time", state?.time && clock(state.time)],
    ["Alarm limits", limits.join(", ")],
    ["Range of puts", (!record || record.way === "setpoint") && driveRange(about)],
    ["States", about.states?.filter(Boolean).join(", ")],
    ["Type", record?.type ?? about.type],
    ["Scan", record?.scan],
    ["Calculation", record?.calc],
    [trouble ? "No details" : "Served by", !record && state && (trouble || "Another IOC")],
  ].filter(([, text]) => text);
}

function deviceOf({ ioc, device }, signal) {
  if (!device) return null;
  const own = `${ioc}ioc:device:${device.name}:`;
  const health = [["connected", "The device answers"], ["error", "Its last error"]].map(([key, desc]) => ({ pv: own + key, desc, way: "input" }));
  return [h("h2", {}, h("a", { href: link("device", { ioc, device: device.name }) }, `Device ${device.name}`), h("span.sub", {}, ` with the driver ${device.driver}`)), recordTable(health, own, signal)];
}

function linksOf({ links, linked, more }, signal) {
  const table = (title, some, describe) => some.length > 0 && [h("h2", {}, title), recordTable(some.map(({ pv, role }) => ({ pv, desc: describe(role), way: "input" })), "", signal)];
  const isField = (role) => role === role.toUpperCase();
  return [
    table("Its links", links, (role) => (isField(role) ? role : `It ${role} this`)),
    table("Records that link to it", linked, (role) => (isField(role) ? `By ${role}` : `This ${role} it`)),
    more && h("p.sub", {}, "It has more links than are shown."),
  ];
}

function putRow({ time, field, old, new: given, outcome, user, peer, protocol }) {
  return h("li", {},
    h("span.sub", {}, clock(time)),
    h("span", {}, field !== "VAL" && `${field}: `, `${old} → `, h("strong", {}, given.replace(/^'([-+.\de]+)'$/, "$1"))),
    h(outcome.startsWith("ok") ? "span.ok" : "span.major", {}, outcome),
    h("span.sub", {}, `${user || "No name"} at ${peer}, by ${protocol}`));
}
