// A device's configuration, and its health.

import { memberOf, trail } from "./browse.js";
import { fill, h, link } from "./dom.js";
import { formCard, schemaForm } from "./form.js";
import { recordTable } from "./records.js";
import { get, put } from "./server.js";

// An IOC takes no free text from a client, as that could name a file or a host.
const locked = (path, schema) => path.endsWith("port") || (!schema.free && !schema.enum && ["string", "array", undefined].includes(schema.type));

export async function deviceView(view, query, signal) {
  const [ioc, device, path] = ["ioc", "device", "path"].map((key) => query.get(key) ?? "");
  const { schema, config, driver } = await get("form", { ioc, device });
  const own = `${ioc}ioc:device:${device}:`;
  const form = schemaForm(schema, config, { locked });
  const save = async () => {
    const edited = (await get("form", { ioc, device })).config;
    for (const [keys, value] of form.edits()) {
      const inner = keys.slice(0, -1).reduce((outer, key) => (outer[key] ??= {}), edited);
      if (value === null) delete inner[keys.at(-1)];
      else inner[keys.at(-1)] = value;
    }
    await put(ioc, `${own}config`, JSON.stringify(edited));
  };
  const health = [["connected", "The device answers", "input"], ["error", "Its last error", "input"], ["restart", "Close and open it", "command"]];
  fill(view,
    trail([memberOf(ioc)?.name ?? ioc, link("browse", { ioc })], [device, link("browse", { ioc, path })]),
    h("h1", {}, `Configure ${device}`),
    h("p.sub", {}, `The options of its ${driver} driver. An emptied field goes back to what the file says.`),
    h("section.card", {}, formCard(form, "Save", save)),
    recordTable(health.map(([key, desc, way]) => ({ ioc, pv: own + key, desc, way })), own, signal));
}
