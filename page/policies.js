// For admins: the XACML policies in force.

import { change, get, policy } from "./api.js";
import { button, confirmDialog, dialog, formDialog, showOutcome } from "./dialogs.js";
import { box, field, h, heading, hint, nameInput, section, table } from "./dom.js";
import { messageText, safeText } from "./format.js";
import { icon } from "./icons.js";
import { decode } from "./preview.js";

const MAX_ENTRIES_SHOWN = 200;

function add() {
  const [chooser, title] = [h("input", { type: "file", accept: ".xml", required: true }), nameInput()];
  chooser.onchange = () => {
    title.value ||= (chooser.files?.[0]?.name ?? "")
      .replace(/\.xml$/i, "")
      .replace(/[ .]/g, "-")
      .toLowerCase();
  };
  const fields = [
    field("XACML 3.0 file", chooser),
    field("Name", title, "An existing policy with this name will be replaced."),
  ];
  formDialog("Add a policy", fields, "Add", async () => {
    const xml = decode(new Uint8Array((await chooser.files?.[0]?.arrayBuffer()) ?? []), true, false);
    if (xml === null) throw new Error("This file is not UTF-8 or UTF-16 text.");
    showOutcome(await change("add_policy", { name: title.value, xml }));
  });
}

/** @param {Responses["policies"][number]} info */
function buttons(info) {
  const show = async () => {
    const { xml } = await policy(info.name);
    dialog(info.name, (close) => [h("pre", { tabIndex: 0 }, xml), box("actions", button("Close", close))]);
  };
  const removePolicy = () => change("remove_policy", { name: info.name }).then(showOutcome);
  const confirm = () =>
    confirmDialog(`Remove ${info.name}?`, "The policy will stop applying at every peer.", "Remove", removePolicy);
  return [
    button("Show", show, { ariaLabel: `Show ${info.name}` }),
    info.kind === "custom" && button("Remove", confirm, { ariaLabel: `Remove ${info.name}` }),
  ];
}

/** @type {View} */
export async function policies() {
  const all = await get("policies");
  const [entries, others] = [all.filter((info) => info.kind === "acl"), all.filter((info) => info.kind !== "acl")];
  return [
    heading("Policies", button([icon("plus"), "Add a policy"], add, { className: "primary" })),
    section(
      "For the whole tree",
      null,
      table(
        ["Name", "Policy id", ""],
        others.map((info) => [safeText(info.name), safeText(info.about), buttons(info)]),
        "",
      ),
      hint("The default policy is built in. Add a custom policy for rules that ACL entries cannot express."),
    ),
    section(
      "From ACL entries",
      null,
      table(
        ["Entry", ""],
        entries.slice(0, MAX_ENTRIES_SHOWN).map((info) => [messageText(info.about), buttons(info)]),
        "There are no ACL entries.",
      ),
      entries.length > MAX_ENTRIES_SHOWN &&
        hint(`And ${entries.length - MAX_ENTRIES_SHOWN} more: see `, h("code", {}, "vofs policy list"), "."),
    ),
  ];
}
