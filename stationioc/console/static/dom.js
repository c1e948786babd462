// Building the page. Strings only ever become text nodes.

export function h(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(5).filter((child) => child || child === 0));
  return element;
}

export function link(page, parameters = {}) {
  const query = new URLSearchParams();
  for (const [key, value] of Object.entries(parameters)) {
    for (const each of [value ?? []].flat()) query.append(key, each);
  }
  return `#/${page}${[...query].length ? "?" : ""}${query}`;
}

// Shows the view anew, even if the address is the same.
export function go(address) {
  if (location.hash === address) dispatchEvent(new Event("hashchange"));
  else location.hash = address;
}

// Calls `start` whenever the element comes on screen, with a signal that ends when it leaves.
export function whileVisible(element, signal, start) {
  let visit;
  const observer = new IntersectionObserver((entries) => {
    visit?.abort();
    if (entries.at(-1).isIntersecting) start((visit = new AbortController()).signal);
  }, { rootMargin: "100px" });
  if (!signal.aborted) observer.observe(element);
  signal.addEventListener("abort", () => (observer.disconnect(), visit?.abort()));
}

const LEVELS = [["ok", "✓", "OK"], ["minor", "▲", "Minor"], ["major", "■", "Major"], ["invalid", "✕", "Invalid"]];

export function badge(severity, detail) {
  const [kind, sign, word] = LEVELS[Math.min(severity, 3)]; // another server may send more
  return mark(kind, sign, detail ? `${word} · ${detail}` : word);
}

export function mark(kind, sign, text) {
  return h(`span.badge.${kind}`, {}, h("span", { "aria-hidden": "true" }, sign), text);
}

export function number(value, precision) {
  if (typeof value !== "number") return String(value ?? "—");
  const size = Math.abs(value);
  if (Number.isInteger(value) && !precision && size < 1e15) return String(value);
  if (size >= 1e10 || (size && size < 0.5 * 10 ** -(precision || 4))) return value.toExponential(precision || 3);
  return precision ? value.toFixed(precision) : String(Number(value.toPrecision(6)));
}

// Shows in `note` that some work is pending, and then how it went.
export async function attempt(note, work) {
  note.className = "note pending";
  note.textContent = "Pending…";
  try {
    const text = (await work()) ?? "Done";
    note.className = "note good";
    note.textContent = `✓ ${text}`;
    return true;
  } catch (error) {
    note.className = "note bad";
    note.textContent = `✕ ${error.message}`;
    return false;
  }
}

export const note = () => h("span.note", { role: "status" });

export const tabs = (choices, current) => h("nav.tabs", {}, choices.map(([text, href]) => h("a", { href, "aria-current": href === current && "page" }, text)));

// A name that is too long for its line is broken at a colon.
export const breakable = (pv) => pv.split(/(?<=:)/).flatMap((part, at) => (at ? [h("wbr"), part] : [part]));
