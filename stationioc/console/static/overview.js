// The first page: the alarms, then the detector, then a card for each process.

import { alarmList } from "./alarms.js";
import { dashboard, stations } from "./dashboard.js";
import { badge, fill, go, h, link, mark, tabs } from "./dom.js";
import { on, shared, watch } from "./live.js";
import { clock, duration } from "./time.js";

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
  const [title, about, cards] = [h("h1"), h("span.sub"), h("div.cards")];
  const chosen = query.has("stations") ? null : shared.dashboards.find(({ name }) => name === query.get("dashboard")) ?? shared.dashboards[0];
  const address = (each) => link("", each ? { dashboard: each.name } : { stations: "" });
  const choices = [...shared.dashboards.map((each) => [each.title || each.name, address(each)]), ["Stations", address(null)]];
  const known = JSON.stringify(shared.dashboards);
  on("dashboards", signal, () => known !== JSON.stringify(shared.dashboards) && go(location.hash));
  let layout, inner, updaters;
  const update = () => {
    const { site, members } = shared.site;
    title.textContent = site?.description || (site ?? shared.site).name;
    const running = members.filter((member) => member.state === "Running").length;
    about.textContent = ` ${running} of ${members.length} running`;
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
  fill(view,
    title,
    shared.dashboards.length > 0 && tabs(choices, address(chosen)),
    alarmList(signal, 3),
    chosen ? h("div.panels", {}, dashboard(chosen, signal)) : stations(signal),
    h("h2", {}, "Processes", about),
    cards);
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
