// Builds elements. A string always becomes a text node, so nothing from the API is read as markup.

/** @typedef {Node | string | null | undefined | false} Child */

/** @param {string} id @returns {any} */
export const byId = (id) => document.getElementById(id);

/**
 * Makes an element from a tag with optional classes, such as "span.muted".
 * @param {string} selector @param {...Child} children @returns {any}
 */
export function element(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const made = document.createElement(tag);
  made.classList.add(...classes);
  made.append(...children.filter(Boolean));
  return made;
}

/**
 * Replaces the children of `parent` unless they are the same, so that a selection survives.
 * @param {Element} parent @param {Node[]} children
 */
export function show(parent, children) {
  const old = parent.childNodes;
  if (old.length !== children.length || !children.every((child, index) => child.isEqualNode(old[index]))) {
    parent.replaceChildren(...children);
  }
}

/**
 * Fills a table's body with one row for each list of cells.
 * @param {Element} body @param {Child[][]} rows @param {string} whenEmpty
 */
export function showRows(body, rows, whenEmpty) {
  const empty = element("td.muted", whenEmpty);
  const headings = body.parentElement.querySelectorAll("th");
  empty.colSpan = headings.length;
  // A phone shows no headings, so each cell has its own.
  const cell = (content, column) => {
    const made = element("td", content);
    made.dataset.heading = headings[column].textContent;
    return made;
  };
  const cells = rows.length ? rows.map((row) => row.map(cell)) : [[empty]];
  show(body, cells.map((row) => element("tr", ...row)));
}

/** @param {HTMLFormElement} form @returns {Record<string, string>} */
export function valuesOf(form) {
  return Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value).trim()]));
}

/** A span of time in its largest fitting unit. @param {number} seconds @returns {string} */
export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

/**
 * A time as its distance from `now`, which is the proxy's clock and not the browser's.
 * @param {string} time @param {string} now @returns {HTMLTimeElement}
 */
export function relativeTime(time, now) {
  const seconds = (Date.parse(time) - Date.parse(now)) / 1000;
  const made = element("time", seconds > 5 ? `in ${duration(seconds)}` : `${duration(Math.max(0, -seconds))} ago`);
  made.dateTime = made.title = time;
  return made;
}
