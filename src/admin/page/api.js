// Calls the admin API with the token, which is kept only here.

let token = null;

/** An error reply of the API, or the lack of any reply, which has status 0. */
export class ApiError extends Error {
  /** @param {number} status @param {string} detail @param {string} [field] */
  constructor(status, detail, field) {
    super(detail);
    this.status = status;
    this.field = field;
  }
}

/** @param {string | null} value */
export function setToken(value) {
  token = value;
}

/**
 * Returns the JSON of a route under /v1. Empty parameters are left out.
 * @param {string} route
 * @param {Record<string, string>} [parameters]
 * @returns {Promise<any>}
 */
export async function get(route, parameters = {}) {
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value));
  const askedWith = token;
  let response, body;
  try {
    // The path is relative, so that the page also works under another proxy's prefix.
    response = await fetch(`v1/${route}?${query}`, {
      headers: { Authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(8000),
    });
    body = await response.json();
  } catch {
    throw new ApiError(0, "The proxy does not answer.");
  }
  if (token !== askedWith) throw new ApiError(0, "The token has changed.");
  if (!response.ok) throw new ApiError(response.status, body.detail, body.field);
  return body;
}
