// Calls to the peer: its JSON API, and WebDAV for what changes files.

import { encodePath, queryOf } from "./place.js";

const API = "/.vofs/api/v1/";
/** The cookie alone only reads. This key, which no other site or port can get at, allows the rest. */
const KEY = "vofs-key";

export class Refusal extends Error {
  /**
   * @param {number} status Zero if there was no answer.
   * @param {string} text The body of the answer.
   */
  constructor(status, text) {
    let message = text.trim() || "The peer is not responding. Check that it is running.";
    try {
      message = JSON.parse(text).message ?? message;
    } catch {
      // WebDAV refuses in plain text.
    }
    super(message);
    this.status = status;
  }
}

export function keyField() {
  return { "x-vofs-key": localStorage.getItem(KEY) ?? "none" };
}

/**
 * @param {string} method
 * @param {string} url
 * @param {Record<string, string>} fields
 * @param {string} [body]
 */
async function call(method, url, fields = {}, body = undefined) {
  const answer = await fetch(url, { method, headers: { ...keyField(), ...fields }, body }).catch(() => null);
  if (answer?.ok) return answer;
  throw new Refusal(answer?.status ?? 0, (await answer?.text()) ?? "");
}

/**
 * @param {string} route
 * @param {Record<string, string | null | undefined>} query
 */
export function apiUrl(route, query = {}) {
  return API + route + queryOf(query);
}

/** @param {Response} answer */
function parse(answer) {
  return answer.json().catch(() => Promise.reject(new Refusal(0, "The peer's response was interrupted. Try again.")));
}

/**
 * @template {keyof Answers} Route
 * @param {Route} route
 * @param {Record<string, string | null | undefined>} query
 * @returns {Promise<Answers[Route]>}
 */
export async function get(route, query = {}) {
  return parse(await call("GET", apiUrl(route, query)));
}

/**
 * @template [Answer=Outcome]
 * @param {string} route
 * @param {object} body
 * @returns {Promise<Answer>}
 */
export async function post(route, body = {}) {
  return parse(await call("POST", apiUrl(route), { "content-type": "application/json" }, JSON.stringify(body)));
}

/**
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<Outcome>}
 */
export async function remove(route, query = {}) {
  return parse(await call("DELETE", apiUrl(route, query)));
}

/**
 * A change of membership or policy.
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
  return parse(await call("GET", apiUrl(`policies/${encodeURIComponent(name)}`)));
}

/**
 * With `download`, a refusal is never answered by this page, which a browser would save as the file.
 * @param {string} path
 */
export function fileUrl(path) {
  return encodePath(path) + queryOf({ download: "1" });
}

/**
 * @param {string} method
 * @param {string} path
 * @param {Record<string, string>} fields
 */
export function dav(method, path, fields = {}) {
  return call(method, encodePath(path) + queryOf(), fields);
}

/** @param {{ user: string, password: string } | { ticket: string }} proof */
export async function signIn(proof) {
  /** @type {{ key: string }} */
  const { key } = await post("session", proof);
  localStorage.setItem(KEY, key);
}

export async function signOut() {
  await remove("session");
  localStorage.removeItem(KEY);
}
