// The folders that this peer gives to the shared tree.

import { get, post, remove } from "./api.js";
import { ask, button, changed, explain, makeSure, toast } from "./dialogs.js";
import { badge, box, choice, field, fill, h, hint, nameInput, section, table } from "./dom.js";
import { name, tame } from "./format.js";
import { icon } from "./icons.js";
import { pathLink, to } from "./place.js";

/** @param {string} local */
function lastName(local) {
  return local.split(/[/\\]/).findLast(Boolean) ?? "";
}

/** @param {Session} session */
async function expose(session) {
  const [local, path] = [nameInput(), nameInput({ pattern: "[\\/@].*", title: "A path must start with a slash" })];
  const [readOnly, browser] = [h("input", { type: "checkbox" }), box("browser")];
  let isNamed = false;
  const suggest = () => {
    if (!isNamed) path.value = `/${session.user}/${lastName(local.value)}`;
  };
  /** @param {string} [folder] */
  const enter = async (folder) => {
    const found = await get("folders", { local: folder }).catch((error) => explain(error));
    if (typeof found === "string") return browser.prepend(h("p", { className: "problem" }, found));
    /** @type {(label: string, target: string) => HTMLElement} */
    const step = (label, target) => button([icon("folder"), name(label)], () => enter(target), { className: "quiet" });
    fill(
      browser,
      found.parent && step("Up one folder", found.parent),
      found.folders.map((one) => step(lastName(one), one)),
    );
    browser.querySelector("button")?.focus();
    // The folder that it opens in is the user's whole home, which is seldom what they mean.
    if (folder) local.value = found.local;
    if (folder) suggest();
  };
  local.oninput = suggest;
  path.oninput = () => {
    isNamed = true;
  };
  await enter();
  const fields = [
    field("Folder on this machine", local),
    browser,
    field(
      "Path in the shared tree",
      path,
      "The files stay where they are. In the next step, you choose who can open them.",
    ),
    choice("Read-only, even for members who are given write access", readOnly),
  ];
  ask("Expose a folder", fields, "Expose", async () => {
    const { notes = [] } = await post("exposures", {
      local: local.value,
      path: path.value,
      read_only: readOnly.checked,
    });
    // The next view does what the advice for the command line says.
    for (const note of notes.filter((one) => !one.includes("vofs setacl"))) toast(tame(note));
    location.assign(to("share", `/${path.value.replace(/^[@/]+/, "")}`));
  });
}

/** @param {Exposure} exposure */
function row({ path, local, read_only, state }) {
  const consequence =
    "It will be removed from the shared tree, along with your exposures below it. No files will be deleted.";
  const unexpose = () =>
    makeSure(`Unexpose ${path}?`, consequence, "Unexpose", () => remove("exposures", { path }).then(changed));
  const trouble = {
    shared: null,
    private: badge("private: path not claimed yet", "warn"),
    refused: badge("hidden: path claimed by someone else", "bad"),
  };
  return [
    [pathLink(path), read_only && badge("read-only"), trouble[state]],
    name(local ?? ""),
    [
      h("a", { className: "button", href: to("share", path), ariaLabel: `Share ${path}` }, "Share"),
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
