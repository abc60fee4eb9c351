// Where the browser is, which is all in the URL's fragment.

import { h } from "./dom.js";
import { name } from "./format.js";

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** @returns {Place} */
export function here() {
  const [route = "", query] = location.hash.slice(1).split("?");
  const [view, ...names] = route.split("/").filter(Boolean);
  return { view: view ?? "files", path: `/${names.map(decode).join("/")}`, query: new URLSearchParams(query) };
}

/** The secret of the link by which a visitor came, if they did. */
export function linkSecret() {
  return here().query.get("link");
}

/** @param {string} path */
export function encodePath(path) {
  return path.split("/").map(encodeURIComponent).join("/");
}

/**
 * A query string. That of a link's visitor always has the link in it.
 * @param {Record<string, string | null | undefined>} values
 */
export function queryOf(values = {}) {
  const pairs = Object.entries({ ...values, link: linkSecret() });
  const text = String(new URLSearchParams(pairs.flatMap(([key, value]) => (value ? [[key, value]] : []))));
  return text && `?${text}`;
}

/**
 * @param {string} view
 * @param {string} path
 * @param {Record<string, string | null>} query
 */
export function to(view, path = "", query = {}) {
  return `#/${view}${encodePath(path)}${queryOf(query)}`;
}

/** @param {string} path */
export function pathLink(path) {
  return h("a", { href: to("files", path) }, name(path));
}

/** Has the view drawn again, from what the peer says now. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}
