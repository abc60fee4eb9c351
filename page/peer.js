// The "My peer" view: this peer's exposures, pinned folders and queued writes.

import { pin } from "./actions.js";
import { get, post, remove } from "./api.js";
import { button, formDialog, showOutcome } from "./dialogs.js";
import { badge, box, field, h, heading, hint, nameInput, section, table } from "./dom.js";
import { exposureSection } from "./exposures.js";
import { formatBytes, formatTime, messageText, pluralize, safeText } from "./format.js";
import { icon } from "./icons.js";
import { pathLink } from "./place.js";

const MAX_WRITES_SHOWN = 100;

/** @param {Responses["cache"]} cache */
function pinSection(cache) {
  if (!cache.enabled)
    return section("Pinned for offline use", null, hint("Pinning needs the cache, which is turned off on this peer."));
  const add = () => {
    const path = nameInput({ placeholder: "/vo/results" });
    formDialog(
      "Pin a folder",
      field("Path in the shared tree", path, "The whole folder is downloaded now, and kept up to date."),
      "Pin",
      () => pin(path.value),
    );
  };
  const rows = cache.pins.map((path) => [
    pathLink(path),
    button("Unpin", () => remove("pins", { path }).then(showOutcome), { ariaLabel: `Unpin ${path}` }),
  ]);
  return section(
    "Pinned for offline use",
    [button([icon("plus"), "Pin a folder"], add), button("Clear the cache", () => remove("cache").then(showOutcome))],
    table(["Folder", ""], rows, "Nothing is pinned."),
    h("progress", { max: cache.limit_bytes, value: cache.used_bytes, ariaLabel: "Cache in use" }),
    hint(
      `The cache holds ${pluralize(cache.files, "file")}: ${formatBytes(cache.used_bytes)} of ${formatBytes(cache.limit_bytes)}.`,
    ),
  );
}

/** @param {QueuedWrite[]} queue */
function queueSection(queue) {
  const rows = queue
    .slice(0, MAX_WRITES_SHOWN)
    .map((write) => [
      [`${write.action.replace("_", " ")} `, safeText(write.path)],
      write.user,
      formatTime(write.made),
      [write.refused && badge("refused", "bad"), messageText(write.reason)],
    ]);
  return section(
    "Waiting to sync",
    queue.length > 0 && button("Sync now", () => post("sync").then(() => showOutcome({}))),
    table(["Change", "By", "Queued", "Reason"], rows, "Every change has reached its owner."),
    queue.length > MAX_WRITES_SHOWN && hint(`And ${queue.length - MAX_WRITES_SHOWN} more.`),
  );
}

/** @type {View} */
export async function peer(_, session) {
  const [status, cache] = await Promise.all([get("status"), get("cache")]);
  const toggle = () => (cache.offline ? remove("offline") : post("offline")).then(showOutcome);
  return [
    heading("My peer", cache.enabled && button(cache.offline ? "Go online" : "Work offline", toggle)),
    cache.offline &&
      box(
        "notice",
        "You are working offline. Other people's files are read from the cache, and your changes to them are queued.",
      ),
    status.warnings.map((warning) => box("notice", messageText(warning))),
    exposureSection(status.exposures, session),
    pinSection(cache),
    queueSection(cache.queue),
  ];
}
