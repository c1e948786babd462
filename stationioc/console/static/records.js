// A table of records, each live while it is on screen.

import { attempt, badge, clock, fill, h, link, mark, note, number } from "./dom.js";
import { isStale, on, watch } from "./live.js";
import { put } from "./server.js";

const FLAGS = ["missing", "disabled", "pending", "error"];

export function shown(state, withUnits = true) {
  const { value, about, length } = state;
  if (state.unset) return "—";
  if (length !== undefined) return `${value.map((each) => number(each, about.prec)).join("  ")}${length > value.length ? ` … (${length})` : ""}`;
  const text = about.states?.[value] || number(value, about.prec);
  return withUnits && about.egu ? [text, h("span.units", {}, ` ${about.egu}`)] : text;
}

export const alarmMark = (state) => state.severity > 0 && (state.unset ? mark("plain", "○", "No value yet") : badge(state.severity, state.status));

export function recordTable(records, prefix, signal) {
  const starters = new Map();
  const running = new Map();
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) {
      running.get(target)?.abort();
      if (!isIntersecting) continue;
      running.set(target, new AbortController());
      starters.get(target)(AbortSignal.any([signal, running.get(target).signal]));
    }
  }, { rootMargin: "100px" });
  signal.addEventListener("abort", () => observer.disconnect());
  const rows = records.map((record) => {
    const [row, start] = recordRow(record, prefix);
    starters.set(row, start);
    observer.observe(row);
    return row;
  });
  return h("ul.card.list.records", { "aria-label": "Records" }, rows);
}

function recordRow(record, prefix) {
  const { pv } = record;
  const name = pv.startsWith(prefix) ? pv.slice(prefix.length) : pv;
  const [value, marks] = [h("div.value"), h("div.marks")];
  const [control, offer] = record.way === "input" ? [h("div.control"), () => {}] : controlFor(record, name);
  const title = record.numeric && record.way !== "command" ? h("a", { href: link("trend", { pv }), title: "Show its trend" }, name) : name;
  const row = h("li", { "data-pv": pv }, h("div.name", {}, h("span.pv", {}, title), h("span.sub", {}, record.desc)), value, marks, control);
  let state, flags = "0000";
  const update = () => {
    if (state === undefined) return;
    const stale = isStale(pv);
    row.classList.toggle("stale", !state || stale);
    if (state && record.way !== "command") fill(value, shown(state));
    value.title = state?.time ? `At ${clock(state.time)}` : "";
    fill(marks,
      !state ? mark("invalid", "✕", "Disconnected") : stale && mark("plain", "◷", "Stale"),
      state && alarmMark(state),
      FLAGS.filter((_, index) => state && flags[index] === "1").map((flag) => mark("plain", "⚑", flag)));
    if (state) offer(state, flags[1] === "1");
  };
  const start = (signal) => {
    watch(pv, signal, (next) => update((state = next)));
    watch(`${pv}.FLAGS`, signal, (next) => update((flags = next?.value ?? "0000")));
    on("online", signal, update);
    on("members", signal, update);
  };
  return [row, start];
}

function controlFor({ ioc, pv, way, type, numeric }, name) {
  const outcome = note();
  const command = way === "command";
  const choice = !command && ["bo", "mbbo"].includes(type);
  const field = !command && h(choice ? "select" : "input", { "aria-label": `New value for ${name}`, autocomplete: "off" });
  const button = h("button", { "aria-label": `${command ? "Run" : "Set"} ${name}` }, command ? "Run" : "Set");
  let edited = false, labels;
  const send = async (event) => {
    event.preventDefault();
    const sent = command ? 1 : field.value;
    const done = await attempt(outcome, async () => {
      const { value } = await put(ioc, pv, sent);
      if (!command && !choice && numeric && value !== Number(sent)) return `Done, as ${number(value)}`;
    });
    if (field) field.ariaInvalid = String(!done);
    edited &&= !done;
  };
  const offer = (state, disabled) => {
    button.classList.toggle("off", disabled); // it can still be pressed, to learn why
    if (command) return;
    if (choice && labels !== (labels = JSON.stringify(state.about.states))) {
      const states = state.about.states?.length ? state.about.states : ["", ""];
      fill(field, states.map((label, index) => h("option", { value: index }, label || String(index))));
    }
    if (!edited && document.activeElement !== field && !state.unset) field.value = state.value;
  };
  return [h("form.control", { onsubmit: send, oninput: () => (edited = true) }, field, button, outcome), offer];
}
