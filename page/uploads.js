// Takes files and folders from a drop or a file chooser.

import { button, dialog, explain, toast } from "./dialogs.js";
import { box, h } from "./dom.js";
import { counted, join, tame } from "./format.js";
import { icon } from "./icons.js";
import { send } from "./transfer.js";

/** @typedef {{ name: string, file: File | null }} Item Its name is from the drop's top; a folder has no file. */

/**
 * Nothing is replaced unless the user says so.
 * @param {Listing} folder
 * @param {Item[]} items
 */
function offer(folder, items) {
  /** @param {Item} item */
  const topOf = (item) => (item.name.split("/")[0] ?? "").normalize();
  const taken = new Set(folder.entries.map((entry) => entry.name.normalize()));
  const clashes = [...new Set(items.map(topOf))].filter((name) => taken.has(name));
  /** @param {"replace" | "skip" | "fail"} ifTaken */
  const start = (ifTaken) =>
    send(
      items.map((item) => ({
        path: join(folder.path, item.name),
        file: item.file,
        ifTaken: taken.has(topOf(item)) ? ifTaken : "fail",
      })),
    );
  if (clashes.length === 0) return start("fail");
  dialog(
    clashes.length === 1 ? `${clashes[0]} already exists` : `${counted(clashes.length, "item")} already exist`,
    (close) => {
      /** @param {"replace" | "skip"} ifTaken */
      const choose = (ifTaken) => () => {
        close();
        start(ifTaken);
      };
      return [
        clashes.length > 1 && h("p", {}, tame(clashes.slice(0, 10).join(", ")), clashes.length > 10 && ", …"),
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
 * Each folder comes before what is in it.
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
  // It gives a hundred at a time.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const some = await new Promise((done, fail) => reader.readEntries(done, fail));
    if (some.length === 0) return;
    for (const inner of some) yield* walk(inner);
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
    // The browser empties the list as soon as this function waits.
    const dropped = [...(event.dataTransfer?.items ?? [])].map((item) => item.webkitGetAsEntry() ?? item.getAsFile());
    /** @type {Item[]} */
    const items = [];
    try {
      for (const top of dropped) {
        if (top instanceof File) items.push({ name: top.name, file: top });
        else if (top) for await (const item of walk(top)) items.push(item);
      }
    } catch (error) {
      return toast(`Nothing was uploaded, because some files could not be read: ${explain(error)}`, "bad");
    }
    if (items.length > 0) offer(folder, items);
  });
}

/** @param {Listing} folder */
export function uploadButton(folder) {
  const chooser = h("input", { type: "file", multiple: true, hidden: true });
  chooser.onchange = () => {
    offer(
      folder,
      [...(chooser.files ?? [])].map((file) => ({ name: file.name, file })),
    );
    chooser.value = "";
  };
  return [button([icon("upload"), "Upload"], () => chooser.click(), { className: "primary" }), chooser];
}
