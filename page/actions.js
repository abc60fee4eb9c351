// What can be done to one file or folder.

import { apiUrl, dav, fileUrl, get, post, remove } from "./api.js";
import { ask, changed, makeSure, toast } from "./dialogs.js";
import { field, h, nameInput } from "./dom.js";
import { bytes, counted, isWithin, join, last, parent, tame } from "./format.js";
import { encodePath, here, refresh, to } from "./place.js";

/**
 * A browser says little when a download is refused, so the peer is asked first.
 * @param {string} path
 * @param {FileInfo} entry
 */
export async function download(path, entry) {
  if (entry.kind === "file") {
    if (entry.size !== 0) await dav("GET", path, { range: "bytes=0-0" }).then((answer) => answer.body?.cancel());
    return h("a", { href: fileUrl(path), download: entry.name }).click();
  }
  const contents = await get("zip/contents", { path });
  const rest = contents.left_out
    ? `, skipping ${counted(contents.left_out, "item")} that you do not have permission to read`
    : "";
  toast(`Downloading ${counted(contents.files, "file")}, ${bytes(contents.bytes)}${rest}`);
  h("a", { href: apiUrl("zip", { path, download: "1" }), download: "" }).click();
}

/**
 * The URL would lose a name of dots, and then mean another folder.
 * @param {string} path
 */
function checked(path) {
  if (/(^|\/)\.\.?(\/|$)/.test(path)) throw new Error('A name cannot be "." or "..".');
  return path;
}

/** @param {string} value */
function askName(value) {
  return nameInput({ value, pattern: "[^\\/]+", title: "A name cannot contain a slash" });
}

/** @param {Listing} folder */
export function makeFolder(folder) {
  const input = askName("");
  ask("New folder", field("Name", input), "Create", async () => {
    await dav("MKCOL", checked(join(folder.path, input.value)));
    // Where it would not be listed, it is opened.
    if (/[rl]/.test(folder.rights) || !folder.rights.includes("v")) refresh();
    else location.assign(to("files", join(folder.path, input.value)));
  });
}

/**
 * Shows the result of a change to `path`, at `next` if the path itself was being shown.
 * @param {string} path
 * @param {string} next
 */
function moveOn(path, next) {
  if (isWithin(here().path, path)) location.replace(to("files", next));
  else refresh();
}

/**
 * @param {string} path
 * @param {string} target
 */
async function move(path, target) {
  if (target === path) return;
  await dav("MOVE", path, { destination: encodePath(checked(target)), overwrite: "F" });
  moveOn(path, target);
}

/** @param {string} path */
function rename(path) {
  const input = askName(last(path));
  ask(`Rename ${last(path)}`, field("New name", input), "Rename", () => move(path, join(parent(path), input.value)));
  input.setSelectionRange(0, input.value.lastIndexOf(".") > 0 ? input.value.lastIndexOf(".") : input.value.length);
}

/** @param {string} path */
function moveElsewhere(path) {
  const input = nameInput({ value: parent(path), pattern: "\\/.*", title: "A path must start with a slash" });
  const target = () => `/${[...input.value.split("/").filter(Boolean), last(path)].join("/")}`;
  ask(`Move ${last(path)}`, field("Destination folder", input), "Move", () => move(path, target()));
}

/**
 * A file goes only if it is still the version that was shown.
 * @param {string} path
 * @param {FileInfo} entry
 */
function erase(path, entry) {
  const what = entry.kind === "folder" ? "The folder and everything in it" : "The file";
  makeSure(
    `Delete ${entry.name}?`,
    `${what} will be deleted for everyone. This cannot be undone.`,
    "Delete",
    async () => {
      await dav("DELETE", path, entry.kind === "file" && entry.etag ? { "if-match": `"${entry.etag}"` } : {});
      moveOn(path, parent(path));
    },
  );
}

/** @param {string} path */
export async function pin(path) {
  const notice = toast(`Downloading ${tame(path)} for offline use…`, "working");
  await post("pins", { path }).finally(() => notice.remove());
  changed({ notes: [`${path} is pinned. You can read it even when its owner is offline.`] });
}

/** @param {string} path */
async function unpin(path) {
  const top = (await get("cache")).pins.findLast((pinned) => isWithin(path, pinned)) ?? path;
  const drop = () => remove("pins", { path: top }).then(changed);
  if (isWithin(top, path)) return drop();
  ask(
    `Unpin ${top}?`,
    h("p", {}, "This item is pinned as part of that folder. The whole folder will be unpinned."),
    "Unpin",
    drop,
  );
}

/**
 * @param {string} path
 * @param {FileInfo} entry
 * @param {string} rights The user's, at the path.
 * @param {Session} session
 * @param {boolean} isOpen It is what the view shows, which has buttons of its own for the first few.
 * @returns {([string, () => unknown] | false)[]}
 */
export function actionsFor(path, entry, rights, session, isOpen) {
  const [mayRead, mayDelete] = [rights.includes("r"), rights.includes("d") && path !== "/"];
  return [
    !isOpen && ["Open", () => location.assign(to("files", path))],
    !isOpen && mayRead && [entry.kind === "folder" ? "Download as zip" : "Download", () => download(path, entry)],
    !isOpen && session.manages && ["Share", () => location.assign(to("share", path))],
    session.own && mayRead && !entry.pinned && ["Pin for offline use", () => pin(path)],
    session.own && entry.pinned && ["Unpin", () => unpin(path)],
    mayRead && mayDelete && ["Rename", () => rename(path)],
    mayRead && mayDelete && ["Move", () => moveElsewhere(path)],
    mayDelete && ["Delete", () => erase(path, entry)],
  ];
}
