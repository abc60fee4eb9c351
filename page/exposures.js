// The list of this peer's exposures, and the dialog for exposing a folder.

import { get, post, remove } from "./api.js";
import { button, confirmDialog, errorMessage, formDialog, showOutcome, toast } from "./dialogs.js";
import { badge, box, checkboxField, field, fill, h, hint, nameInput, section, table } from "./dom.js";
import { escapeControls, safeText } from "./format.js";
import { icon } from "./icons.js";
import { pathLink, viewUrl } from "./place.js";

/** @param {string} local */
function localBaseName(local) {
  return local.split(/[/\\]/).findLast(Boolean) ?? "";
}

/** @param {Session} session */
async function expose(session) {
  const [local, path] = [nameInput(), nameInput({ pattern: "[\\/@].*", title: "A path must start with a slash" })];
  const [readOnly, picker] = [h("input", { type: "checkbox" }), box("folder-picker")];
  let isPathEdited = false;
  const suggestPath = () => {
    if (!isPathEdited) path.value = `/${session.user}/${localBaseName(local.value)}`;
  };
  /** @param {string} [folder] */
  const openFolder = async (folder) => {
    const found = await get("folders", { local: folder }).catch((error) => errorMessage(error));
    if (typeof found === "string") return picker.prepend(h("p", { className: "problem" }, found));
    /** @type {(label: string, target: string) => HTMLElement} */
    const folderButton = (label, target) =>
      button([icon("folder"), safeText(label)], () => openFolder(target), { className: "quiet" });
    fill(
      picker,
      found.parent && folderButton("Up one folder", found.parent),
      found.folders.map((one) => folderButton(localBaseName(one), one)),
    );
    picker.querySelector("button")?.focus();
    // The picker starts in the user's home directory. It is not preselected, as few want to expose all of it.
    if (folder) local.value = found.local;
    if (folder) suggestPath();
  };
  local.oninput = suggestPath;
  path.oninput = () => {
    isPathEdited = true;
  };
  await openFolder();
  const fields = [
    field("Folder on this machine", local),
    picker,
    field(
      "Path in the shared tree",
      path,
      "The files stay where they are. In the next step, you choose who can open them.",
    ),
    checkboxField("Read-only, even for members who are given write access", readOnly),
  ];
  formDialog("Expose a folder", fields, "Expose", async () => {
    const { notes = [] } = await post("exposures", {
      local: local.value,
      path: path.value,
      read_only: readOnly.checked,
    });
    // Skip the advice to run `vofs setacl`, because the Share view that opens next does the same job.
    for (const note of notes.filter((one) => !one.includes("vofs setacl"))) toast(escapeControls(note));
    location.assign(viewUrl("share", `/${path.value.replace(/^[@/]+/, "")}`));
  });
}

/** @param {Exposure} exposure */
function row({ path, local, read_only, state }) {
  const consequence =
    "It will be removed from the shared tree, along with your exposures below it. No files will be deleted.";
  const unexpose = () =>
    confirmDialog(`Unexpose ${path}?`, consequence, "Unexpose", () => remove("exposures", { path }).then(showOutcome));
  const stateBadges = {
    shared: null,
    private: badge("private: path not claimed yet", "warn"),
    refused: badge("hidden: path claimed by someone else", "bad"),
  };
  return [
    [pathLink(path), read_only && badge("read-only"), stateBadges[state]],
    safeText(local ?? ""),
    [
      h("a", { className: "button", href: viewUrl("share", path), ariaLabel: `Share ${path}` }, "Share"),
      button("Unexpose", unexpose, { ariaLabel: `Unexpose ${path}` }),
    ],
  ];
}

/**
 * @param {Exposure[]} exposures
 * @param {Session} session
 */
export function exposureSection(exposures, session) {
  return section(
    "Exposed folders",
    session.may_expose && button([icon("plus"), "Expose a folder"], () => expose(session), { className: "primary" }),
    table(
      ["In the shared tree", "On this machine", ""],
      exposures.filter((one) => !one.pool).map(row),
      "This peer has no exposed folders.",
    ),
    !session.may_expose &&
      hint(
        "To expose a folder, sign in with the link that ",
        h("code", {}, "vofs web"),
        " prints on the peer's machine.",
      ),
  );
}
