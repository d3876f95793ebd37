// Shows the recent failures and what trial grants would have refused, each with its cause and cure.

import { get } from "./api.js";
import { byId, element, relativeTime, showRows } from "./dom.js";

let cures = null;

/** @param {{time: string, own_keys_only: boolean}} status */
export async function refreshFailures({ time: now, own_keys_only }) {
  cures ??= (await get("causes")).cures;
  const [failed, tried] = await Promise.all([get("failures"), get("would-refuse")]);
  const rows = ({ failures }) => failures.map((failure) => cells(failure, now));
  const whenEmpty = own_keys_only ? "No request under this token's keys has failed." : "No request has failed.";
  showRows(byId("failure-rows"), rows(failed), whenEmpty);
  showRows(byId("trial-rows"), rows(tried), "Nothing, since this replica started.");
}

function cells(failure, now) {
  return [
    element("div", relativeTime(failure.time, now), failure.count > 1 && repeats(failure, now)),
    element("div", sender(failure), element("div.muted", `${failure.client}, ${failure.transport.toUpperCase()}`)),
    element("div", element("div", failure.operation), element("code", failure.question)),
    element("div", element("code.bad", failure.cause), element("div", failure.detail)),
    cures[failure.cause],
  ];
}

function repeats({ count, since }, now) {
  const times = element("div", `${count.toLocaleString("en")} times`);
  return element("div.muted", times, "first ", relativeTime(since, now));
}

function sender({ key, identity }) {
  if (identity) return element("code", identity);
  return key ? element("span", element("code", key), " (not verified)") : "unsigned";
}
