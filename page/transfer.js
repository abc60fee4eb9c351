// Sends uploads, a few at a time, and shows how far they have come. They go on while the user looks elsewhere.

import { dav, keyField, Refusal } from "./api.js";
import { button, explain } from "./dialogs.js";
import { box, fill, h, part } from "./dom.js";
import { bytes, counted, isWithin, name, parent } from "./format.js";
import { encodePath, here, refresh } from "./place.js";

/** @typedef {{ path: string, file: File | null, ifTaken: "replace" | "skip" | "fail" }} Upload */

const AT_ONCE = 4;
const FAILURES_SHOWN = 20;

/**
 * Only XMLHttpRequest tells how much of a body has gone.
 * @param {Upload & { file: File }} upload
 * @param {AbortSignal} signal
 * @param {(sent: number) => void} report
 * @returns {Promise<void>}
 */
function put({ path, file, ifTaken }, signal, report) {
  const request = new XMLHttpRequest();
  request.open("PUT", encodePath(path));
  const fields = {
    ...keyField(),
    "x-oc-mtime": String(Math.max(0, Math.floor(file.lastModified / 1000))),
    ...(ifTaken !== "replace" && { "if-none-match": "*" }),
  };
  for (const [field, value] of Object.entries(fields)) request.setRequestHeader(field, value);
  request.upload.onprogress = (event) => report(event.loaded);
  const abort = () => request.abort();
  signal.addEventListener("abort", abort);
  return new Promise((done, fail) => {
    request.onloadend = () => {
      signal.removeEventListener("abort", abort);
      if (request.status >= 200 && request.status < 300) done();
      else
        fail(
          new Refusal(
            request.status,
            request.responseText || "The upload was interrupted, or the file changed during the upload.",
          ),
        );
    };
    request.send(file);
  });
}

/** @param {Upload[]} uploads Each folder before what is in it. */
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
  part("corner").append(panel);
  addEventListener("beforeunload", (event) => event.preventDefault(), { signal: cancel.signal });

  /** @param {number} more */
  const advance = (more) => {
    count.bytes += more;
    bar.value = count.bytes;
    fill(amount, `${count.stored + count.skipped} of ${files.length}, ${bytes(count.bytes)} of ${bytes(total)}`);
  };
  /** @type {(path: string, error: unknown) => void} */
  const fail = (path, error) => {
    if (cancel.signal.aborted) return;
    const cause = explain(error);
    if (++count.failed <= FAILURES_SHOWN)
      failures.append(h("li", {}, !cause.includes(path) && [name(path), ": "], cause));
  };
  fill(title, `Uploading ${counted(files.length, "file")}`);
  advance(0);

  for (const { path, ifTaken } of uploads.filter((upload) => !upload.file)) {
    if (cancel.signal.aborted) break;
    await dav("MKCOL", path).catch((error) => (error.status === 405 && ifTaken !== "fail") || fail(path, error));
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
        if (error instanceof Refusal && error.status === 412 && upload.ifTaken === "skip") count.skipped++;
        else fail(upload.path, error);
      }
      advance(upload.file.size - sent);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));

  const rest = [
    count.skipped && `${count.skipped} skipped`,
    count.failed && `${count.failed} failed`,
    cancel.signal.aborted && "the rest cancelled",
  ];
  cancel.abort();
  fill(title, [`Uploaded ${counted(count.stored, "file")}`, ...rest.filter(Boolean)].join(", "));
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
  if (here().view === "files" && uploads.some(({ path }) => isWithin(parent(path), here().path))) refresh();
}
