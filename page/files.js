// A folder or a file in the shared tree.

import { actionsFor, download, makeFolder } from "./actions.js";
import { get, Refusal } from "./api.js";
import { button, menu } from "./dialogs.js";
import { badge, box, fill, h, heading, hint, presence } from "./dom.js";
import { bytes, isWithin, name, when } from "./format.js";
import { icon } from "./icons.js";
import { listing, marks } from "./listing.js";
import { linkSecret, to } from "./place.js";
import { poolPlace } from "./pools.js";
import { preview } from "./preview.js";
import { acceptDrops, uploadButton } from "./uploads.js";

/** The highest folder that a link's visitor has opened, which is as far up as they are led. */
let visitorsTop = "";

/** @param {string} path */
export function breadcrumbs(path) {
  const names = path.split("/").filter(Boolean);
  if (linkSecret() && !(visitorsTop && isWithin(path, visitorsTop))) visitorsTop = path;
  const above = names.map((_, at) => ({
    label: names[at - 1] ?? "All files",
    path: `/${names.slice(0, at).join("/")}`,
  }));
  const shown = above.filter((folder) => !linkSecret() || isWithin(folder.path, visitorsTop));
  const links = shown.map((folder) => [h("a", { href: to("files", folder.path) }, name(folder.label)), " / "]);
  return h("nav", { className: "crumbs", ariaLabel: "Parent folders" }, links);
}

/**
 * A drop box is known to exist, and cannot be listed.
 * @param {string} path
 */
async function open(path) {
  try {
    return await get("files", { path });
  } catch (error) {
    if (!(error instanceof Refusal && error.status === 403)) throw error;
    const found = await get("files", { path, shallow: "true" }).catch(() => null);
    if (found && /[iv]/.test(found.rights)) return found;
    throw error;
  }
}

/** @param {Exposure} exposure */
function owner(exposure) {
  const marks = [presence(exposure.online), exposure.read_only && badge("read-only")];
  const pool = h("a", { href: poolPlace(exposure.path) }, `In ${exposure.owner}'s pool`);
  return h("span", { className: "cell" }, exposure.pool ? pool : `On ${exposure.owner}'s disk`, marks);
}

/** @type {View} */
export async function files({ path }, session) {
  const found = await open(path);
  // Asking an owner who is away takes seconds, so the page does not wait for this.
  const owners = session.user ? get("owners", { path }).catch(() => []) : Promise.resolve([]);
  const whose = h("span", { className: "cell" });
  owners.then((all) => fill(whose, all.filter((exposure) => isWithin(path, exposure.path)).map(owner)));

  const isFolder = found.kind === "folder";
  const mayWrite = isFolder && /[iw]/.test(found.rights);
  const actions = actionsFor(found.path, found, found.rights, session, true).filter(Boolean);
  const more = button(icon("more"), () => menu(more, actions), { ariaLabel: "More actions", ariaHasPopup: "menu" });
  const isBlind = /[iv]/.test(found.rights) && !/[rl]/.test(found.rights);
  const top = [
    breadcrumbs(found.path),
    heading(
      name(found.name || "All files"),
      mayWrite && uploadButton(found),
      isFolder && /[iv]/.test(found.rights) && button([icon("plus"), "New folder"], () => makeFolder(found)),
      found.rights.includes("r") &&
        button([icon("download"), isFolder ? "Zip" : "Download"], () => download(found.path, found), {
          className: isFolder ? "" : "primary",
          ariaLabel: isFolder ? "Download as zip" : null,
        }),
      session.manages && h("a", { className: "button", href: to("share", found.path) }, icon("share"), "Share"),
      actions.length > 0 && more,
    ),
    box(
      "facts",
      whose,
      !isFolder && [h("span", {}, bytes(found.size)), h("span", {}, when(found.modified))],
      marks(found),
    ),
  ];
  if (!isFolder) {
    const shown = found.rights.includes("r")
      ? preview(found.path, found)
      : hint("You do not have permission to read this file.");
    return [top, box("card", shown)];
  }
  const body =
    isBlind || found.entries.length === 0 ? emptiness(found, isBlind, session) : listing(found, owners, session);
  const view = box("drop-area", top, body);
  if (mayWrite) acceptDrops(view, found);
  return view;
}

/**
 * @param {Listing} folder
 * @param {boolean} isBlind
 * @param {Session} session
 */
function emptiness(folder, isBlind, session) {
  const drop = folder.rights.includes("i") && hint("Drop files or folders here, or press Upload.");
  if (isBlind && drop)
    return box("card empty", h("p", {}, "You can upload files here, but you cannot see them afterwards."), drop);
  if (isBlind)
    return box(
      "card empty",
      h("p", {}, "You can create a private folder here. You cannot see other people's folders."),
    );
  if (folder.path !== "/") return box("card empty", h("p", {}, "This folder is empty."), drop);
  const first = session.may_expose && h("a", { className: "button primary", href: to("peer") }, "Expose a folder");
  return box("card empty", h("p", {}, "Nobody has exposed a folder yet."), first);
}
