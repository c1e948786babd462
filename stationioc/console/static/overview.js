// A card for each process, with an archiver's health.

import { alarmList } from "./alarms.js";
import { badge, clock, duration, fill, h, link, mark } from "./dom.js";
import { on, shared, watch } from "./live.js";

const KINDS = { ioc: "IOC", archiver: "Archiver", gateway: "Gateway", console: "Console", site: "Site" };
const FIGURES = {
  ioc: { RECORD_CNT: ["Records", String], UPTIME: ["Up", String], IOC_CPU_LOAD: ["CPU", (share) => `${share.toFixed(0)}%`] },
  archiver: {
    lag: ["Lag", duration],
    backlog: ["Backlog", (seconds) => (seconds ? duration(seconds) : "none")],
    connected: ["Connected", String],
    disconnected: ["Missing", String],
    stored: ["Stored", (count) => count.toLocaleString("en", { notation: "compact" })],
    dropped: ["Dropped", String],
  },
  gateway: { sessions: ["Sessions", String], requests: ["Requests", String], UPTIME: ["Up", String] },
};

export function overview(view, query, signal) {
  const [title, about, cards] = [h("h1"), h("p.sub"), h("div.cards")];
  let layout, inner, updaters;
  const update = () => {
    const { site, members } = shared.site;
    title.textContent = site?.description || (site ?? shared.site).name;
    const running = members.filter((member) => member.state === "Running").length;
    about.textContent = `${running} of ${members.length} processes running`;
    if (layout !== (layout = JSON.stringify(members.map((member) => [member.prefix, member.kind])))) {
      inner?.abort();
      inner = new AbortController();
      const made = members.map((member) => card(member, AbortSignal.any([signal, inner.signal])));
      fill(cards, made.map(([element]) => element));
      updaters = made.map(([, show]) => show);
    }
    members.forEach((member, index) => updaters[index](member));
  };
  on("site", signal, update);
  update();
  fill(view, title, about, cards, h("h2", {}, h("a", { href: link("alarms") }, "Alarms")), alarmList(signal, 5));
}

function card({ prefix, kind }, signal) {
  const [name, state, description, status, foot] = [h("a", { href: link("browse", { ioc: prefix }) }), h("span"), h("p.sub"), h("p.status"), h("p.foot")];
  const figures = Object.entries(FIGURES[kind] ?? {}).map(([key, [label, format]]) => {
    const value = h("dd", {}, "—");
    watch(`${prefix}ioc:${key}`, signal, (state) => {
      value.textContent = state ? format(state.value) + (state.severity ? " ▲" : "") : "—";
      value.className = state?.severity ? "warn" : "";
    });
    return h("div", {}, h("dt", {}, label), value);
  });
  const element = h("section.card.member", {}, h("div.row", {}, h("h2", {}, name), h("span.kind", {}, KINDS[kind] ?? ""), state), description, h("dl", {}, figures), status, foot);
  const show = (member) => {
    const running = member.state === "Running";
    name.textContent = member.name;
    fill(state, running ? badge(member.severity) : mark(member.state === "Starting" ? "minor" : "invalid", "✕", member.state));
    description.textContent = member.description;
    status.textContent = member.status === "OK" ? "" : member.status;
    const seen = !running && member.last_seen && `last seen ${clock(Date.parse(member.last_seen) / 1000)}`;
    foot.textContent = [member.prefix, member.address, member.restarts && `restarts: ${member.restarts}`, seen].filter(Boolean).join("  ·  ");
    element.classList.toggle("stale", !member.answers);
  };
  return [element, show];
}
