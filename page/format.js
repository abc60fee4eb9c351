// Formats names, sizes and times for display, and manipulates paths.

import { h } from "./dom.js";

const DATE_TIME_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
const CONTROL_CHARACTERS = /[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu;

/**
 * Escapes control and bidirectional characters, which could hide or reorder part of an untrusted text.
 * @param {string} text
 */
export function escapeControls(text) {
  return text.replace(CONTROL_CHARACTERS, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);
}

/** @param {string} text */
export function safeText(text) {
  return h("bdi", {}, escapeControls(text));
}

/**
 * Renders a message from the peer, showing text between backticks as code.
 * @param {string} text
 */
export function messageText(text) {
  const parts = escapeControls(text).split("`");
  return h(
    "span",
    {},
    parts.length % 2 ? parts.map((part, at) => (at % 2 ? h("code", {}, part) : part)) : escapeControls(text),
  );
}

/** @param {number | null} count */
export function formatBytes(count) {
  if (count === null) return "";
  const power = Math.min(4, Math.floor(Math.log2(Math.max(count, 1)) / 10));
  return `${(count / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {string | null} time */
export function formatTime(time) {
  const date = new Date(time ?? Number.NaN);
  return Number.isNaN(date.getTime()) ? "" : DATE_TIME_FORMAT.format(date);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function pluralize(count, noun) {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * @param {string} folder
 * @param {string} child
 */
export function joinPath(folder, child) {
  return `${folder === "/" ? "" : folder}/${child}`;
}

/** @param {string} path */
export function parentPath(path) {
  return path.slice(0, path.lastIndexOf("/")) || "/";
}

/** @param {string} path */
export function baseName(path) {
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
