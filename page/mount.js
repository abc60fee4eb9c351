// The Mount view: this peer's own mounts, and instructions for mounting the tree over WebDAV.

import { get, post, remove } from "./api.js";
import { button, confirmDialog, copyable, formDialog, showOutcome } from "./dialogs.js";
import { badge, checkboxField, field, h, heading, hint, nameInput, section, table } from "./dom.js";
import { safeText } from "./format.js";
import { pathLink, viewUrl } from "./place.js";

const SYSTEMS = { windows: "Windows", macos: "macOS", linux: "Linux" };

function detectSystem() {
  return /Windows/.test(navigator.userAgent) ? "windows" : /Mac/.test(navigator.userAgent) ? "macos" : "linux";
}

function addMount() {
  const [dir, path, readOnly] = [nameInput(), nameInput({ value: "/" }), h("input", { type: "checkbox" })];
  const fields = [
    field("Folder on this machine", dir, "The full path of an empty folder. It is made if it is missing."),
    field("Path in the shared tree", path),
    checkboxField("Read-only", readOnly),
  ];
  formDialog("Mount on this machine", fields, "Mount", async () => {
    await post("mounts", { dir: dir.value, path: path.value, read_only: readOnly.checked });
    showOutcome({});
  });
}

/** @param {Mount} mount */
function mountRow({ dir, path, maps, read_only, problem }) {
  const unmount = () =>
    confirmDialog(`Unmount ${dir}?`, "Changes that wait for their owner are kept.", "Unmount", () =>
      remove("mounts", { dir }).then(showOutcome),
    );
  return [
    [safeText(dir), read_only && badge("read-only"), problem && badge(problem, "bad")],
    maps.length > 0 ? `${maps.length} mapped paths` : pathLink(path ?? "/"),
    button("Unmount", unmount, { ariaLabel: `Unmount ${dir}` }),
  ];
}

async function ownMounts() {
  return section(
    "On this peer's machine",
    button("Mount a folder", addMount, { className: "primary" }),
    table(["Folder", "Shows", ""], (await get("mounts")).map(mountRow), "Nothing is mounted."),
    copyable("vofs mount ~/shared", "the command"),
  );
}

/** @type {View} */
export async function mount({ query }, session) {
  const system = query.get("system") ?? detectSystem();
  const { needs_ca, steps } = await get("mounting", { system });
  const tabs = Object.entries(SYSTEMS).map(([key, label]) =>
    h(
      "a",
      { className: "button", href: viewUrl("mount", "", { system: key }), ariaCurrent: key === system ? "true" : null },
      label,
    ),
  );
  const certificate = h("a", { href: "/.vofs/ca.pem", download: "vofs-ca.pem" }, "Download the VO's certificate");
  const items = steps.map(({ text, command }, index) =>
    h("li", {}, text, command && copyable(command, `step ${index + 1 + +needs_ca}`)),
  );
  return [
    heading("Use the files as a drive"),
    hint("Once the tree is mounted, any program can open and save files in it."),
    session.may_expose && system === "linux" && (await ownMounts()),
    section(
      "Step by step",
      tabs,
      h(
        "ol",
        { className: "steps" },
        needs_ca && h("li", {}, certificate, ", and run the commands below in the folder where it is saved."),
        items,
      ),
      system !== "linux" && hint("These steps follow the system's documentation, and have not been tested with VOFS."),
    ),
    section(
      "Any WebDAV program",
      null,
      copyable(`${location.origin}/`, "the address"),
      session.manages &&
        hint(
          "Sign in as ",
          session.user,
          ". A ",
          h("a", { href: viewUrl("account") }, "device password"),
          " gives access only to files, and can be revoked separately.",
        ),
    ),
  ];
}
