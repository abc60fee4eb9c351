// Routing. The current view, path and query are stored in the URL's fragment.

import { h } from "./dom.js";
import { safeText } from "./format.js";

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** @returns {PageLocation} */
export function currentLocation() {
  const [route = "", query] = location.hash.slice(1).split("?");
  const [view, ...names] = route.split("/").filter(Boolean);
  return { view: view ?? "files", path: `/${names.map(decode).join("/")}`, query: new URLSearchParams(query) };
}

/** The secret of the link that the visitor opened, or null if they did not use a link. */
export function linkSecret() {
  return currentLocation().query.get("link");
}

/** @param {string} path */
export function encodePath(path) {
  return path.split("/").map(encodeURIComponent).join("/");
}

/**
 * Builds a query string. For a link's visitor, it always includes the link's secret.
 * @param {Record<string, string | null | undefined>} values
 */
export function queryString(values = {}) {
  const pairs = Object.entries({ ...values, link: linkSecret() });
  const text = String(new URLSearchParams(pairs.flatMap(([key, value]) => (value ? [[key, value]] : []))));
  return text && `?${text}`;
}

/**
 * @param {string} view
 * @param {string} path
 * @param {Record<string, string | null>} query
 */
export function viewUrl(view, path = "", query = {}) {
  return `#/${view}${encodePath(path)}${queryString(query)}`;
}

/** @param {string} path */
export function pathLink(path) {
  return h("a", { href: viewUrl("files", path) }, safeText(path));
}

/** Renders the current view again, with fresh data from the peer. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}
