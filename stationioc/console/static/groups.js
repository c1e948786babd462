// Each archiver's logging groups.

import { attempt, fill, h, mark, note } from "./dom.js";
import { formCard, schemaForm } from "./form.js";
import { on, shared } from "./live.js";
import { get, put } from "./server.js";
import { duration } from "./time.js";

// The settings that are offered, in plain words.
const SETTINGS = {
  mode: ["How to sample", "monitor stores every change; scan, the latest in each period."],
  period: ["Period", "For scan. Such as 10s or 1min."],
  deadband: ["Deadband", "Smaller changes are not stored."],
  retention: ["Keep samples for", "Such as 30d or 2y. Older ones are deleted."],
  summary_retention: ["Keep summaries for", "At least as long as samples."],
  start: ["Start on", "Such as 2027-03-01, in UTC."],
  end: ["End on", ""],
  iocs: ["Whole IOCs", "The prefixes of IOCs that keep a journal."],
};
const names = (text) => text.split(/[\s,]+/).filter(Boolean);
const changes = (form) => Object.fromEntries(form.edits().map(([[key], value]) => [key, value]));

function settingsForm({ schema, defaults }, values, first = {}) {
  const offered = Object.entries(SETTINGS).map(([key, [, description]]) => [key, { ...schema.properties[key], description, default: defaults[key] }]);
  const labels = { group: "Name", pvs: "PVs", ...Object.fromEntries(Object.entries(SETTINGS).map(([key, [label]]) => [key, label])) };
  return schemaForm({ ...schema, properties: { ...first, ...Object.fromEntries(offered) } }, values, { labels });
}

export async function groupsView(view, query, signal) {
  const archivers = shared.site.members.filter((member) => member.kind === "archiver");
  if (!archivers.length) throw new Error("This console shows no archiver");
  fill(view, h("h1", {}, "Logging groups"), h("p.sub", {}, "What is archived, how, and for how long."), await Promise.all(archivers.map((each) => archiver(each, archivers.length > 1, signal))));
}

async function archiver({ prefix: ioc, name }, titled, signal) {
  let state = await get("groups", { ioc });
  const list = h("div");
  let cards = new Map();
  const refresh = async () => {
    state = await get("groups", { ioc }).catch(() => state);
    show();
  };
  const change = async (request) => {
    await put(ioc, `${ioc}ioc:change`, JSON.stringify(request));
    await refresh();
  };
  const show = () => {
    const before = [...cards.keys()].join();
    cards = new Map(Object.keys(state.groups).map((group) => [group, cards.get(group) ?? groupCard(group, state, change)]));
    for (const [group, card] of cards) card.show(state.groups[group]);
    if (before !== [...cards.keys()].join()) fill(list, [...cards.values()]);
  };
  let asking;
  on("now", signal, () => (asking ??= refresh().finally(() => (asking = null))));
  show();

  const first = { group: { type: "string", description: "Letters, digits, - and _." }, pvs: { type: "array", description: "Names, with blanks between them. HUT:probe{1..4} is a range." } };
  const add = async (form) => {
    const { group, pvs, ...settings } = changes(form);
    if (!group) throw new Error("group: give it a name");
    if (group in state.groups) throw new Error("group: there is one of that name already");
    // With PVs, one request makes the group too, so that a fault leaves nothing half done.
    await change({ action: "add", group, pvs, settings: { mode: "monitor", ...settings } });
    startAgain();
    cards.get(group)?.querySelector("summary").focus();
  };
  const adding = h("details.card");
  const startAgain = () => {
    const form = settingsForm(state, {}, first);
    fill(adding, h("summary", {}, h("strong", {}, "Add a group")), formCard(form, "Add group", () => add(form))).open = false;
  };
  startAgain();
  return h("section", {}, titled && h("h2", {}, name), list, adding);
}

function groupCard(group, state, change) {
  const [status, counts, listed, errors, outcome] = [h("span"), h("span.sub.grow"), h("ul.chips"), h("pre"), note()];
  const form = settingsForm(state, state.groups[group].settings);
  const act = (request) => attempt(outcome, () => change({ group, ...request }));
  let paused, pvs;
  const pause = h("button", { onclick: () => act({ action: paused ? "resume" : "pause" }) });
  const remove = h("button", { onclick: () => confirm(`Stop archiving ${group}? What is stored stays.`) && act({ action: "remove" }) }, "Remove group");
  const field = h("input", { placeholder: "PV names", "aria-label": `PVs to add to ${group}`, required: true });
  const addPvs = async (event) => {
    event.preventDefault();
    if (await act({ action: "add", pvs: names(field.value) })) field.value = "";
  };
  const save = () => {
    const settings = changes(form);
    const deletes = (settings.retention ?? "forever") !== "forever" || (settings.summary_retention ?? "forever") !== "forever";
    if (deletes && !confirm(`Older data of ${group} will be deleted for good. Go on?`)) throw new Error("Not saved");
    return change({ action: "set", group, settings });
  };
  const card = h("details.card", { "data-group": group },
    h("summary", {}, h("strong", {}, group), counts, status),
    listed,
    h("div.row.start", {}, h("form.row.adder", { onsubmit: addPvs }, field, h("button", {}, "Add PVs")), pause, remove, outcome),
    formCard(form, "Save", save),
    errors);
  card.show = (now) => {
    paused = now.settings.paused;
    pause.textContent = paused ? "Resume" : "Pause";
    const active = now.state === "Active";
    fill(status, !active ? mark("plain", "‖", now.state) : now.disconnected ? mark("minor", "▲", `${now.disconnected} missing`) : mark("ok", "✓", "Active"));
    counts.textContent = [`${now.connected} of ${now.pvs} PVs connected`, `${now.received.toLocaleString("en")} samples`, now.settings.iocs.length && `lag ${duration(now.lag)}`].filter(Boolean).join(" · ");
    errors.textContent = now.errors.slice(0, 5).join("\n");
    if (pvs === (pvs = now.listed.join())) return;
    fill(listed, now.listed.map((pv) => h("li", {}, pv, h("button.quiet", { "aria-label": `Stop archiving ${pv}`, onclick: () => act({ action: "remove", pvs: [pv] }) }, "✕"))));
  };
  return card;
}
