// Shows one page of keys. The proxy searches and pages, so the table's size costs the browser nothing.

import { get } from "./api.js";
import { byId, element, relativeTime, showRows, valuesOf } from "./dom.js";

const PAGE_SIZE = 50;
const TYPING_PAUSE_MS = 150;
/** A key that expires within this time is marked, unless it was made for no longer. */
const SOON_MS = 7 * 86400 * 1000;

const filter = byId("key-filter");
const FIRST_PAGE = { after: "", skipped: 0 };
/** The `after` parameter of each page up to the one that is shown, and how many keys come before it. */
let pages = [FIRST_PAGE];
let next = null;
let clock = "";
let latestRequest = 0;

/** @param {string} [now] The proxy's clock. */
export async function refreshKeys(now = clock) {
  clock = now;
  const request = ++latestRequest;
  const page = await get("keys", { ...valuesOf(filter), signers: "true", server_keys: "true", after: pages.at(-1).after, limit: String(PAGE_SIZE) });
  if (request !== latestRequest) return;
  showRows(byId("key-rows"), page.keys.map(cells), "No key matches.");
  const { skipped } = pages.at(-1);
  const [from, to, total] = [skipped + 1, skipped + page.keys.length, page.total].map((it) => it.toLocaleString("en"));
  byId("key-range").textContent = page.keys.length ? `${from} to ${to} of ${total}` : "";
  next = page.next && { after: page.next, skipped: skipped + page.keys.length };
  // A disabled button would lose the keyboard's focus.
  byId("previous-keys").ariaDisabled = String(pages.length === 1);
  byId("next-keys").ariaDisabled = String(!next);
}

export function forgetKeys() {
  [pages, next] = [[FIRST_PAGE], null];
}

/** @param {(error: Error) => void} onError */
export function watchKeyControls(onError) {
  let timer;
  const turnTo = (wanted) => {
    [pages, next] = [wanted, null];
    refreshKeys().then(() => byId("key-list").scrollTo({ top: 0 }), onError);
  };
  filter.addEventListener("submit", (event) => event.preventDefault());
  filter.addEventListener("input", () => {
    clearTimeout(timer);
    timer = setTimeout(() => turnTo([FIRST_PAGE]), TYPING_PAUSE_MS);
  });
  byId("previous-keys").addEventListener("click", () => pages.length > 1 && turnTo(pages.slice(0, -1)));
  byId("next-keys").addEventListener("click", () => next && turnTo([...pages, next]));
}

function cells(key) {
  const source = element("span.unbroken", key.source, key.state === "rotating" && ", rotating");
  source.title = key.file ?? key.mode ?? "";
  const expiry = key.expiration ? relativeTime(key.expiration, clock) : element("span.muted", "never");
  const [left, lifetime] = [clock, key.inception].map((time) => Date.parse(key.expiration) - Date.parse(time));
  expiry.classList.toggle("bad", key.source === "api" && left < SOON_MS && lifetime > SOON_MS);
  const revoked = key.revocation && element("div.bad", "revoked ", relativeTime(key.revocation.time, clock), key.revocation.reason && `: ${key.revocation.reason}`);
  const replaces = key.replaces && element("div.muted", `replaces ${key.replaces}`);
  return [
    element("div", element("code", key.name), revoked, replaces),
    key.identity === key.name ? element("span.muted.unbroken", "its own") : element("code", key.identity),
    source,
    element("span.unbroken", key.algorithm),
    expiry,
    key.last_used ? relativeTime(key.last_used, clock) : element("span.muted.unbroken", key.remote_address ? "not since start" : "not seen"),
  ];
}
