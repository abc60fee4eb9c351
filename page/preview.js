// Shows the start of a text, or an image. Nothing in a member's file can run: text stays text, and
// an image element runs no script.

import { dav, fileUrl } from "./api.js";
import { explain } from "./dialogs.js";
import { box, fill, h, hint } from "./dom.js";
import { bytes } from "./format.js";

const TEXT_BYTES = 256 << 10;
const IMAGE_BYTES = 64 << 20;
const IMAGE = /\.(a?png|avif|bmp|gif|ico|jpe?g|svg|webp)$/i;
const NONE = "This file cannot be previewed. Download it to open it.";

/**
 * Null if it is no text.
 * @param {Uint8Array} start It may end in the middle of a character.
 * @param {boolean} isWhole
 * @param {boolean} mayGuess Whether to read as Western European what is not Unicode.
 */
export function decode(start, isWhole, mayGuess) {
  const wide = { "255,254": "utf-16le", "254,255": "utf-16be" }[start.subarray(0, 2).join()];
  if (!wide && start.includes(0)) return null;
  try {
    return new TextDecoder(wide ?? "utf-8", { fatal: true }).decode(start, { stream: !isWhole });
  } catch {
    return wide || !mayGuess ? null : new TextDecoder("windows-1252").decode(start);
  }
}

/**
 * @param {string} path
 * @param {FileInfo} file
 */
async function text(path, file) {
  if (file.size === 0) return hint("This file is empty.");
  const isWhole = (file.size ?? Number.POSITIVE_INFINITY) <= TEXT_BYTES;
  const answer = await dav("GET", path, isWhole ? {} : { range: `bytes=0-${TEXT_BYTES - 1}` });
  const content = decode(new Uint8Array(await answer.arrayBuffer()), isWhole, true);
  if (content === null || content.startsWith("%PDF-")) return hint(NONE);
  return [
    h("pre", { tabIndex: 0 }, content.replace(/\r\n?/g, "\n")),
    !isWhole && hint(`Only the first ${bytes(TEXT_BYTES)} are shown. Download the file to see the rest.`),
  ];
}

/**
 * @param {string} path
 * @param {FileInfo} file
 */
export function preview(path, file) {
  const frame = box("preview", hint("Loading…"));
  if (IMAGE.test(path) && file.size && file.size <= IMAGE_BYTES) {
    // The version is in the URL, or the browser would show the image that it has from before.
    const src = `${fileUrl(path)}&version=${file.etag}`;
    return fill(frame, h("img", { src, alt: file.name, onerror: () => fill(frame, hint(NONE)) }));
  }
  text(path, file).then(
    (content) => fill(frame, content),
    (error) => fill(frame, h("p", { className: "problem" }, explain(error))),
  );
  return frame;
}
