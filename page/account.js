// The signed-in user's passwords and links.

import { change, get, signIn } from "./api.js";
import { ask, button, changed, makeSure, reveal } from "./dialogs.js";
import { badge, box, field, h, heading, hint, nameInput, section, table } from "./dom.js";
import { name, when } from "./format.js";
import { icon } from "./icons.js";
import { linkTable } from "./links.js";
import { refresh } from "./place.js";

/** @param {string} user */
function changePassword(user) {
  const input = () => h("input", { type: "password", autocomplete: "new-password", required: true });
  const [first, second] = [input(), input()];
  const note = "The old one stops working everywhere, with the links and tokens that were made with it.";
  ask(
    "Change your password",
    [field("New password", first), field("The same again", second, note)],
    "Change it",
    async () => {
      if (first.value !== second.value) throw new Error("the two differ");
      await change("set_password", { user, password: first.value });
      await signIn({ user, password: first.value });
      changed({ notes: ["Your password is changed"] });
    },
  );
}

/** @param {string} user */
function addDevice(user) {
  const device = nameInput({ placeholder: "laptop" });
  ask("Password for a device", field("What to call it", device), "Make it", async () => {
    const { passwords } = await change("create_password", { name: device.value });
    reveal(`Password for ${device.value}`, `Sign in with it as ${user}.`, passwords?.[user] ?? "");
    refresh();
  });
}

/** @type {View} */
export async function account(_, { user, roles }) {
  const [devices, links] = await Promise.all([get("passwords"), get("links")]);
  const rows = devices.map((device) => {
    const revoke = () => change("revoke_password", { name: device.name }).then(changed);
    const confirm = () =>
      makeSure(`Revoke ${device.name}?`, "That device is signed out at every peer.", "Revoke", revoke);
    return [name(device.name), when(device.created), button("Revoke", confirm, { ariaLabel: `Revoke ${device.name}` })];
  });
  return [
    heading(
      user,
      button("Change password", () => changePassword(user)),
    ),
    box(
      "facts",
      "Roles",
      roles.map((role) => badge(role)),
    ),
    section(
      "Passwords for devices",
      button([icon("plus"), "Add a device"], () => addDevice(user)),
      table(["Device", "Made", ""], rows, "There are none."),
      hint("Use one for each mount, and at other people's peers. It reaches only files."),
    ),
    section("Links that this peer serves", null, linkTable(links)),
  ];
}
