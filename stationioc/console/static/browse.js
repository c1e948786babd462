// The tree, a branch at a time; and the search.

import { badge, fill, h, link } from "./dom.js";
import { on, shared } from "./live.js";
import { recordTable } from "./records.js";
import { get } from "./server.js";

const PAGE = 100;

export const memberOf = (prefix) => [shared.site.site, ...shared.site.members].find((member) => member?.prefix === prefix);

export function trail(...steps) {
  return h("nav.trail", { "aria-label": "Where you are" }, [["Records", link("browse")], ...steps].map(([text, href]) => h("a", { href }, text)));
}

function branchList(branches) {
  const marks = branches.map(() => h("span"));
  const show = (severities) => severities.forEach((severity, index) => marks[index] && fill(marks[index], badge(severity)));
  show(branches.map((branch) => branch.severity));
  const tiles = branches.map(({ name, href, about }, index) => h("li", {}, h("a.card", { href }, h("div.row", {}, h("strong", {}, name), marks[index]), h("span.sub", {}, about))));
  return [tiles.length > 0 && h("ul.tiles", { "aria-label": "Branches" }, tiles), show];
}

export async function browseView(view, query, signal) {
  if (!query.has("ioc")) return processes(view, signal);
  const [ioc, path, offset] = [query.get("ioc"), query.get("path") ?? "", Number(query.get("offset")) || 0];
  const node = await get("list", { ioc, path, offset });
  const process = memberOf(ioc)?.name ?? ioc;
  const [branches, show] = branchList(node.branches.map((branch) => ({
    ...branch,
    name: branch.path.slice(path.length, -1),
    href: link("browse", { ioc, path: branch.path }),
    about: branch.desc || `${branch.count} records`,
  })));
  let asking = false;
  on("now", signal, async () => {
    if (asking || !branches) return;
    asking = true;
    show(await get("list", { ioc, path, offset }).then((fresh) => fresh.branches.map((branch) => branch.severity), () => node.branches.map(() => 3)));
    asking = false;
  });
  const page = (text, at) => at >= 0 && at < node.total && h("a.button", { href: link("browse", { ioc, path, offset: at }) }, text);
  const steps = node.trail.map((each, index) => [each.slice(node.trail[index - 1]?.length ?? 0, -1), link("browse", { ioc, path: each })]);
  const device = node.device ?? path.match(/^ioc:device:(.+):$/)?.[1];
  fill(view,
    trail([process, link("browse", { ioc })], ...steps),
    h("div.row", {}, h("h1", {}, node.description || path.slice(0, -1) || process), device && h("a.button", { href: link("device", { ioc, device, path }) }, "Configure")),
    branches,
    node.records.length > 0 && recordTable(node.records.map((record) => ({ ...record, ioc })), ioc + path, signal),
    node.total > PAGE && h("div.row.pages", {}, page("← Previous", offset - PAGE), h("span.sub", {}, `${offset + 1} to ${Math.min(offset + PAGE, node.total)} of ${node.total}`), page("Next →", offset + PAGE)));
}

function processes(view, signal) {
  const all = () => [...shared.site.members, shared.site.site].filter(Boolean);
  let show;
  const build = () => {
    let list;
    [list, show] = branchList(all().map((member) => ({ ...member, href: link("browse", { ioc: member.prefix }), about: member.description })));
    fill(view, h("h1", {}, "Records"), list);
  };
  on("members", signal, build);
  on("site", signal, () => show(all().map((member) => member.severity)));
  build();
}

export async function searchView(view, query, signal) {
  const text = query.get("text") ?? "";
  const { records, more, silent } = await get("search", { text });
  const notes = [`${more ? "The first " : ""}${records.length} found`, silent.length > 0 && `not answering: ${silent.join(", ")}`];
  fill(view,
    h("h1", {}, `Records with “${text}”`),
    h("p.sub", {}, notes.filter(Boolean).join("; ")),
    records.length ? recordTable(records, "", signal) : h("p.card.empty", {}, /[*?]/.test(text) ? "No name fits. A pattern must fit the whole name, as *:temp? does." : "No name or description has all of those words."),
    /^[^\s*?]+$/.test(text) && !records.some(({ pv }) => pv === text) && h("p.sub.pages", {}, "It may be a PV of another IOC: ", h("a", { href: link("record", { pv: text }) }, `open ${text}`)));
}
