// Records as rows of a table and as tiles, each live while it is on screen.

import { attempt, badge, breakable, fill, h, link, mark, note, number, whileVisible } from "./dom.js";
import { isStale, on, watch } from "./live.js";
import { get, put } from "./server.js";
import { clock } from "./time.js";

const FLAGS = ["missing", "disabled", "pending", "error"];

export function shown(state) {
  const { value, about, length } = state;
  if (state.unset) return "—";
  if (length !== undefined) return `${value.map((each) => number(each, about.prec)).join("  ")}${length > value.length ? ` … (${length})` : ""}`;
  const text = about.states?.[value] || number(value, about.prec);
  return about.egu ? [text, h("span.units", {}, ` ${about.egu}`)] : text;
}

export function stateMarks(pv, state) {
  if (!state) return [mark("invalid", "✕", "Disconnected")];
  const alarm = state.severity > 0 && (state.unset ? mark("plain", "○", "No value yet") : badge(state.severity, state.status));
  return [isStale(pv) && mark("plain", "◷", "Stale"), alarm];
}

// Keeps an element's `.value` and `.marks` up to date. Only a record of ours, which has an `ioc`, has flags.
export function follow(element, { pv, ioc, way }, signal, listener) {
  const [value, marks] = [".value", ".marks"].map((part) => element.querySelector(part));
  let state, flags = "0000";
  const update = () => {
    if (state === undefined) return;
    element.classList.toggle("stale", !state || isStale(pv));
    if (state && way !== "command") fill(value, shown(state));
    value.title = state?.time ? `At ${clock(state.time)}` : "";
    fill(marks, stateMarks(pv, state), FLAGS.filter((_, index) => state && flags[index] === "1").map((flag) => mark("plain", "⚑", flag)));
    listener?.(state, flags[1] === "1");
  };
  whileVisible(element, signal, (visible) => {
    watch(pv, visible, (next) => update((state = next)));
    if (ioc !== undefined) watch(`${pv}.FLAGS`, visible, (next) => update((flags = next?.value ?? "0000")));
    on("online", visible, update);
    on("members", visible, update);
  });
}

const shortName = (pv, prefix) => (pv.startsWith(prefix) && pv !== prefix ? pv.slice(prefix.length) : pv);

export function recordTable(records, prefix, signal) {
  return h("ul.card.list.records", { "aria-label": "Records" }, records.map((record) => {
    const [name, about] = [shortName(record.pv, prefix), h("span.sub", {}, record.desc)];
    const [control, offer] = record.way === "input" ? [h("div.control"), () => {}] : controlFor(record, name);
    const title = h("span.pv", {}, h("a", { href: link("record", { pv: record.pv }) }, breakable(name)));
    const row = h("li", { "data-pv": record.pv }, h("div.name", {}, title, about), h("div.value"), h("div.marks"), control);
    follow(row, record, signal, (state, disabled) => {
      if (state && record.desc === undefined) about.textContent = state.about.desc ?? "";
      offer(state, disabled);
    });
    return row;
  }));
}

// With `asStates`, each has a lamp in the colour of its alarm, which is dark for a first state that has none.
export function tiles(pvs, prefix, signal, asStates = false) {
  return h("ul.tiles.readings", {}, pvs.map((pv) => {
    const [title, name, lamp] = [h("span.title", {}, shortName(pv, prefix)), h("span.sub"), asStates && h("span.lamp")];
    const tile = h("a.card", { href: link("record", { pv }), "data-pv": pv }, title, h("div.row", {}, lamp, h("div.value")), h("div.row", {}, name, h("div.marks")));
    follow(tile, { pv }, signal, (state) => {
      if (state?.about.desc) [title.textContent, name.textContent] = [state.about.desc, shortName(pv, prefix)];
      if (state?.length > 1) tile.querySelector(".value").textContent = `${state.length} elements`;
      tile.dataset.severity = state && !state.unset ? state.severity : "";
      if (lamp) lamp.classList.toggle("lit", Boolean(state) && !state.unset && !isStale(pv) && Boolean(state.severity || state.value || state.about.states?.length > 2));
    });
    return h("li", {}, tile);
  }));
}

export const driveRange = ({ drvl, drvh, egu }) => (drvl < drvh ? `${number(drvl)} to ${number(drvh)} ${egu ?? ""}`.trim() : "");

export function controlFor({ ioc, pv, way, type }, name) {
  const [outcome, hint] = [note(), h("span.sub.hint")];
  const command = way === "command";
  const button = h("button", { "aria-label": `${command ? "Run" : "Set"} ${name}` }, command ? "Run" : "Set");
  const makeField = (isChoice) => h(isChoice ? "select" : "input", { "aria-label": `New value for ${name}`, autocomplete: "off" });
  let field = !command && makeField(["bo", "mbbo"].includes(type));
  let edited = false, labels, about = {};
  const send = async (event) => {
    event.preventDefault();
    const sent = command ? 1 : field.value;
    const done = await attempt(outcome, async () => {
      const name = pv.replace(/^\w+:\/\//, "");
      const owner = ioc ?? (await get("record", { pv: name.split(".")[0] }))?.ioc ?? null;
      const { value } = await put(owner, owner === null ? pv : name, sent);
      if (field?.tagName === "INPUT" && typeof value === "number" && value !== Number(sent)) return `Done, as ${number(value)}`;
    });
    if (field) field.ariaInvalid = String(!done);
    edited &&= !done;
  };
  const advise = () => {
    const range = driveRange(about);
    const outside = range && edited && field.value.trim() && (Number(field.value) < about.drvl || Number(field.value) > about.drvh);
    hint.textContent = outside ? `▲ Outside its range, ${range}` : range;
    hint.classList.toggle("warn", Boolean(outside));
  };
  const offer = (state, disabled) => {
    button.classList.toggle("off", disabled); // it can still be pressed, to learn why
    if (command || !state) return;
    about = state.about;
    if (about.type === "enum" && labels !== (labels = JSON.stringify(about.states ?? []))) {
      if (field.tagName !== "SELECT") field.replaceWith((field = makeField(true)));
      fill(field, (about.states?.length ? about.states : ["", ""]).map((label, index) => h("option", { value: index }, label || String(index))));
    }
    if (!edited && document.activeElement !== field && !state.unset) field.value = state.value;
    advise();
  };
  return [h("form.control", { onsubmit: send, oninput: () => advise((edited = true)) }, field, button, hint, outcome), offer];
}
