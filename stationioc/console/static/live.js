// The one socket: the site, its alarms, and the values that are on screen.

const SILENCE = 5000;
const listeners = new Map();
const states = new Map();
const abouts = new Map(); // units and labels come only when they change
const events = new EventTarget();
let socket, timer, skew = 0, queued = false;

export const shared = { site: null, alarms: { active: [] }, dashboards: [], online: false };

// The console's time, which need not be this device's.
export const now = () => Date.now() / 1000 + skew;

// For "site", "members", "alarms", "dashboards", "online", "theme" or "now". Like `watch`, it ends with `signal`.
export function on(kind, signal, listener) {
  events.addEventListener(kind, listener, { signal });
}

export const emit = (kind) => events.dispatchEvent(new Event(kind));

// The listener gets null while the PV is not connected.
export function watch(pv, signal, listener) {
  if (signal.aborted) return;
  listeners.set(pv, (listeners.get(pv) ?? new Set()).add(listener));
  if (states.has(pv)) listener(states.get(pv));
  const patience = setTimeout(() => states.has(pv) || listener(null), 3000);
  signal.addEventListener("abort", () => {
    clearTimeout(patience);
    listeners.get(pv)?.delete(listener);
    subscribe();
  });
  subscribe();
}

// A PV of another IOC has no heartbeat to go by.
export function isStale(pv) {
  const fit = (member) => Math.max(-1, ...(member?.starts ?? [member?.prefix]).filter((start) => pv.startsWith(start)).map((start) => start.length));
  const owner = [shared.site?.site, ...(shared.site?.members ?? [])].filter((member) => member && fit(member) >= 0).sort((a, b) => fit(b) - fit(a))[0];
  return !shared.online || Boolean(owner && !owner.answers);
}

function subscribe() {
  if (queued) return;
  queued = true;
  setTimeout(() => {
    queued = false;
    for (const [pv, each] of listeners) {
      if (!each.size) {
        listeners.delete(pv);
        states.delete(pv);
        abouts.delete(pv);
      }
    }
    if (socket.readyState === WebSocket.OPEN) socket.send(JSON.stringify([...listeners.keys()]));
  }, 10);
}

function setOnline(online) {
  if (shared.online === online) return;
  shared.online = online;
  emit("online");
}

function receive({ data }) {
  const { values, ...rest } = JSON.parse(data);
  const known = (site) => JSON.stringify(site?.members.map((member) => [member.prefix, member.kind, member.answers]));
  const before = known(shared.site);
  clearTimeout(timer);
  timer = setTimeout(retry, SILENCE);
  if (rest.now) skew = rest.now - Date.now() / 1000;
  Object.assign(shared, rest);
  setOnline(true);
  for (const kind of Object.keys(rest)) emit(kind);
  if (before !== known(shared.site)) {
    emit("members");
    subscribe();
  }
  for (const [pv, state] of Object.entries(values)) {
    if (!listeners.has(pv)) continue;
    if (state) state.about ??= abouts.get(pv) ?? {};
    if (state) abouts.set(pv, state.about);
    states.set(pv, state);
    for (const listener of listeners.get(pv)) listener(state);
  }
}

function retry() {
  socket.onmessage = socket.onclose = null;
  socket.close();
  setOnline(false);
  clearTimeout(timer);
  timer = setTimeout(connect, 1000);
}

function connect() {
  socket = new WebSocket(new URL("api/live", location.href).href.replace(/^http/, "ws"));
  socket.onopen = subscribe;
  socket.onmessage = receive;
  socket.onclose = retry;
  timer = setTimeout(retry, 3 * SILENCE);
}

connect();
