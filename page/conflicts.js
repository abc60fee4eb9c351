// The Conflicts view: both versions of each conflict side by side, and the writes that owners refused.

import { download } from "./actions.js";
import { get, post, remove } from "./api.js";
import { button, confirmDialog, errorMessage, showOutcome } from "./dialogs.js";
import { box, h, heading, hint, section, table } from "./dom.js";
import { baseName, formatBytes, formatTime, messageText, safeText } from "./format.js";
import { pathLink } from "./place.js";
import { preview } from "./preview.js";

/** Each conflict loads two previews, so only the newest are shown. Older ones appear as these are resolved. */
const MAX_CONFLICTS_SHOWN = 10;

/** @param {Conflict} conflict */
async function card({ path, kept_as, loser, at }) {
  /** @param {object} choice */
  const resolve = (choice) => post("conflicts", { path, kept_as, ...choice }).then(showOutcome);
  /** @type {(verb: string, ...content: Child[]) => HTMLElement} */
  const conflictCard = (buttonLabel, ...content) =>
    h(
      "section",
      { className: "card" },
      box(
        "heading",
        h("h2", {}, safeText(path)),
        button(buttonLabel, () => resolve({ keep: "both" })),
      ),
      content,
    );
  if (!kept_as) {
    return conflictCard(
      "Dismiss",
      hint(
        `${formatTime(at)}: ${loser}'s deletion or move was not applied, because someone else had changed or removed the file.`,
      ),
    );
  }
  const versions = await get("conflicts/versions", { path, kept_as }).catch(errorMessage);
  if (typeof versions === "string") return conflictCard("Keep both", h("p", { className: "problem" }, versions));
  const { current, copy } = versions;
  if (!copy)
    return conflictCard("Dismiss", hint("This conflict has been resolved: the conflict copy no longer exists."));
  if (current?.kind !== "file" || copy.kind !== "file") {
    return conflictCard("Dismiss", hint(`${loser}'s version is kept as `, pathLink(kept_as), "."));
  }
  /** @type {(keep: string, title: string, place: string, file: FileInfo, consequence: string) => HTMLElement} */
  const versionPanel = (keep, title, versionPath, file, consequence) => {
    const choose = () => resolve({ keep, current: current.etag, copy: copy.etag });
    const confirm = () =>
      confirmDialog("Keep only this version?", `${consequence} This cannot be undone.`, "Keep this version", choose);
    return h(
      "div",
      { className: "version", role: "group", ariaLabel: title },
      h("h3", {}, title),
      hint(safeText(file.name), h("br"), `${formatBytes(file.size)}, ${formatTime(file.modified)}`),
      preview(versionPath, file),
      box(
        "actions",
        button("Keep this one", confirm, { className: "primary" }),
        button("Download", () => download(versionPath, file)),
      ),
    );
  };
  return conflictCard(
    "Keep both",
    hint(`This file was changed in two places at once. Both versions have been kept since ${formatTime(at)}.`),
    box(
      "pair",
      versionPanel("current", "Current version", path, current, `${baseName(kept_as)} will be deleted.`),
      versionPanel(
        "copy",
        `${loser}'s version`,
        kept_as,
        copy,
        `It will replace the current contents of ${baseName(path)}.`,
      ),
    ),
  );
}

/** @param {QueuedWrite} write */
function refusedWriteRow({ id, action, path, user, reason, contents }) {
  const discard = () => remove("conflicts", { id }).then(showOutcome);
  const confirm = () =>
    confirmDialog(
      "Discard this change?",
      `This peer has the only copy of ${user}'s change to ${path}.`,
      "Discard",
      discard,
    );
  return [
    [`${action.replace("_", " ")} `, safeText(path)],
    user,
    h("span", {}, messageText(reason), contents && hint("The data is saved in ", safeText(contents))),
    button("Discard", confirm, { ariaLabel: `Discard the change to ${path}` }),
  ];
}

/** @type {View} */
export async function conflicts() {
  const all = await get("conflicts");
  const [pairs, refused] = [all.filter((one) => one.kind === "conflict"), all.filter((one) => one.kind === "refused")];
  const retry = button("Try again", () => post("sync").then(() => showOutcome({})));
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
    await Promise.all(pairs.slice(-MAX_CONFLICTS_SHOWN).reverse().map(card)),
    pairs.length > MAX_CONFLICTS_SHOWN && hint(`Older conflicts not shown: ${pairs.length - MAX_CONFLICTS_SHOWN}.`),
    refused.length > 0 &&
      section(
        "Changes that the owner refused",
        retry,
        table(["Change", "By", "Reason", ""], refused.map(refusedWriteRow), ""),
      ),
  ];
}
