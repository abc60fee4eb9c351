// Collects files and folders to upload, from drag and drop or the file chooser.

import { button, dialog, errorMessage, toast } from "./dialogs.js";
import { box, h } from "./dom.js";
import { escapeControls, joinPath, pluralize } from "./format.js";
import { icon } from "./icons.js";
import { send } from "./transfer.js";

/** @typedef {{ name: string, file: File | null }} Item `name` is a relative path. `file` is null for a folder. */

/**
 * Starts the upload. If any name already exists, first asks the user whether to replace it.
 * @param {Listing} folder
 * @param {Item[]} items
 */
function confirmAndUpload(folder, items) {
  /** @param {Item} item */
  const firstComponent = (item) => (item.name.split("/")[0] ?? "").normalize();
  const existingNames = new Set(folder.entries.map((entry) => entry.name.normalize()));
  const clashes = [...new Set(items.map(firstComponent))].filter((name) => existingNames.has(name));
  /** @param {"replace" | "skip" | "fail"} ifExists */
  const start = (ifExists) =>
    send(
      items.map((item) => ({
        path: joinPath(folder.path, item.name),
        file: item.file,
        ifExists: existingNames.has(firstComponent(item)) ? ifExists : "fail",
      })),
    );
  if (clashes.length === 0) return start("fail");
  dialog(
    clashes.length === 1 ? `${clashes[0]} already exists` : `${pluralize(clashes.length, "item")} already exist`,
    (close) => {
      /** @param {"replace" | "skip"} ifExists */
      const choose = (ifExists) => () => {
        close();
        start(ifExists);
      };
      return [
        clashes.length > 1 && h("p", {}, escapeControls(clashes.slice(0, 10).join(", ")), clashes.length > 10 && ", …"),
        h("p", {}, "Replacing a file cannot be undone. Folders with the same name are merged."),
        box(
          "actions",
          button("Cancel", close),
          button("Add only new files", choose("skip")),
          button("Replace", choose("replace"), { className: "danger" }),
        ),
      ];
    },
  );
}

/**
 * Yields each folder before its contents.
 * @param {FileSystemEntry} entry
 * @returns {AsyncGenerator<Item>}
 */
async function* walk(entry) {
  const name = entry.fullPath.slice(1);
  if (entry.isFile) {
    yield {
      name,
      file: await new Promise((done, fail) => /** @type {FileSystemFileEntry} */ (entry).file(done, fail)),
    };
    return;
  }
  yield { name, file: null };
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  // readEntries returns at most 100 entries per call.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((done, fail) => reader.readEntries(done, fail));
    if (batch.length === 0) return;
    for (const inner of batch) yield* walk(inner);
  }
}

/**
 * @param {HTMLElement} area
 * @param {Listing} folder
 */
export function acceptDrops(area, folder) {
  area.ondragover = (event) => area.classList.toggle("dropping", event.dataTransfer?.types.includes("Files") ?? false);
  area.ondragleave = () => area.classList.remove("dropping");
  area.addEventListener("drop", async (event) => {
    area.classList.remove("dropping");
    // Read the items before the first await, because the browser clears the list then.
    const dropped = [...(event.dataTransfer?.items ?? [])].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
    /** @type {Item[]} */
    const items = [];
    try {
      for (const top of dropped) {
        if (top instanceof File) items.push({ name: top.name, file: top });
        else if (top) for await (const item of walk(top)) items.push(item);
      }
    } catch (error) {
      return toast(`Nothing was uploaded, because some files could not be read: ${errorMessage(error)}`, "bad");
    }
    if (items.length > 0) confirmAndUpload(folder, items);
  });
}

/** @param {Listing} folder */
export function uploadButton(folder) {
  const chooser = h("input", { type: "file", multiple: true, hidden: true });
  chooser.onchange = () => {
    confirmAndUpload(
      folder,
      [...(chooser.files ?? [])].map((file) => ({ name: file.name, file })),
    );
    chooser.value = "";
  };
  return [button([icon("upload"), "Upload"], () => chooser.click(), { className: "primary" }), chooser];
}
