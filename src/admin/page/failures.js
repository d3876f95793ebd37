// Shows the recent failures, each with its cause and cure.

import { get } from "./api.js";
import { byId, element, relativeTime, showRows } from "./dom.js";

let cures = null;

/** @param {string} now The proxy's clock. */
export async function refreshFailures(now) {
  cures ??= (await get("causes")).cures;
  const { failures } = await get("failures");
  const rows = merged(failures).map((failure) => [
    element("div", relativeTime(failure.time, now), failure.count > 1 && element("div.muted", `${failure.count} times`)),
    element("div", sender(failure), element("div.muted", `${failure.client}, ${failure.transport.toUpperCase()}`)),
    element("div", element("div", failure.operation), element("code", failure.question)),
    element("div", element("code.bad", failure.cause), element("div", failure.detail)),
    cures[failure.cause],
  ]);
  showRows(byId("failure-rows"), rows, "No request has failed.");
}

/** Counts failures that differ only in time and port as one, so that a retrying client hides nobody. */
function merged(failures) {
  const latest = new Map();
  for (const failure of failures) {
    const { client, key, identity, operation, question, detail } = failure;
    const kind = JSON.stringify([client.replace(/:\d+$/, ""), key, identity, operation, question, detail]);
    if (!latest.has(kind)) latest.set(kind, { ...failure, count: 0 });
    latest.get(kind).count += 1;
  }
  return [...latest.values()];
}

function sender({ key, identity }) {
  if (identity) return element("code", identity);
  return key ? element("span", element("code", key), " (not verified)") : "unsigned";
}
