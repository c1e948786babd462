// What an overview shows of the detector: a dashboard from the console's file, or each station's main readings.

import { chart } from "./chart.js";
import { badge, fill, go, h, link, whileVisible } from "./dom.js";
import { on, shared } from "./live.js";
import { between, following } from "./range.js";
import { recordTable, tiles } from "./records.js";
import { get } from "./server.js";
import { trendLink } from "./trend.js";

export function dashboard({ panels }, signal) {
  return panels.map(({ title, values, states, setpoints, trend, span, axes }) => {
    if (trend.length) {
      const [spec, range] = [{ pvs: trend, axes }, following(span)];
      const open = h("a.sub", { href: trendLink([spec], range) }, "Open in Trends");
      const zoom = (first, last) => go(trendLink([spec], between(first, last)));
      return h("section.panel.half", {}, h("div.row", {}, h("h2.grow", {}, title), open), chart(spec, range, { height: 250, onZoom: zoom }, signal));
    }
    const body = setpoints.length ? setpointTable(setpoints, signal) : tiles([...values, ...states], "", signal, states.length > 0);
    return h("section.panel", {}, title && h("h2", {}, title), body);
  });
}

// It is shown at once, and again when the IOCs have said which of the PVs are commands.
function setpointTable(pvs, signal) {
  const holder = h("div", {}, recordTable(pvs.map((pv) => ({ pv, way: "setpoint" })), "", signal));
  let known = false;
  const ask = async () => {
    const records = known ? [] : await Promise.all(pvs.map((pv) => get("record", { pv }).catch(() => null)));
    if (known || !records.some((record) => record?.way === "command")) return;
    known = true;
    fill(holder, recordTable(pvs.map((pv, at) => (records[at]?.way === "command" ? records[at] : { pv, way: "setpoint" })), "", signal));
  };
  on("members", signal, ask);
  ask();
  return holder;
}

export function stations(signal) {
  const holder = h("div.stations");
  const made = new Map();
  const update = () => {
    const found = shared.site.members.filter((member) => member.kind === "ioc");
    for (const { prefix } of found) if (!made.has(prefix)) made.set(prefix, station(prefix, signal));
    const sections = found.map((member) => made.get(member.prefix)(member));
    if (sections.length !== holder.children.length || sections.some((each, at) => each !== holder.children[at])) fill(holder, sections);
  };
  on("site", signal, update);
  update();
  return holder;
}

function station(ioc, signal) {
  const [name, about, state, body] = [h("a", { href: link("browse", { ioc }) }), h("span.sub.grow"), h("span"), h("div.waiting")];
  const section = h("section.panel", {}, h("div.row", {}, h("h2", {}, name), about, state), body);
  let loaded = false;
  const load = async () => {
    if (loaded) return;
    try {
      const { records } = await get("main", { ioc });
      if (loaded === (loaded = true)) return;
      fill(body, records.length ? tiles(records.map(({ pv }) => pv), ioc, signal) : h("p.card.empty", {}, "It has no records of its own."));
    } catch (error) {
      if (!loaded) fill(body, h("p.card.empty", {}, `No readings: ${error.message}`));
    }
  };
  whileVisible(section, signal, (visible) => load(on("members", visible, load)));
  return (member) => {
    [name.textContent, about.textContent] = [member.name, member.description];
    fill(state, badge(member.severity));
    return section;
  };
}
