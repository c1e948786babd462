// The history of alarms.

import { alarmTabs } from "./alarms.js";
import { badge, breakable, fill, go, h, link, mark, number } from "./dom.js";
import { on, shared } from "./live.js";
import { between, rangeControls, rangeOf } from "./range.js";
import { get } from "./server.js";
import { clock, duration } from "./time.js";

const REFRESH = 10000;
const FEWEST_IN_BUNCH = 6;

function eventRow({ event, pv, time, severity, status, value, egu, prec, by, lasted, lost }) {
  const alarm = () => badge(severity, status);
  const reading = typeof value === "number" ? `at ${number(value, prec)}${egu ? ` ${egu}` : ""}` : value;
  const [what, detail] = {
    raised: () => [["Raised ", alarm()], reading],
    changed: () => [["Became ", alarm()], reading],
    cleared: () => [mark("ok", "✓", "Cleared"), [reading, lasted != null && `after ${duration(lasted)}`].filter(Boolean).join(", ")],
    acknowledged: () => [h("strong", {}, `Acknowledged by ${by}`), status],
    lost: () => [mark("invalid", "✕", "Not recorded"), `${lost} changes came faster than they could be fetched`],
  }[event]();
  const name = event === "lost" ? pv : h("a", { href: link("record", { pv }) }, breakable(pv));
  return h("li", { "data-pv": pv, "data-event": event }, h("span.sub", {}, clock(time)), h("span.pv", {}, name), h("span", {}, what), h("span.sub", {}, detail));
}

// When a device goes, all its records change at once.
function bunches(events) {
  const found = [];
  for (const each of events) {
    const first = found.at(-1)?.[0];
    if (first?.event === each.event && first.time - each.time < 1 && first.severity === each.severity && first.by === each.by) found.at(-1).push(each);
    else found.push([each]);
  }
  return found;
}

function bunchRow(events, opened) {
  if (events.length < FEWEST_IN_BUNCH) return events.map(eventRow);
  const [first] = events;
  const key = `${first.event} ${first.time}`;
  const [when, , what] = eventRow({ ...first, status: events.every(({ status }) => status === first.status) && first.status }).children;
  const names = [...new Set(events.map(({ pv }) => pv))];
  const summary = h("summary", {}, when, h("span.pv", {}, `${names.length} PV${names.length > 1 ? "s" : ""}`), what, h("span.sub", {}, names.length > 1 ? `${names[0]} and others` : names[0]));
  return h("li.bunch", {}, h("details", { open: opened.has(key), ontoggle: ({ target }) => opened[target.open ? "add" : "delete"](key) }, summary, h("ul", {}, events.map(eventRow))));
}

// `which` is { pv } or { text }. While the range follows the present, so does the list.
export function alarmEvents(which, range, signal, { limit = Infinity, onEarlier }) {
  const [list, foot] = [h("ul.card.list.events", { "aria-label": "Alarm history" }, h("li.empty", {}, "Loading…")), h("div")];
  const opened = new Set();
  let timer, asking = false, again = false;
  const load = async () => {
    if (signal.aborted || (again = asking)) return;
    const [[from, to], started] = [range.bounds(), Date.now()];
    clearTimeout(timer);
    asking = true;
    let failed = false;
    try {
      // A station's clock may be a little ahead of the console's.
      const { events, more, lacks } = await get("alarms", { ...which, from, to: to + (range.span && 60) });
      const oldest = events.at(-1)?.time;
      const earlier = () => onEarlier(between(from, oldest + (oldest === events[0].time ? -0.001 : 0.001)));
      fill(list, events.length ? bunches(events.slice(0, limit)).map((some) => bunchRow(some, opened)) : h("li.empty", {}, "No alarm was raised, cleared or acknowledged in this time."));
      fill(foot, events.length > limit && h("p.sub", {}, h("a", { href: link("history", { text: which.pv, ...range.query }) }, `These are the last ${limit}. See them all.`)), lacks.map((text) => h("p.note.warn", {}, `▲ ${text}`)), more && onEarlier && h("div.row.pages", {}, h("button", { onclick: earlier }, "Earlier events")));
    } catch (error) {
      failed = fill(list, h("li.empty", { role: "alert" }, `${error.message}. Trying again…`));
    }
    asking = false;
    const rest = 5 * (Date.now() - started); // to spare the archivers
    if (range.span || failed) timer = setTimeout(load, again ? rest : Math.max(failed ? 2000 : REFRESH, 4 * rest));
  };
  const summary = () => shared.alarms.active.map(({ pv, severity, by }) => [pv, severity, by]).join();
  let known = summary();
  on("alarms", signal, () => range.span && known !== (known = summary()) && load());
  load();
  return [list, foot];
}

export function historyView(view, query, signal) {
  const [text, range] = [query.get("text") ?? "", rangeOf(query, 86400)];
  const show = (times) => go(link("history", { text: field.value.trim() || null, ...times.query }));
  const field = h("input", { type: "search", value: text, placeholder: "Names, with * and ?", "aria-label": "Only these names", autocomplete: "off" });
  fill(view,
    h("div.row", {}, h("h1", {}, "Alarms"), h("form.row.adder", { onsubmit: (event) => (event.preventDefault(), show(range)) }, field, h("button", {}, "Filter"))),
    alarmTabs("history"),
    rangeControls(range, show),
    alarmEvents({ text }, range, signal, { onEarlier: show }));
}
