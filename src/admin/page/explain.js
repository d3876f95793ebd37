// Runs the form that asks whether a request would be allowed.

import { ApiError, get } from "./api.js";
import { byId, element, valuesOf } from "./dom.js";

export function watchExplainForm() {
  const form = byId("explain-form");
  let latestQuestion = 0;
  const answer = (lines, badField) => {
    for (const control of form.elements) control.ariaInvalid = control.name && control.name === badField ? "true" : null;
    byId("explanation").replaceChildren(...lines.filter(Boolean));
  };
  // An answer must never stand beside another question than its own.
  for (const change of ["input", "reset"]) {
    form.addEventListener(change, () => {
      latestQuestion += 1;
      answer([]);
    });
  }
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const question = ++latestQuestion;
    let lines, badField;
    try {
      lines = describe(await ask(valuesOf(form)));
    } catch (error) {
      [lines, badField] = [[element("p.bad", error.message)], error.field];
    }
    if (question === latestQuestion) answer(lines, badField);
  });
}

/** @param {Record<string, string>} values */
function ask(values) {
  // The API takes an update without a type for the deletion of a name.
  if (values.operation === "update" && values.name && !values.type && !values.delete) {
    throw new ApiError(400, "Give the record's type, or tick Delete to ask about deleting the whole name.", "type");
  }
  return get("explain", values);
}

/** Only what the proxy alone decides is green. */
function verdict({ allowed, left_to_server, not_intercepted }) {
  if (not_intercepted) {
    return element("strong.open", `Not intercepted (the proxy would ${allowed ? "pass it on" : "refuse it"})`);
  }
  if (!allowed) return element("strong.bad", "Refused");
  return left_to_server ? element("strong.open", "Left to the server") : element("strong.good", "Allowed");
}

const line = (title, ...parts) => element("p", element("span.muted", `${title}: `), ...parts);

function describe(explanation) {
  const { request, upstream_key, notes, trial } = explanation;
  const onTrial = trial?.allowed ? element("strong.good", "would allow it") : element("strong.bad", "would refuse it");
  return [
    element("p", verdict(explanation), `: ${request}`),
    ...describeOutcome(explanation),
    upstream_key && line("Upstream key", element("code", upstream_key)),
    ...notes.map((note) => line("Note", note)),
    ...(trial ? [element("p", "The trial grants ", onTrial), ...describeOutcome(trial)] : []),
  ];
}

function describeOutcome({ allowed, cause, detail, cure, grant, grant_place }) {
  const fields = Object.entries(grant ?? {}).map(([name, value]) => `${name} = ${JSON.stringify(value)}`);
  return [
    allowed ? line("Reason", detail) : line("Cause", element("code.bad", cause), `, ${detail}`),
    cure && line("Cure", cure),
    grant && line(allowed ? "Grant" : "Nearest grant", element("code", grant_place)),
    grant && element("pre", fields.join("\n")),
  ];
}
