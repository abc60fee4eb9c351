// Previews an image, or the start of a text file. A member's file cannot run code here: text is inserted as a text
// node, and an image element runs no scripts.

import { dav, fileUrl } from "./api.js";
import { errorMessage } from "./dialogs.js";
import { box, fill, h, hint } from "./dom.js";
import { formatBytes } from "./format.js";

const TEXT_BYTES = 256 << 10;
const IMAGE_BYTES = 64 << 20;
const IMAGE = /\.(a?png|avif|bmp|gif|ico|jpe?g|svg|webp)$/i;
const NO_PREVIEW = "This file cannot be previewed. Download it to open it.";

/**
 * Decodes the start of a file. Returns null if it is not text.
 * @param {Uint8Array} start It may end in the middle of a character.
 * @param {boolean} isWhole
 * @param {boolean} mayGuess Whether to fall back to Windows-1252 if the bytes are not valid UTF-8.
 */
export function decode(start, isWhole, mayGuess) {
  const utf16 = { "255,254": "utf-16le", "254,255": "utf-16be" }[start.subarray(0, 2).join()];
  if (!utf16 && start.includes(0)) return null;
  try {
    return new TextDecoder(utf16 ?? "utf-8", { fatal: true }).decode(start, { stream: !isWhole });
  } catch {
    return utf16 || !mayGuess ? null : new TextDecoder("windows-1252").decode(start);
  }
}

/**
 * @param {string} path
 * @param {FileInfo} file
 */
async function textPreview(path, file) {
  if (file.size === 0) return hint("This file is empty.");
  const isWhole = (file.size ?? Number.POSITIVE_INFINITY) <= TEXT_BYTES;
  const response = await dav("GET", path, isWhole ? {} : { range: `bytes=0-${TEXT_BYTES - 1}` });
  const content = decode(new Uint8Array(await response.arrayBuffer()), isWhole, true);
  if (content === null || content.startsWith("%PDF-")) return hint(NO_PREVIEW);
  return [
    h("pre", { tabIndex: 0 }, content.replace(/\r\n?/g, "\n")),
    !isWhole && hint(`Only the first ${formatBytes(TEXT_BYTES)} are shown. Download the file to see the rest.`),
  ];
}

/**
 * @param {string} path
 * @param {FileInfo} file
 */
export function preview(path, file) {
  const frame = box("preview", hint("Loading…"));
  if (IMAGE.test(path) && file.size && file.size <= IMAGE_BYTES) {
    // The ETag in the URL stops the browser from showing a cached older version.
    const src = `${fileUrl(path)}&version=${file.etag}`;
    return fill(frame, h("img", { src, alt: file.name, onerror: () => fill(frame, hint(NO_PREVIEW)) }));
  }
  textPreview(path, file).then(
    (content) => fill(frame, content),
    (error) => fill(frame, h("p", { className: "problem" }, errorMessage(error))),
  );
  return frame;
}
