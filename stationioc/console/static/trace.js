// One PV's history joined to its live values. Both outlast a change of view, so that nothing is fetched twice.

import { isStale, now, on, shared, watch } from "./live.js";
import { get } from "./server.js";
import { duration } from "./time.js";

// A row is [time, value, minimum, maximum, amiss], and holds until the next. `amiss` is 0, GAP or INVALID.
export const [GAP, INVALID] = [1, 2];
const MAX_LIVE = 20000;
const RELOAD = 60000;
const GRACE = 3000;
const sources = new Map();

// The one thing that goes by this key, made if need be. It ends a little after the last signal that holds it.
function hold(key, signal, listener, make) {
  if (!sources.has(key)) {
    const made = { listeners: new Set(), life: new AbortController() };
    sources.set(key, made);
    made.data = make(made.life.signal, () => made.listeners.forEach((each) => each()));
  }
  const source = sources.get(key);
  clearTimeout(source.ending);
  source.listeners.add(listener);
  signal.addEventListener("abort", () => {
    source.listeners.delete(listener);
    if (!source.listeners.size) source.ending = setTimeout(() => (sources.delete(key), source.life.abort()), GRACE);
  });
  return source.data;
}

function liveValues(pv, signal, changed) {
  const live = { rows: [], state: undefined, about: undefined };
  let wasFresh = false;
  const take = (state) => {
    const fresh = Boolean(state) && !isStale(pv);
    const amiss = !fresh || state.unset ? GAP : state.severity === 3 ? INVALID : 0;
    // A first value may be old, and says nothing of a gap since then.
    const time = Math.max(fresh && wasFresh ? Math.min(state.time ?? Infinity, now()) : now(), live.rows.at(-1)?.[0] ?? 0);
    if (fresh || wasFresh) live.rows.push([time, !amiss && typeof state.value === "number" ? state.value : null, null, null, amiss]);
    if (live.rows.length > MAX_LIVE) live.rows.splice(0, MAX_LIVE / 10);
    [live.state, live.about, wasFresh] = [state, state?.about ?? live.about, fresh];
    changed();
  };
  watch(pv, signal, take);
  for (const kind of ["online", "members"]) on(kind, signal, () => live.state && wasFresh === isStale(pv) && take(live.state));
  return live;
}

function stored(pv, range, signal, changed) {
  const history = { rows: [], loading: true, found: null, error: "", until: 0 };
  let asking = false;
  const load = async () => {
    if (asking) return;
    const [[from, to], asked] = [range.bounds(), now()];
    asking = true;
    try {
      const found = await get("history", { pv, from, to, points: Math.round(Math.min(innerWidth, 1200) / 2) });
      const row = (time, at) => [time, found.mean[at], found.min?.[at] ?? null, found.max?.[at] ?? null, found.amiss?.[at] ?? (found.mean[at] === null ? GAP : 0)];
      const rows = found?.time.map(row) ?? [];
      const last = rows.at(-1)?.[0] ?? 0;
      Object.assign(history, { rows, found, error: "", until: Math.max(last, Math.min(last + (found?.bin ?? 0), asked)) });
    } catch (error) {
      history.error = error.message;
    }
    asking = history.loading = false;
    changed();
  };
  const timer = setInterval(() => (range.span || history.error) && load(), RELOAD);
  signal.addEventListener("abort", () => clearInterval(timer));
  on("members", signal, () => !history.loading && (history.error || !history.found) && load());
  on("online", signal, () => shared.online && (range.span || history.error) && load());
  load();
  return Object.assign(history, { load });
}

// The array as it is now. Its elements are fetched at most once a second, and only when it has changed.
function liveSpectrum(pv, live, signal, changed) {
  const latest = { spectrum: null };
  let fetched, asking = false;
  const load = async () => {
    if (asking || live.state?.length === undefined || fetched === live.state) return;
    [asking, fetched] = [true, live.state];
    latest.spectrum = await get("spectrum", { pv }).catch(() => null);
    asking = false;
    changed();
  };
  on("now", signal, load);
  load();
  return latest;
}

export function trace(pv, range, signal, listener) {
  const changed = () => listener();
  const live = hold(`live ${pv}`, signal, changed, (life, tell) => liveValues(pv, life, tell));
  const history = hold(`stored ${pv} ${JSON.stringify(range.query)}`, signal, changed, (life, tell) => stored(pv, range, life, tell));
  if (history.error) history.load();
  const latest = range.span ? hold(`spectrum ${pv}`, signal, changed, (life, tell) => liveSpectrum(pv, live, life, tell)) : {};
  return {
    pv,
    get state() { return live.state; },
    get about() { return live.about ?? history.found?.about ?? { egu: history.found?.egu }; },
    get loading() { return history.loading; },
    get isArray() { return /^(?!string).*\[\]$/.test(this.about.type ?? ""); },
    get isText() { return /^(string|json)/.test(this.about.type ?? ""); },
    get spectrum() { return latest.spectrum ?? history.found?.spectrum; },

    rows(from) {
      const later = live.rows.findIndex(([time]) => time > history.until);
      const held = live.rows[(later < 0 ? live.rows.length : later) - 1];
      const before = history.found && !(history.rows[0]?.[0] <= from) ? [[from, null, null, null, GAP]] : [];
      return before.concat(history.rows, held && range.span ? [[Math.max(history.until, history.rows.length ? 0 : from), ...held.slice(1)]] : [], later < 0 ? [] : live.rows.slice(later));
    },

    // Where its past comes from, or why there is none.
    get source() {
      if (this.isText) return "text, which cannot be drawn";
      if (history.loading) return "loading…";
      if (history.error) return `no history: ${history.error}`;
      if (!history.found && live.state === null && !live.rows.length) return "no server or archive has this name";
      if (!shared.site.members.some((member) => member.kind === "archiver")) return "not archived, as this console knows no archiver";
      if (!history.found) return "not archived, so live only";
      if (this.isArray) return this.spectrum ? "" : "no sample up to this time";
      if (!history.rows.length) return "the archive has no sample up to the end of this range";
      if (!history.found.bin) return "every sample";
      return `${this.about.states ? "last state" : "mean"} and range of each ${duration(history.found.bin)}`;
    },
  };
}
