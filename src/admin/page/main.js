// Signs in and out, and keeps the page up to date.

import { get, setToken } from "./api.js";
import { byId } from "./dom.js";
import { watchExplainForm } from "./explain.js";
import { refreshFailures } from "./failures.js";
import { showHealth } from "./health.js";
import { forgetKeys, refreshKeys, watchKeyControls } from "./keys.js";

const REFRESH_MS = 5000;

let isSignedIn = false;
let lastUpdate = "";

async function refresh() {
  const status = await get("status");
  showHealth(status);
  await Promise.all([refreshFailures(status.time), refreshKeys(status.time)]);
  lastUpdate = status.time;
  byId("about").textContent = `version ${status.version}, signed in as ${status.token}`;
  document.title = status.checks.every((check) => check.ok) ? "tsig-proxy" : "Problem: tsig-proxy";
  showNotice("");
}

async function keepRefreshing() {
  if (isSignedIn && !document.hidden && !byId("paused").checked) await refresh().catch(showError);
  setTimeout(keepRefreshing, REFRESH_MS);
}

/** @param {string} text */
function showNotice(text) {
  byId("notice").textContent = text;
  document.body.classList.toggle("stale", Boolean(text));
}

/** @param {Error & {status?: number}} error */
function showError(error) {
  if (!isSignedIn) return;
  if (error.status === 401 || error.status === 403) return signOut("The proxy no longer accepts this token.");
  document.title = "Problem: tsig-proxy";
  showNotice(`${error.message} What you see is from ${lastUpdate}.`);
}

/** @param {boolean} value */
function setSignedIn(value) {
  isSignedIn = value;
  byId("sign-in").hidden = value;
  byId("status").hidden = byId("signed-in").hidden = !value;
  byId(value ? "health" : "token").focus();
}

/** @param {SubmitEvent} event */
async function signIn(event) {
  event.preventDefault();
  // No token has other characters than these, and a header could not carry them all.
  setToken(byId("token").value.trim().replace(/[^ -~]/g, "?"));
  try {
    await refresh();
    byId("token").value = "";
    setSignedIn(true);
  } catch (error) {
    signOut(error.status === 401 ? "The proxy does not accept this token." : error.message);
  }
}

/** Forgets the token, and all that was read with it. @param {string} notice */
function signOut(notice) {
  setToken(null);
  forgetKeys();
  for (const id of ["checks", "charts", "failure-rows", "key-rows", "explanation", "about"]) byId(id).replaceChildren();
  for (const form of document.forms) form.reset();
  document.title = "tsig-proxy";
  setSignedIn(false);
  showNotice(notice);
}

byId("sign-in").addEventListener("submit", signIn);
byId("sign-out").addEventListener("click", () => signOut(""));
watchKeyControls(showError);
watchExplainForm();
keepRefreshing();
