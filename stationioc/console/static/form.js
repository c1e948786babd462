// A form from a JSON Schema. Values are sent as text, which is how a file gives them.

import { attempt, h, note } from "./dom.js";

let made = 0;

function resolved(schema, root) {
  const inner = schema.$ref ? root.$defs[schema.$ref.split("/").pop()] : schema.anyOf?.find((choice) => choice.type !== "null");
  if (!inner) return schema;
  const { $ref, anyOf, ...outer } = schema;
  return { ...resolved(inner, root), ...outer };
}

// `locked` says which fields cannot be set from here.
export function schemaForm(root, values, { locked = () => false, labels = {} } = {}) {
  const fields = new Map();

  const field = (path, schema, value) => {
    const id = `field-${made++}`;
    const list = schema.type === "array";
    const choices = schema.enum ?? (schema.type === "boolean" && ["true", "false"]);
    const initial = value == null ? "" : list ? [value].flat().join(", ") : String(value);
    const fallback = schema.default == null || schema.default.length === 0 ? "" : `${[schema.default].flat().join(", ")} (default)`;
    const options = choices && ["", ...choices].map((choice) => h("option", { value: choice }, choice === "" ? fallback : String(choice)));
    const input = h(choices ? "select" : "input", { id, name: path, placeholder: !choices && fallback, disabled: locked(path, schema), autocomplete: "off", "aria-describedby": `${id}-note` }, options);
    const fault = h("span.note.bad", { id: `${id}-note`, role: "alert" });
    input.value = initial;
    fields.set(path, { input, fault, list, initial: input.value });
    const help = [schema.description, input.disabled && "Only the file can set this."].filter(Boolean).join(" ");
    return h("div.field", {}, h("label", { for: id }, labels[path] ?? path.split(".").pop()), input, fault, h("span.sub", {}, help));
  };

  const group = (schema, given, prefix) => Object.entries(schema.properties).map(([key, raw]) => {
    const [each, value] = [resolved(raw, root), given?.[key]];
    const nested = (inner) => inner && (inner.type === "object" || inner.type === "array" || inner.properties);
    if (each.properties && (value || !raw.anyOf)) return h("fieldset", {}, h("legend", {}, key), h("div.fields", {}, group(each, value, `${prefix}${key}.`)));
    const plain = each.type === "array" ? !nested(resolved(each.items ?? {}, root)) : !nested(each);
    return plain && !(value && typeof value === "object" && each.type !== "array") && (value != null || !locked(prefix + key, each)) && field(prefix + key, each, value);
  });

  return {
    element: h("div.fields", {}, group(root, values, "")),

    // Each edited field, with its path as a list. An emptied one is null.
    edits: () => [...fields].filter(([, { input, initial }]) => input.value !== initial).map(([path, { input, list }]) => {
      const text = input.value.trim();
      return [path.split("."), !text ? null : list ? text.split(/[\s,]+/) : text];
    }),

    // A refusal has a line for each fault, with its key before the cause. Each goes beside its field.
    submit: (outcome, work) => attempt(outcome, async () => {
      for (const { input, fault } of fields.values()) [input.ariaInvalid, fault.textContent] = [null, ""];
      try {
        await work();
        for (const each of fields.values()) each.initial = each.input.value;
        return "Saved";
      } catch (error) {
        const rest = error.message.split("\n").filter((line) => {
          const [, keys = "", cause] = line.match(/^(?:.*?:\d+: )?([\w.-]+): (.*)/) ?? [];
          const [, found] = [...fields].find(([path]) => `.${keys}`.replace(/\.\d+$/, "").endsWith(`.${path}`)) ?? [];
          if (found) [found.input.ariaInvalid, found.fault.textContent] = ["true", `✕ ${cause}`];
          return !found;
        });
        throw new Error(rest.join("; ") || "Not saved: see the marked fields");
      }
    }),
  };
}

export function formCard(form, verb, work) {
  const outcome = note();
  const onsubmit = (event) => {
    event.preventDefault();
    form.submit(outcome, work);
  };
  return h("form.settings", { onsubmit }, form.element, h("div.row.start", {}, h("button.primary", {}, verb), outcome));
}
