// Shows what each key is used for. That takes a pass over all records, so it is read only when asked for.

import { get } from "./api.js";
import { byId, element, relativeTime, showRows, valuesOf } from "./dom.js";

const PAGE_SIZE = 50;
/** How many entries of a list are shown while there are several keys. */
const MAX_SHOWN = 4;

const form = byId("usage-filter");
let next = null;
let latestRequest = 0;

/** @param {string} [after] The `next` of the page before. */
export async function showUsage(after = "") {
  const request = ++latestRequest;
  const { name, unused } = valuesOf(form);
  const route = `usage/${encodeURIComponent(name)}`;
  try {
    const [{ time }, reply, suggested] = await Promise.all([
      get("status"),
      name ? get(route) : get("usage", { unused, after, limit: String(PAGE_SIZE) }),
      name && get(`${route}/grants`, { format: "json" }),
    ]);
    if (request !== latestRequest) return;
    const rows = (reply.keys ?? [reply]).map((key) => cells(key, time, name ? Infinity : MAX_SHOWN));
    showRows(byId("usage-rows"), rows, unused ? "No key has been watched for that long without a use." : "There is no key.");
    byId("usage-watch").replaceChildren(...describeWatch(reply, time));
    byId("usage-grants").replaceChildren(...(suggested ? [element("h3", "Suggested grants"), element("pre", suggested.toml)] : []));
    next = reply.next;
  } catch (error) {
    if (request !== latestRequest) return;
    forgetUsage();
    byId("usage-watch").append(element("p.bad", error.message));
  }
  byId("more-usage").hidden = !next;
}

export function forgetUsage() {
  latestRequest += 1;
  next = null;
  for (const id of ["usage-rows", "usage-watch", "usage-grants"]) byId(id).replaceChildren();
}

export function watchUsageControls() {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    showUsage();
  });
  byId("more-usage").addEventListener("click", () => showUsage(next));
}

function describeWatch({ since, gaps, blind_spots }, now) {
  const latest = gaps.at(-1);
  const ending = latest ? `, with ${gaps.length} gap${gaps.length > 1 ? "s" : ""}; the latest is from ${latest.from} to ${latest.to}.` : ".";
  return [
    element("p", "The record begins ", relativeTime(since, now), ending),
    element("p.muted", `It cannot have: ${blind_spots.join("; ")}.`),
  ];
}

function cells(key, now, maxShown) {
  const list = (items, field) => {
    const more = items.length > maxShown && element("div.muted", `and ${items.length - maxShown} more`);
    const note = key.generalized.includes(field) && element("div.muted", "(generalized)");
    return element("div", ...items.slice(0, maxShown).map((item) => element("div", element("code", item))), more, note);
  };
  const open = element("a", element("code", key.name));
  open.href = "#usage";
  open.addEventListener("click", () => {
    form.elements.name.value = key.name;
    showUsage();
  });
  const times = key.last_used
    ? [relativeTime(key.last_used, now), element("div.muted", "first ", relativeTime(key.first_used, now))]
    : [element("span.muted", "not seen")];
  const counts = Object.entries(key.counts).map(([operation, count]) => `${count.toLocaleString("en")} ${operation}`);
  return [
    element("div", open, element("div.muted", key.source), key.revoked && element("div.bad", "revoked")),
    element("div", ...times, key.unseen_use && element("div.open", `Not seen: ${key.unseen_use}`)),
    element("div", ...counts.map((count) => element("div.unbroken", count)), key.refused > 0 && element("div.bad", `${key.refused} refused`)),
    list(key.addresses, "addresses"),
    element("div", list(key.zones, "zones"), list(key.names, "names"), element("div.muted", key.types.join(" "))),
    list(key.named_at.map(({ place, statement }) => `${place} ${statement}`)),
  ];
}
