// Actions on a file or folder: download, create, rename, move, delete and pin.

import { apiUrl, dav, fileUrl, get, post, remove } from "./api.js";
import { confirmDialog, formDialog, showOutcome, toast } from "./dialogs.js";
import { field, h, nameInput } from "./dom.js";
import { baseName, escapeControls, formatBytes, isWithin, joinPath, parentPath, pluralize } from "./format.js";
import { currentLocation, encodePath, refresh, viewUrl } from "./place.js";

/**
 * Makes a test request first, because a browser does not show why a download was refused.
 * @param {string} path
 * @param {FileInfo} entry
 */
export async function download(path, entry) {
  if (entry.kind === "file") {
    if (entry.size !== 0) await dav("GET", path, { range: "bytes=0-0" }).then((response) => response.body?.cancel());
    return h("a", { href: fileUrl(path), download: entry.name }).click();
  }
  const contents = await get("zip/contents", { path });
  const skipped = contents.left_out
    ? `, skipping ${pluralize(contents.left_out, "item")} that you do not have permission to read`
    : "";
  toast(`Downloading ${pluralize(contents.files, "file")}, ${formatBytes(contents.bytes)}${skipped}`);
  h("a", { href: apiUrl("zip", { path, download: "1" }), download: "" }).click();
}

/**
 * Rejects "." and "..", which the browser would resolve in the URL, so that the request would go to another folder.
 * @param {string} path
 */
function rejectDotNames(path) {
  if (/(^|\/)\.\.?(\/|$)/.test(path)) throw new Error('A name cannot be "." or "..".');
  return path;
}

/** @param {string} value */
function fileNameInput(value) {
  return nameInput({ value, pattern: "[^\\/]+", title: "A name cannot contain a slash" });
}

/** @param {Listing} folder */
export function makeFolder(folder) {
  const input = fileNameInput("");
  formDialog("New folder", field("Name", input), "Create", async () => {
    await dav("MKCOL", rejectDotNames(joinPath(folder.path, input.value)));
    // A user who cannot list the parent would not see their new private folder, so open it instead.
    if (/[rl]/.test(folder.rights) || !folder.rights.includes("v")) refresh();
    else location.assign(viewUrl("files", joinPath(folder.path, input.value)));
  });
}

/**
 * Updates the view after `path` was moved or deleted. Goes to `next` if the view was showing `path` or something in it.
 * @param {string} path
 * @param {string} next
 */
function showAfterChange(path, next) {
  if (isWithin(currentLocation().path, path)) location.replace(viewUrl("files", next));
  else refresh();
}

/**
 * @param {string} path
 * @param {string} target
 */
async function move(path, target) {
  if (target === path) return;
  const response = await dav("MOVE", path, { destination: encodePath(rejectDotNames(target)), overwrite: "F" });
  const leftOut = (await response.text()).split("\n").filter(Boolean);
  for (const line of leftOut) toast(escapeControls(line), "bad");
  showAfterChange(path, target);
}

/** @param {string} path */
function rename(path) {
  const input = fileNameInput(baseName(path));
  formDialog(`Rename ${baseName(path)}`, field("New name", input), "Rename", () =>
    move(path, joinPath(parentPath(path), input.value)),
  );
  input.setSelectionRange(0, input.value.lastIndexOf(".") > 0 ? input.value.lastIndexOf(".") : input.value.length);
}

/** @param {string} path */
function moveToFolder(path) {
  const input = nameInput({ value: parentPath(path), pattern: "\\/.*", title: "A path must start with a slash" });
  const target = () => `/${[...input.value.split("/").filter(Boolean), baseName(path)].join("/")}`;
  formDialog(`Move ${baseName(path)}`, field("Destination folder", input), "Move", () => move(path, target()));
}

/**
 * Deletes a file only if it is still the version that the user saw.
 * @param {string} path
 * @param {FileInfo} entry
 */
function deleteEntry(path, entry) {
  const what = entry.kind === "folder" ? "The folder and everything in it" : "The file";
  confirmDialog(
    `Delete ${entry.name}?`,
    `${what} will be deleted for everyone. This cannot be undone.`,
    "Delete",
    async () => {
      await dav("DELETE", path, entry.kind === "file" && entry.etag ? { "if-match": `"${entry.etag}"` } : {});
      showAfterChange(path, parentPath(path));
    },
  );
}

/** @param {string} path */
export async function pin(path) {
  const notice = toast(`Downloading ${escapeControls(path)} for offline use…`, "working");
  await post("pins", { path }).finally(() => notice.remove());
  showOutcome({ notes: [`${path} is pinned. You can read it even when its owner is offline.`] });
}

/** @param {string} path */
async function unpin(path) {
  const pinRoot = (await get("cache")).pins.findLast((pinned) => isWithin(path, pinned)) ?? path;
  const removePin = () => remove("pins", { path: pinRoot }).then(showOutcome);
  if (isWithin(pinRoot, path)) return removePin();
  formDialog(
    `Unpin ${pinRoot}?`,
    h("p", {}, "This item is pinned as part of that folder. The whole folder will be unpinned."),
    "Unpin",
    removePin,
  );
}

/**
 * @param {string} path
 * @param {FileInfo} entry
 * @param {string} rights The user's rights at the path.
 * @param {Session} session
 * @param {boolean} isOpen The view is showing this path, so Open, Download and Share are left out of the menu.
 * @returns {([string, () => unknown] | false)[]}
 */
export function actionsFor(path, entry, rights, session, isOpen) {
  const [mayRead, mayDelete] = [rights.includes("r"), rights.includes("d") && path !== "/"];
  return [
    !isOpen && ["Open", () => location.assign(viewUrl("files", path))],
    !isOpen && mayRead && [entry.kind === "folder" ? "Download as zip" : "Download", () => download(path, entry)],
    !isOpen && session.manages && ["Share", () => location.assign(viewUrl("share", path))],
    session.own && mayRead && !entry.pinned && ["Pin for offline use", () => pin(path)],
    session.own && entry.pinned && ["Unpin", () => unpin(path)],
    mayRead && mayDelete && ["Rename", () => rename(path)],
    mayRead && mayDelete && ["Move", () => moveToFolder(path)],
    mayDelete && ["Delete", () => deleteEntry(path, entry)],
  ];
}
