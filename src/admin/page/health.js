// Shows the health checks, and draws the rates of requests and failures.

import { byId, duration, element, show } from "./dom.js";

/** @typedef {{uptime_ms: number, requests: number, failures: number}} Sample */

/** A rate over less time than this would be mostly noise. */
const SHORTEST_SPAN_MS = 2500;

const number = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {{checks: {name: string, ok: boolean, detail: string}[], history: Sample[], own_keys_only: boolean}} status */
export function showHealth({ checks, history, own_keys_only }) {
  show(byId("checks"), checks.map(({ name, ok, detail }) => element(
    ok ? "li.card" : "li.card.faulty",
    element("h2", element("span", name), element(ok ? "span.good" : "span.bad", ok ? "OK" : "Problem")),
    element("p.muted", detail),
  )));
  const now = history.at(-1);
  const isApart = (sample, index) => index === 0 || now.uptime_ms - sample.uptime_ms >= SHORTEST_SPAN_MS;
  const samples = [...history.slice(0, -1).filter(isApart), now];
  const whose = own_keys_only ? " of all clients, not only yours" : "";
  show(byId("charts"), [chart(`Requests${whose}`, "requests", samples), chart(`Failures${whose}`, "failures", samples)]);
}

/** @param {string} title @param {"requests" | "failures"} count @param {Sample[]} samples */
function chart(title, count, samples) {
  const start = samples[0].uptime_ms;
  const span = Math.max(1, samples.at(-1).uptime_ms - start);
  const steps = samples.slice(1).map((after, index) => {
    const before = samples[index];
    const rate = (1000 * (after[count] - before[count])) / (after.uptime_ms - before.uptime_ms);
    return { rate, edges: [before, after].map((sample) => (sample.uptime_ms - start) / span) };
  });
  const peak = Math.max(0, ...steps.map((step) => step.rate));
  const points = steps.flatMap(({ rate, edges }) => edges.map((x) => `${x},${1 - rate / (peak || 1)}`));
  const [current, highest] = [steps.at(-1)?.rate ?? 0, peak].map((rate) => `${number.format(rate)}/s`);

  const picture = shape("svg", {
    class: `chart ${count}`,
    viewBox: "0 -0.1 1 1.1",
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": `${title} over the last ${duration(span / 1000)}: now ${current}, peak ${highest}`,
  });
  picture.append(
    shape("polygon", { points: ["0,1", ...points, "1,1"].join(" ") }),
    shape("polyline", { points: points.join(" ") }),
  );
  const labels = [`${duration(span / 1000)} ago`, `peak ${highest}`, "now"];
  return element(
    "div.card",
    element("h2", element("span", title), element("span", current)),
    picture,
    element("div.axis.muted", ...labels.map((label) => element("span", label))),
  );
}

/** @param {string} tag @param {Record<string, string>} attributes @returns {SVGElement} */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
