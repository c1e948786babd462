// Active alarms, their acknowledgement, and the sound while any has none.

import { attempt, badge, breakable, fill, h, link, note, number, tabs } from "./dom.js";
import { on, shared } from "./live.js";
import { change } from "./server.js";
import { clock } from "./time.js";

const BEEP_EVERY = 5000;
const waiting = () => shared.alarms.active.filter((alarm) => !alarm.by);
const soundIsOn = () => localStorage.sound !== "off";
const acknowledge = (outcome, alarms) => attempt(outcome, async () => void (await change("acknowledge", { pvs: alarms.map((alarm) => alarm.pv) })));
let audio;

function beep() {
  if (!audio || !soundIsOn() || !waiting().length) return;
  const [tone, volume] = [new OscillatorNode(audio, { frequency: waiting()[0].severity > 1 ? 880 : 520 }), new GainNode(audio, { gain: 0.15 })];
  volume.gain.exponentialRampToValueAtTime(0.001, audio.currentTime + 0.5);
  tone.connect(volume).connect(audio.destination);
  tone.start();
  tone.stop(audio.currentTime + 0.5);
}

export function watchAlarms(signal) {
  const count = document.querySelector("#alarm-count");
  let before = 0;
  // A browser makes no sound before the page has been touched.
  for (const kind of ["pointerup", "keydown"]) addEventListener(kind, () => (audio ??= new AudioContext()), { once: true });
  setInterval(beep, BEEP_EVERY);
  on("alarms", signal, () => {
    const { length } = waiting();
    count.hidden = !shared.alarms.active.length;
    count.textContent = length ? `! ${length}` : shared.alarms.active.length;
    count.classList.toggle("new", length > 0);
    document.title = `${length ? `(${length}) ` : ""}${document.querySelector("#site").textContent} · stationioc`;
    if (length > before) beep();
    before = length;
  });
}

// JSON has null for both NaN and infinity. An undefined record that is not NaN has never had a value.
function reading({ value, severity, status, prec }) {
  if (severity === 3 && status === "UDF") return value === null ? "NaN" : "—";
  return number(value ?? "Not finite", prec);
}

function alarmRow(first) {
  const [value, marks, control, outcome] = [h("div.value"), h("div.marks"), h("div.control"), note()];
  const { pv, desc } = first;
  const button = h("button", { "aria-label": `Acknowledge ${pv}`, onclick: () => acknowledge(outcome, [first]) }, "Acknowledge");
  const name = h("a", { href: link("record", { pv }) }, breakable(pv));
  const row = h("li", { "data-pv": pv }, h("div.name", {}, h("span.pv", {}, name), h("span.sub", {}, desc)), value, marks, control);
  let by;
  row.show = (alarm) => {
    fill(value, reading(alarm), alarm.egu && h("span.units", {}, ` ${alarm.egu}`));
    fill(marks, badge(alarm.severity, alarm.status), h("span.sub", {}, `since ${clock(alarm.since)}`));
    if (by === (by = alarm.by)) return;
    outcome.textContent = "";
    fill(control, by ? h("span.sub", {}, `Acknowledged by ${by}`) : [button, outcome]);
    row.classList.toggle("new", !by);
  };
  return row;
}

export function alarmList(signal, limit = Infinity) {
  const list = h("ul.card.list.records", { "aria-label": "Alarms" });
  let rows = new Map();
  const update = () => {
    const { active, more } = shared.alarms;
    const before = [...rows.keys()].join();
    rows = new Map(active.slice(0, limit).map((alarm) => [alarm.pv, rows.get(alarm.pv) ?? alarmRow(alarm)]));
    active.slice(0, limit).forEach((alarm) => rows.get(alarm.pv).show(alarm));
    if (list.children.length && before === [...rows.keys()].join()) return;
    fill(list, [...rows.values()], !rows.size && h("li.empty", {}, "✓ Nothing is in alarm"), (more || active.length > limit) && h("li.empty", {}, limit < Infinity ? h("a", { href: link("alarms") }, `All ${active.length} alarms`) : "There are more."));
  };
  on("alarms", signal, update);
  update();
  return list;
}

// For a record's page: nothing, unless it is among the active alarms.
export function acknowledgement(pv, signal) {
  const [row, outcome] = [h("div.row"), note()];
  let known;
  const update = () => {
    const alarm = shared.alarms.active.find((each) => each.pv === pv);
    if (known === (known = JSON.stringify([alarm?.since, alarm?.by]))) return;
    outcome.textContent = "";
    const button = h("button", { "aria-label": `Acknowledge ${pv}`, onclick: () => acknowledge(outcome, [alarm]) }, "Acknowledge");
    fill(row, alarm && [h("span.sub", {}, `In alarm since ${clock(alarm.since)}.`), alarm.by ? h("span.sub", {}, `Acknowledged by ${alarm.by}.`) : [button, outcome]]);
  };
  on("alarms", signal, update);
  update();
  return row;
}

export const alarmTabs = (page) => tabs([["Active", link("alarms")], ["History", link("history")]], link(page));

export function alarmsView(view, query, signal) {
  const outcome = note();
  const sound = h("input", { type: "checkbox", checked: soundIsOn(), onchange: () => (localStorage.sound = sound.checked ? "on" : "off") });
  const all = h("button", { onclick: () => acknowledge(outcome, waiting()) }, "Acknowledge all");
  fill(view, h("div.row", {}, h("h1", {}, "Alarms"), outcome, h("label.check", {}, sound, "Sound"), all), alarmTabs("alarms"), alarmList(signal));
}
