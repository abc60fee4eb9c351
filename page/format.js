// Names, paths, sizes and times, as people read them.

import { h } from "./dom.js";

const CLOCK = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const HIDDEN = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

/**
 * Others' text, with no character that could hide or reorder a part of it.
 * @param {string} text
 */
export function tame(text) {
  return text.replace(HIDDEN, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);
}

/** @param {string} text */
export function name(text) {
  return h("bdi", {}, tame(text));
}

/**
 * One of the peer's sentences, in which commands stand between backticks.
 * @param {string} text
 */
export function prose(text) {
  const parts = tame(text).split("`");
  return h("span", {}, parts.length % 2 ? parts.map((part, at) => (at % 2 ? h("code", {}, part) : part)) : tame(text));
}

/** @param {number | null} count */
export function bytes(count) {
  if (count === null) return "";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string | null} time */
export function when(time) {
  const date = new Date(time ?? Number.NaN);
  return Number.isNaN(date.getTime()) ? "" : CLOCK.format(date);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {string} folder
 * @param {string} child
 */
export function join(folder, child) {
  return `${folder === "/" ? "" : folder}/${child}`;
}

/** @param {string} path */
export function parent(path) {
  return path.slice(0, path.lastIndexOf("/")) || "/";
}

/** @param {string} path */
export function last(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/**
 * Whether `path` is `folder`, or lies below it.
 * @param {string} path
 * @param {string} folder
 */
export function isWithin(path, folder) {
  return folder === "/" || `${path.normalize()}/`.startsWith(`${folder.normalize()}/`);
}
