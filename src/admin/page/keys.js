// Shows one page of keys. The proxy searches and pages, so the table's size costs the browser nothing.

import { get } from "./api.js";
import { byId, element, relativeTime, showRows, valuesOf } from "./dom.js";

const PAGE_SIZE = 50;
const TYPING_PAUSE_MS = 150;
/** A key that expires within this time is marked. */
const SOON_MS = 7 * 86400 * 1000;

const filter = byId("key-filter");
/** The `after` parameter of each page up to the one that is shown. */
let pages = [""];
let next = null;
let clock = "";
let latestRequest = 0;

/** @param {string} [now] The proxy's clock. */
export async function refreshKeys(now = clock) {
  clock = now;
  const request = ++latestRequest;
  const page = await get("keys", { ...valuesOf(filter), after: pages.at(-1), limit: String(PAGE_SIZE) });
  if (request !== latestRequest) return;
  next = page.next;
  showRows(byId("key-rows"), page.keys.map(cells), "No key matches.");
  const skipped = (pages.length - 1) * PAGE_SIZE;
  byId("key-range").textContent = page.keys.length ? `${skipped + 1} to ${skipped + page.keys.length}` : "";
  // A disabled button would lose the keyboard's focus.
  byId("previous-keys").ariaDisabled = String(pages.length === 1);
  byId("next-keys").ariaDisabled = String(!next);
}

export function forgetKeys() {
  [pages, next] = [[""], null];
}

/** @param {(error: Error) => void} onError */
export function watchKeyControls(onError) {
  let timer;
  const turnTo = (wanted) => {
    [pages, next] = [wanted, null];
    refreshKeys().catch(onError);
  };
  filter.addEventListener("submit", (event) => event.preventDefault());
  filter.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => turnTo([""]), TYPING_PAUSE_MS);
  });
  byId("previous-keys").addEventListener("click", () => pages.length > 1 && turnTo(pages.slice(0, -1)));
  byId("next-keys").addEventListener("click", () => next && turnTo([...pages, next]));
}

function cells(key) {
  const source = element("span.unbroken", key.source, key.state === "rotating" && ", rotating");
  source.title = key.file ?? key.mode ?? "";
  const expiry = key.expiration ? relativeTime(key.expiration, clock) : element("span.muted", "never");
  // A negotiated key is short-lived by design, and its client renews it.
  expiry.classList.toggle("bad", key.source === "api" && Date.parse(key.expiration) - Date.parse(clock) < SOON_MS);
  return [
    element("code", key.name),
    key.identity === key.name ? element("span.muted.unbroken", "its own") : element("code", key.identity),
    source,
    element("span.unbroken", key.algorithm),
    expiry,
    key.last_used ? relativeTime(key.last_used, clock) : element("span.muted.unbroken", "not since start"),
  ];
}
