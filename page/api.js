// Requests to the peer: the JSON API, and WebDAV for reading and changing files.

import { encodePath, queryString } from "./place.js";

const API = "/.vofs/api/v1/";
/** The cookie alone can only read files. The rest needs the session key, which other origins cannot read. */
const SESSION_KEY_ITEM = "vofs-key";

export class RequestError extends Error {
  /**
   * @param {number} status Zero if there was no response.
   * @param {string} text The response body.
   */
  constructor(status, text) {
    let message = text.trim() || "The peer is not responding. Check that it is running.";
    try {
      message = JSON.parse(text).message ?? message;
    } catch {
      // WebDAV errors are plain text, not JSON.
    }
    super(message);
    this.status = status;
  }
}

export function sessionKeyHeader() {
  return { "x-vofs-key": localStorage.getItem(SESSION_KEY_ITEM) ?? "none" };
}

/**
 * @param {string} method
 * @param {string} url
 * @param {Record<string, string>} headers
 * @param {string} [body]
 */
async function request(method, url, headers = {}, body = undefined) {
  const response = await fetch(url, { method, headers: { ...sessionKeyHeader(), ...headers }, body }).catch(() => null);
  if (response?.ok) return response;
  throw new RequestError(response?.status ?? 0, (await response?.text()) ?? "");
}

/**
 * @param {string} route
 * @param {Record<string, string | null | undefined>} query
 */
export function apiUrl(route, query = {}) {
  return API + route + queryString(query);
}

/** @param {Response} response */
function parse(response) {
  return response
    .json()
    .catch(() => Promise.reject(new RequestError(0, "The peer's response was interrupted. Try again.")));
}

/**
 * @template {keyof Responses} Route
 * @param {Route} route
 * @param {Record<string, string | null | undefined>} query
 * @returns {Promise<Responses[Route]>}
 */
export async function get(route, query = {}) {
  return parse(await request("GET", apiUrl(route, query)));
}

/**
 * @template [Answer=Outcome]
 * @param {string} route
 * @param {object} body
 * @returns {Promise<Answer>}
 */
export async function post(route, body = {}) {
  return parse(await request("POST", apiUrl(route), { "content-type": "application/json" }, JSON.stringify(body)));
}

/**
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<Outcome>}
 */
export async function remove(route, query = {}) {
  return parse(await request("DELETE", apiUrl(route, query)));
}

/**
 * Requests a change to membership or policy.
 * @param {string} kind
 * @param {object} fields
 * @returns {Promise<Outcome>}
 */
export function change(kind, fields) {
  return post("changes", { change: kind, ...fields });
}

/**
 * @param {string} name
 * @returns {Promise<{ xml: string }>}
 */
export async function policy(name) {
  return parse(await request("GET", apiUrl(`policies/${encodeURIComponent(name)}`)));
}

/**
 * The `download` parameter prevents a redirect to the sign-in page, which the browser would save as the file.
 * @param {string} path
 */
export function fileUrl(path) {
  return encodePath(path) + queryString({ download: "1" });
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Record<string, string>} headers
 */
export function dav(method, path, headers = {}) {
  return request(method, encodePath(path) + queryString(), headers);
}

/** @param {{ user: string, password: string } | { ticket: string }} credentials */
export async function signIn(credentials) {
  /** @type {{ key: string }} */
  const { key } = await post("session", credentials);
  localStorage.setItem(SESSION_KEY_ITEM, key);
}

export async function signOut() {
  await remove("session");
  localStorage.removeItem(SESSION_KEY_ITEM);
}
