// Runs the form that asks whether a request would be allowed.

import { get } from "./api.js";
import { byId, element, valuesOf } from "./dom.js";

export function watchExplainForm() {
  const form = byId("explain-form");
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    let lines, badField;
    try {
      lines = describe(await get("explain", valuesOf(form)));
    } catch (error) {
      [lines, badField] = [[element("p.bad", error.message)], error.field];
    }
    for (const control of form.elements) control.ariaInvalid = control.name === badField ? "true" : null;
    byId("explanation").replaceChildren(...lines.filter(Boolean));
  });
}

function describe({ allowed, request, cause, detail, cure, grant, grant_place, upstream_key, notes }) {
  const line = (title, ...parts) => element("p", element("span.muted", `${title}: `), ...parts);
  const fields = Object.entries(grant ?? {}).map(([name, value]) => `${name} = ${JSON.stringify(value)}`);
  return [
    element("p", element(allowed ? "strong.good" : "strong.bad", allowed ? "Allowed" : "Refused"), `: ${request}`),
    allowed ? line("Reason", detail) : line("Cause", element("code.bad", cause), `, ${detail}`),
    cure && line("Cure", cure),
    grant && line(allowed ? "Grant" : "Nearest grant", element("code", grant_place)),
    grant && element("pre", fields.join("\n")),
    upstream_key && line("Upstream key", element("code", upstream_key)),
    ...notes.map((note) => line("Note", note)),
  ];
}
