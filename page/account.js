// The signed-in user's passwords and links.

import { change, get, signIn } from "./api.js";
import { button, confirmDialog, formDialog, showOutcome, showSecret } from "./dialogs.js";
import { badge, box, field, h, heading, hint, nameInput, section, table } from "./dom.js";
import { formatTime, safeText } from "./format.js";
import { icon } from "./icons.js";
import { linkTable } from "./links.js";
import { refresh } from "./place.js";

/** @param {string} user */
function changePassword(user) {
  const input = () => h("input", { type: "password", autocomplete: "new-password", required: true });
  const [first, second] = [input(), input()];
  const note =
    "Your old password will stop working at every peer, and so will the links and tokens that you created with it.";
  formDialog(
    "Change your password",
    [field("New password", first), field("Repeat new password", second, note)],
    "Change password",
    async () => {
      if (first.value !== second.value) throw new Error("The two passwords do not match.");
      await change("set_password", { user, password: first.value });
      await signIn({ user, password: first.value });
      showOutcome({ notes: ["Your password has been changed"] });
    },
  );
}

/** @param {string} user */
function addDevice(user) {
  const device = nameInput({ placeholder: "laptop" });
  formDialog("New device password", field("Device name", device), "Create", async () => {
    const { passwords } = await change("create_password", { name: device.value });
    showSecret(
      `Password for ${device.value}`,
      `On that device, sign in as ${user} with this password.`,
      passwords?.[user] ?? "",
    );
    refresh();
  });
}

/** @type {View} */
export async function account(_, { user, roles }) {
  const [devices, links] = await Promise.all([get("passwords"), get("links")]);
  const rows = devices.map((device) => {
    const revoke = () => change("revoke_password", { name: device.name }).then(showOutcome);
    const confirm = () =>
      confirmDialog(
        `Revoke ${device.name}?`,
        "That device's password will stop working at every peer.",
        "Revoke",
        revoke,
      );
    return [
      safeText(device.name),
      formatTime(device.created),
      button("Revoke", confirm, { ariaLabel: `Revoke ${device.name}` }),
    ];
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
      "Device passwords",
      button([icon("plus"), "Add a device"], () => addDevice(user)),
      table(["Device", "Created", ""], rows, "You have no device passwords."),
      hint("Use a device password for each mount, and at other people's peers. It gives access only to files."),
    ),
    section("Links created at this peer", null, linkTable(links)),
  ];
}
