// The Files view, which shows one folder or file in the shared tree.

import { actionsFor, download, makeFolder } from "./actions.js";
import { get, RequestError } from "./api.js";
import { button, menu } from "./dialogs.js";
import { badge, box, fill, h, heading, hint, onlineBadge } from "./dom.js";
import { formatBytes, formatTime, isWithin, safeText } from "./format.js";
import { icon } from "./icons.js";
import { cacheBadges, listing } from "./listing.js";
import { linkSecret, viewUrl } from "./place.js";
import { poolUrl } from "./pools.js";
import { preview } from "./preview.js";
import { acceptDrops, uploadButton } from "./uploads.js";

/** The highest folder that a link's visitor has opened. Their breadcrumbs go no higher. */
let linkRoot = "";

/** @param {string} path */
export function breadcrumbs(path) {
  const names = path.split("/").filter(Boolean);
  if (linkSecret() && !(linkRoot && isWithin(path, linkRoot))) linkRoot = path;
  const ancestors = names.map((_, index) => ({
    label: names[index - 1] ?? "All files",
    path: `/${names.slice(0, index).join("/")}`,
  }));
  const shown = ancestors.filter((folder) => !linkSecret() || isWithin(folder.path, linkRoot));
  const links = shown.map((folder) => [h("a", { href: viewUrl("files", folder.path) }, safeText(folder.label)), " / "]);
  return h("nav", { className: "breadcrumbs", ariaLabel: "Parent folders" }, links);
}

/**
 * Fetches the listing. A drop box cannot be listed, so for that it falls back to the folder's own metadata.
 * @param {string} path
 */
async function fetchListing(path) {
  try {
    return await get("files", { path });
  } catch (error) {
    if (!(error instanceof RequestError && error.status === 403)) throw error;
    const found = await get("files", { path, shallow: "true" }).catch(() => null);
    if (found && /[iv]/.test(found.rights)) return found;
    throw error;
  }
}

/** @param {Exposure} exposure */
function ownerLabel(exposure) {
  const badges = [onlineBadge(exposure.online), exposure.read_only && badge("read-only")];
  const pool = h("a", { href: poolUrl(exposure.path) }, `In ${exposure.owner}'s pool`);
  return h("span", { className: "cell" }, exposure.pool ? pool : `On ${exposure.owner}'s disk`, badges);
}

/** @type {View} */
export async function files({ path }, session) {
  const found = await fetchListing(path);
  // Contacting an offline owner takes seconds, so the page renders without waiting for this.
  const owners = session.user ? get("owners", { path }).catch(() => []) : Promise.resolve([]);
  const ownerCell = h("span", { className: "cell" });
  owners.then((all) => fill(ownerCell, all.filter((exposure) => isWithin(path, exposure.path)).map(ownerLabel)));

  const isFolder = found.kind === "folder";
  const mayWrite = isFolder && /[iw]/.test(found.rights);
  const actions = actionsFor(found.path, found, found.rights, session, true).filter(Boolean);
  const more = button(icon("more"), () => menu(more, actions), { ariaLabel: "More actions", ariaHasPopup: "menu" });
  const isUnlistable = /[iv]/.test(found.rights) && !/[rl]/.test(found.rights);
  const top = [
    breadcrumbs(found.path),
    heading(
      safeText(found.name || "All files"),
      mayWrite && uploadButton(found),
      isFolder && /[iv]/.test(found.rights) && button([icon("plus"), "New folder"], () => makeFolder(found)),
      found.rights.includes("r") &&
        button([icon("download"), isFolder ? "Zip" : "Download"], () => download(found.path, found), {
          className: isFolder ? "" : "primary",
          ariaLabel: isFolder ? "Download as zip" : null,
        }),
      session.manages && h("a", { className: "button", href: viewUrl("share", found.path) }, icon("share"), "Share"),
      actions.length > 0 && more,
    ),
    box(
      "facts",
      ownerCell,
      !isFolder && [h("span", {}, formatBytes(found.size)), h("span", {}, formatTime(found.modified))],
      cacheBadges(found),
    ),
  ];
  if (!isFolder) {
    const shown = found.rights.includes("r")
      ? preview(found.path, found)
      : hint("You do not have permission to read this file.");
    return [top, box("card", shown)];
  }
  const body =
    isUnlistable || found.entries.length === 0
      ? emptyState(found, isUnlistable, session)
      : listing(found, owners, session);
  const view = box("drop-area", top, body);
  if (mayWrite) acceptDrops(view, found);
  return view;
}

/**
 * @param {Listing} folder
 * @param {boolean} isUnlistable
 * @param {Session} session
 */
function emptyState(folder, isUnlistable, session) {
  const dropHint = folder.rights.includes("i") && hint("Drop files or folders here, or press Upload.");
  if (isUnlistable && dropHint)
    return box("card empty", h("p", {}, "You can upload files here, but you cannot see them afterwards."), dropHint);
  if (isUnlistable)
    return box(
      "card empty",
      h("p", {}, "You can create a private folder here. You cannot see other people's folders."),
    );
  if (folder.path !== "/") return box("card empty", h("p", {}, "This folder is empty."), dropHint);
  const exposeLink =
    session.may_expose && h("a", { className: "button primary", href: viewUrl("peer") }, "Expose a folder");
  return box("card empty", h("p", {}, "Nobody has exposed a folder yet."), exposeLink);
}
