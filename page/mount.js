// The Mount view: instructions for mounting the tree on the user's operating system.

import { get } from "./api.js";
import { copyable } from "./dialogs.js";
import { h, heading, hint, section } from "./dom.js";
import { viewUrl } from "./place.js";

const SYSTEMS = { windows: "Windows", macos: "macOS", linux: "Linux" };

function detectSystem() {
  return /Windows/.test(navigator.userAgent) ? "windows" : /Mac/.test(navigator.userAgent) ? "macos" : "linux";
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
    session.may_expose &&
      system === "linux" &&
      section("On this peer's machine", null, copyable("vofs mount ~/shared", "the command")),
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
