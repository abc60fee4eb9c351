// Uploads files a few at a time, and shows the progress. Uploads continue while the user visits other views.

import { dav, RequestError, sessionKeyHeader } from "./api.js";
import { button, errorMessage } from "./dialogs.js";
import { box, elementById, fill, h } from "./dom.js";
import { formatBytes, isWithin, parentPath, pluralize, safeText } from "./format.js";
import { currentLocation, encodePath, refresh } from "./place.js";

/** @typedef {{ path: string, file: File | null, ifExists: "replace" | "skip" | "fail" }} Upload */

const CONCURRENT_UPLOADS = 4;
const MAX_FAILURES_SHOWN = 20;

/**
 * Uses XMLHttpRequest, because fetch does not report upload progress.
 * @param {Upload & { file: File }} upload
 * @param {AbortSignal} signal
 * @param {(sent: number) => void} onProgress
 * @returns {Promise<void>}
 */
function put({ path, file, ifExists }, signal, onProgress) {
  const request = new XMLHttpRequest();
  request.open("PUT", encodePath(path));
  const headers = {
    ...sessionKeyHeader(),
    "x-oc-mtime": String(Math.max(0, Math.floor(file.lastModified / 1000))),
    ...(ifExists !== "replace" && { "if-none-match": "*" }),
  };
  for (const [header, value] of Object.entries(headers)) request.setRequestHeader(header, value);
  request.upload.onprogress = (event) => onProgress(event.loaded);
  const abort = () => request.abort();
  signal.addEventListener("abort", abort);
  return new Promise((done, fail) => {
    request.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (request.status >= 200 && request.status < 300) done();
      else
        fail(
          new RequestError(
            request.status,
            request.responseText || "The upload was interrupted, or the file changed during the upload.",
          ),
        );
    };
    request.send(file);
  });
}

/** @param {Upload[]} uploads Each folder must come before its contents. */
export async function send(uploads) {
  const files = uploads.flatMap(({ file, ...rest }) => (file ? [{ file, ...rest }] : []));
  const [total, cancel] = [files.reduce((sum, { file }) => sum + file.size, 0), new AbortController()];
  const count = { stored: 0, skipped: 0, failed: 0, bytes: 0 };
  const [title, failures] = [h("strong", { role: "status" }), h("ul", { className: "problem" })];
  const [bar, amount] = [
    h("progress", { max: total || 1, value: 0, ariaLabel: "Upload" }),
    h("span", { className: "hint" }),
  ];
  const stop = button("Cancel", () => cancel.abort());
  const panel = box("card upload", box("heading", title, stop), bar, amount, failures);
  elementById("corner").append(panel);
  addEventListener("beforeunload", (event) => event.preventDefault(), { signal: cancel.signal });

  /** @param {number} more */
  const advance = (more) => {
    count.bytes += more;
    bar.value = count.bytes;
    fill(
      amount,
      `${count.stored + count.skipped} of ${files.length}, ${formatBytes(count.bytes)} of ${formatBytes(total)}`,
    );
  };
  /** @type {(path: string, error: unknown) => void} */
  const fail = (path, error) => {
    if (cancel.signal.aborted) return;
    const cause = errorMessage(error);
    if (++count.failed <= MAX_FAILURES_SHOWN)
      failures.append(h("li", {}, !cause.includes(path) && [safeText(path), ": "], cause));
  };
  fill(title, `Uploading ${pluralize(files.length, "file")}`);
  advance(0);

  for (const { path, ifExists } of uploads.filter((upload) => !upload.file)) {
    if (cancel.signal.aborted) break;
    await dav("MKCOL", path).catch((error) => (error.status === 405 && ifExists !== "fail") || fail(path, error));
  }
  const waiting = files.values();
  const work = async () => {
    for (const upload of waiting) {
      if (cancel.signal.aborted) return;
      let sent = 0;
      try {
        await put(upload, cancel.signal, (now) => {
          advance(now - sent);
          sent = now;
        });
        count.stored++;
      } catch (error) {
        if (error instanceof RequestError && error.status === 412 && upload.ifExists === "skip") count.skipped++;
        else fail(upload.path, error);
      }
      advance(upload.file.size - sent);
    }
  };
  await Promise.all(Array.from({ length: CONCURRENT_UPLOADS }, work));

  const rest = [
    count.skipped && `${count.skipped} skipped`,
    count.failed && `${count.failed} failed`,
    cancel.signal.aborted && "the rest cancelled",
  ];
  cancel.abort();
  fill(title, [`Uploaded ${pluralize(count.stored, "file")}`, ...rest.filter(Boolean)].join(", "));
  fill(
    panel,
    box(
      "heading",
      title,
      button("Close", () => panel.remove()),
    ),
    failures,
  );
  if (count.stored === files.length && !count.failed) setTimeout(() => panel.remove(), 5000);
  if (
    currentLocation().view === "files" &&
    uploads.some(({ path }) => isWithin(parentPath(path), currentLocation().path))
  )
    refresh();
}
