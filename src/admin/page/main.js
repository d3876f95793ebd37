// Signs in and out, and keeps the page up to date.

import { get, setToken } from "./api.js";
import { byId } from "./dom.js";
import { watchExplainForm } from "./explain.js";
import { refreshFailures } from "./failures.js";
import { showHealth } from "./health.js";
import { forgetKeys, refreshKeys, watchKeyControls } from "./keys.js";
import { forgetUsage, showUsage, watchUsageControls } from "./usage.js";

const REFRESH_MS = 5000;

let isSignedIn = false;
let lastUpdate = "";
let isWell = true;
/** Why the last refresh failed, if it did. */
let fault = "";

async function refresh() {
  const status = await get("status");
  showHealth(status);
  await Promise.all([refreshFailures(status), refreshKeys(status.time)]);
  [lastUpdate, isWell, fault] = [status.time, status.checks.every((check) => check.ok), ""];
  byId("about").textContent = `version ${status.version}, signed in as ${status.token}`;
  showAge();
}

/** This also runs in a background tab, whose title would otherwise go on saying that all is well. */
async function refreshUnlessPaused() {
  if (isSignedIn && !byId("paused").checked) await refresh().catch(showError);
}

async function keepRefreshing() {
  await refreshUnlessPaused();
  setTimeout(keepRefreshing, REFRESH_MS);
}

/** Says in the title and in the notice whether the data is current. */
function showAge() {
  const isPaused = byId("paused").checked;
  const why = isPaused ? "Paused." : fault;
  showNotice(why && `${why} What you see is from ${lastUpdate}.`);
  document.title = isPaused ? "Paused: tsig-proxy" : fault || !isWell ? "Problem: tsig-proxy" : "tsig-proxy";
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
  fault = error.message;
  showAge();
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
    showUsage();
  } catch (error) {
    signOut(error.status === 401 ? "The proxy does not accept this token." : error.message);
  }
}

/** Forgets the token, and all that was read with it. @param {string} notice */
function signOut(notice) {
  setToken(null);
  forgetKeys();
  forgetUsage();
  for (const id of ["checks", "charts", "failure-rows", "trial-rows", "key-rows", "explanation", "about"]) byId(id).replaceChildren();
  for (const form of document.forms) form.reset();
  byId("paused").checked = false;
  document.title = "tsig-proxy";
  setSignedIn(false);
  showNotice(notice);
}

byId("sign-in").addEventListener("submit", signIn);
byId("sign-out").addEventListener("click", () => signOut(""));
byId("paused").addEventListener("change", () => (byId("paused").checked ? showAge() : refreshUnlessPaused()));
// A browser slows a hidden tab's timers down to one a minute.
document.addEventListener("visibilitychange", refreshUnlessPaused);
watchKeyControls(showError);
watchExplainForm();
watchUsageControls();
keepRefreshing();
