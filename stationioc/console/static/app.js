// The frame of the page, and which view an address shows.

import { alarmsView, watchAlarms } from "./alarms.js";
import { browseView, searchView } from "./browse.js";
import { deviceView } from "./device.js";
import { fill, h, link } from "./dom.js";
import { groupsView } from "./groups.js";
import { historyView } from "./history.js";
import { emit, on, shared } from "./live.js";
import { overview } from "./overview.js";
import { recordView } from "./record.js";
import { refreshSession } from "./server.js";
import { trendView } from "./trend.js";

const VIEWS = { "": overview, browse: browseView, record: recordView, search: searchView, device: deviceView, trend: trendView, alarms: alarmsView, history: historyView, groups: groupsView };
const TABS = { search: "browse", device: "browse", record: "browse", history: "alarms" };
const main = document.querySelector("main");
const search = document.querySelector("#search input");
const forever = new AbortController().signal;
let current, typing, shownPage;

async function route() {
  if (!shared.site) return;
  const [, page = "", query] = location.hash.match(/^#\/(\w*)\??(.*)/) ?? [];
  current?.abort();
  const { signal } = (current = new AbortController());
  for (const tab of document.querySelectorAll("header nav a")) {
    tab.ariaCurrent = tab.dataset.page === (TABS[page] ?? page) ? "page" : null;
  }
  const view = h("div");
  try {
    await (Object.hasOwn(VIEWS, page) ? VIEWS[page] : overview)(view, new URLSearchParams(query), signal);
  } catch (error) {
    fill(view, h("p.card.empty", { role: "alert" }, `${error.message}. Trying again…`));
    setTimeout(() => signal.aborted || route(), 2000);
  }
  if (signal.aborted) return;
  const focused = main.contains(document.activeElement) && document.activeElement;
  const label = focused && (focused.ariaLabel ?? focused.textContent);
  fill(main, view);
  if (shownPage !== (shownPage = `${page} ${page === "record" ? query : ""}`)) scrollTo(0, 0);
  if (focused) {
    const again = [...view.querySelectorAll(focused.tagName)].find((each) => (each.ariaLabel ?? each.textContent) === label);
    (again ?? main).focus({ preventScroll: true });
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
}

const dark = matchMedia("(prefers-color-scheme: dark)");
setTheme(localStorage.theme ?? (dark.matches ? "dark" : "light"));
document.querySelector("#theme").addEventListener("click", () => {
  setTheme((localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark"));
  emit("theme");
});

function find() {
  const address = search.value.trim() ? link("search", { text: search.value.trim() }) : link("browse");
  if (location.hash.startsWith("#/search")) location.replace(address);
  else location.hash = address;
}

search.addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(find, 250);
});
search.form.addEventListener("submit", (event) => {
  event.preventDefault();
  find();
});
addEventListener("keydown", (event) => {
  if (event.key === "/" && !event.target.matches("input, select, textarea")) {
    event.preventDefault();
    search.select();
  }
});
addEventListener("hashchange", route);

on("online", forever, () => {
  document.querySelector("#offline").hidden = shared.online;
  if (shared.online) refreshSession();
});
on("site", forever, () => {
  document.querySelector("#site").textContent = (shared.site.site ?? shared.site).name;
  if (!current) route();
});
watchAlarms(forever);
