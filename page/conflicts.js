// Two versions of one file side by side, so that the user can keep one; and the writes that were refused.

import { download } from "./actions.js";
import { get, post, remove } from "./api.js";
import { button, changed, explain, makeSure } from "./dialogs.js";
import { box, h, heading, hint, section, table } from "./dom.js";
import { bytes, last, name, prose, when } from "./format.js";
import { pathLink } from "./place.js";
import { preview } from "./preview.js";

/** Each costs two previews. The rest come up as these are settled. */
const SHOWN = 10;

/** @param {Conflict} conflict */
async function card({ path, kept_as, loser, at }) {
  /** @param {object} choice */
  const settle = (choice) => post("conflicts", { path, kept_as, ...choice }).then(changed);
  /** @type {(verb: string, ...content: Child[]) => HTMLElement} */
  const frame = (verb, ...content) =>
    h(
      "section",
      { className: "card" },
      box(
        "heading",
        h("h2", {}, name(path)),
        button(verb, () => settle({ keep: "both" })),
      ),
      content,
    );
  if (!kept_as) {
    return frame(
      "Dismiss",
      hint(
        `${when(at)}: ${loser}'s deletion or move was not applied, because someone else had changed or removed the file.`,
      ),
    );
  }
  const versions = await get("conflicts/versions", { path, kept_as }).catch(explain);
  if (typeof versions === "string") return frame("Keep both", h("p", { className: "problem" }, versions));
  const { current, copy } = versions;
  if (!copy) return frame("Dismiss", hint("This conflict has been resolved: the conflict copy no longer exists."));
  if (current?.kind !== "file" || copy.kind !== "file") {
    return frame("Dismiss", hint(`${loser}'s version is kept as `, pathLink(kept_as), "."));
  }
  /** @type {(keep: string, title: string, place: string, file: FileInfo, consequence: string) => HTMLElement} */
  const side = (keep, title, place, file, consequence) => {
    const choose = () => settle({ keep, current: current.etag, copy: copy.etag });
    const confirm = () =>
      makeSure("Keep only this version?", `${consequence} This cannot be undone.`, "Keep this version", choose);
    return h(
      "div",
      { className: "version", role: "group", ariaLabel: title },
      h("h3", {}, title),
      hint(name(file.name), h("br"), `${bytes(file.size)}, ${when(file.modified)}`),
      preview(place, file),
      box(
        "actions",
        button("Keep this one", confirm, { className: "primary" }),
        button("Download", () => download(place, file)),
      ),
    );
  };
  return frame(
    "Keep both",
    hint(`This file was changed in two places at once. Both versions have been kept since ${when(at)}.`),
    box(
      "pair",
      side("current", "Current version", path, current, `${last(kept_as)} will be deleted.`),
      side("copy", `${loser}'s version`, kept_as, copy, `It will replace the current contents of ${last(path)}.`),
    ),
  );
}

/** @param {QueuedWrite} write */
function refusal({ id, action, path, user, reason, contents }) {
  const discard = () => remove("conflicts", { id }).then(changed);
  const confirm = () =>
    makeSure("Discard this change?", `This peer has the only copy of ${user}'s change to ${path}.`, "Discard", discard);
  return [
    [`${action.replace("_", " ")} `, name(path)],
    user,
    h("span", {}, prose(reason), contents && hint("The data is saved in ", name(contents))),
    button("Discard", confirm, { ariaLabel: `Discard the change to ${path}` }),
  ];
}

/** @type {View} */
export async function conflicts() {
  const all = await get("conflicts");
  const [pairs, refused] = [all.filter((one) => one.kind === "conflict"), all.filter((one) => one.kind === "refused")];
  const retry = button("Try again", () => post("sync").then(() => changed({})));
  return [
    heading("Conflicts"),
    all.length === 0 &&
      box(
        "card empty",
        h("p", {}, "There are no conflicts."),
        hint(
          "If someone else changes a file that you edited offline, both versions appear here for you to choose from.",
        ),
      ),
    await Promise.all(pairs.slice(-SHOWN).reverse().map(card)),
    pairs.length > SHOWN && hint(`Older conflicts not shown: ${pairs.length - SHOWN}.`),
    refused.length > 0 &&
      section("Changes that the owner refused", retry, table(["Change", "By", "Reason", ""], refused.map(refusal), "")),
  ];
}
