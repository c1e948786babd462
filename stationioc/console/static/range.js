// A range of time, which follows the present or stands still, and the controls that change it.

import { h, note } from "./dom.js";
import { now } from "./live.js";
import { exactDuration, fullTime, isRelative, isUtc, parseRange } from "./time.js";

const SPANS = { "5 min": 300, "1 h": 3600, "6 h": 21600, "1 d": 86400, "7 d": 604800, "30 d": 2592000, "1 y": 31536000 };
const [SHORTEST, LATEST] = [0.01, 7e9];

export const following = (span) => ({ span, query: { span }, bounds: () => [now() - span, now()] });

export function between(first, last) {
  const from = Math.min(Math.max(first, 0), LATEST);
  const query = { from: Number(from.toFixed(3)), to: Number(Math.min(Math.max(last, from + SHORTEST), LATEST + 1).toFixed(3)) };
  return { span: 0, query, bounds: () => [query.from, query.to] };
}

export function rangeOf(query, usual) {
  const [from, to] = ["from", "to"].map((key) => Number(query.get(key)));
  return query.get("from") && to > from ? between(from, to) : following(Math.min(Math.max(Number(query.get("span")) || usual, 1), 1e9));
}

export function rangeControls(range, choose) {
  const spans = Object.entries(SPANS).map(([text, span]) => h("button", { "aria-pressed": String(span === range.span), onclick: () => choose(following(span)) }, text));
  const move = (label, sign, left, right) => h("button", { "aria-label": label, title: label, onclick: () => {
    const [first, last] = range.bounds();
    choose(between(first + left * (last - first), last + right * (last - first)));
  } }, sign);
  return h("div.row.tools", {},
    h("div.joined", { role: "group", "aria-label": "Follow the last" }, spans),
    h("div.joined", {}, move("Earlier", "←", -0.5, -0.5), move("Zoom in", "+", 0.25, -0.25), move("Zoom out", "−", -0.5, 0.5), move("Later", "→", 0.5, 0.5)),
    typedRange(range, choose));
}

function typedRange(range, choose) {
  const texts = range.span ? [`-${exactDuration(range.span)}`, "now"] : range.bounds().map((time) => fullTime(time).replace(/(:00)?\.000$/, ""));
  const [from, to] = ["From", "To"].map((label, index) => h("input.date", { "aria-label": label, title: label, value: texts[index], autocomplete: "off", spellcheck: "false" }));
  const zone = h("select", { "aria-label": "Time zone" }, h("option", { value: "local" }, "Local"), h("option", { value: "utc", selected: isUtc() }, "UTC"));
  const outcome = note();
  const go = () => {
    try {
      const present = Math.ceil(now());
      const [first, last] = parseRange(from.value || "now", to.value || "now", present);
      if (first >= last) throw new Error("The range must end after it starts");
      choose(last === present && isRelative(from.value) ? following(Math.max(Math.round(last - first), 1)) : between(first, last));
    } catch (error) {
      outcome.className = "note bad";
      outcome.textContent = `✕ ${error.message}`;
    }
  };
  // What has just been typed is meant in the new zone. Otherwise the range stays, and is written anew.
  zone.addEventListener("change", () => {
    localStorage.zone = zone.value;
    if (from.value === texts[0] && to.value === texts[1]) choose(range);
  });
  return h("form.row.dates", { onsubmit: (event) => (event.preventDefault(), go()) }, from, h("span.sub", {}, "to"), to, zone, h("button", {}, "Go"), outcome);
}
