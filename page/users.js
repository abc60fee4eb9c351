// For admins: users, their roles, and invitations.

import { change, get } from "./api.js";
import { button, confirmDialog, formDialog, menu, showOutcome, showSecret } from "./dialogs.js";
import { badge, box, checkboxField, field, fill, h, heading, hint, nameInput, select, table } from "./dom.js";
import { formatTime, messageText, pluralize, safeText } from "./format.js";
import { icon } from "./icons.js";
import { refresh } from "./place.js";
import { confirmRemoval, forcibleRemoval } from "./removal.js";

const MAX_USERS_SHOWN = 200;

/** @param {string} initialName */
function newUserFields(initialName) {
  const [user, roles] = [nameInput({ value: initialName }), nameInput({ required: false, placeholder: "teacher" })];
  return {
    fields: [
      field("User name", user),
      field("Roles", roles, "Separate roles with commas. Everyone also has the role member."),
    ],
    read: () => ({
      name: user.value.trim(),
      roles: roles.value
        .split(",")
        .map((role) => role.trim())
        .filter(Boolean),
    }),
  };
}

/**
 * @param {string} user
 * @param {string[]} roles
 */
async function createInvitation(user, roles) {
  const { invitation, notes } = await change("invite", { user, roles });
  showSecret(
    `Invitation for ${user}`,
    "Ask them to run this command on their machine. It can be used once.",
    `vofs up --listen 0.0.0.0:7443 --join ${invitation}`,
    notes,
  );
  refresh();
}

/** @param {string} chosenUser The existing user whose menu this was opened from, if any. */
function invite(chosenUser = "") {
  const { fields, read } = newUserFields(chosenUser);
  formDialog("Invite someone to run a peer", fields, "Create invitation", async () => {
    const { name, roles } = read();
    const user = name.toLowerCase().normalize();
    const isTaken = user !== chosenUser && (await get("users")).some((known) => known.name === user);
    if (!isTaken) return createInvitation(user, roles);
    confirmDialog(
      `${user} is a user already`,
      `Whoever uses this invitation gets ${user}'s account, files and roles. For someone else, choose another name.`,
      `Invite ${user} again`,
      () => createInvitation(user, roles),
    );
  });
}

/** @param {Outcome} outcome */
function showPassword({ passwords = {}, notes }) {
  for (const [user, password] of Object.entries(passwords)) {
    showSecret(
      `Password for ${user}`,
      "This password works for the web page and for mounts, at every peer.",
      password,
      notes,
    );
  }
  refresh();
}

function add() {
  const { fields, read } = newUserFields("");
  formDialog("Add a user without a peer", fields, "Add", () =>
    change("add_users", { users: [read()] }).then(showPassword),
  );
}

/** @param {string} user */
function grant(user) {
  const [role, lastDay] = [nameInput(), h("input", { type: "date" })];
  formDialog(`Grant ${user} a role`, [field("Role", role), field("Last day (optional)", lastDay)], "Grant", () => {
    const until = lastDay.value ? new Date(`${lastDay.value}T24:00`).toISOString() : null;
    return change("grant_role", { user, role: role.value.trim(), until }).then(showOutcome);
  });
}

/** @param {UserInfo} user */
function revoke({ name, roles }) {
  const role = select(roles.map((one) => [one, one]));
  formDialog(`Revoke a role from ${name}`, field("Role", role), "Revoke", () =>
    change("revoke_role", { user: name, role: role.value }).then(showOutcome),
  );
}

/** @param {string} user */
async function showCredentials(user) {
  const { credentials, gaps } = await get("credentials", { user });
  const rows = credentials.map(({ kind, about, peer, expires }) => [
    kind,
    safeText(about),
    peer?.slice(0, 8) ?? "every peer",
    formatTime(expires),
  ]);
  const peers = h("input", { type: "checkbox" });
  const { forceField, send } = forcibleRemoval();
  const fields = [
    table(["Kind", "About", "Valid at", "Expires"], rows, "There are no credentials."),
    gaps.map((gap) => hint(messageText(gap))),
    credentials.some(({ kind }) => kind === "peer") && checkboxField("Also remove their peers for good", peers),
    forceField,
    hint("Ending them signs this user out everywhere, and gives you a new password for them."),
  ];
  const endAll = () => send({ change: "end_credentials", user, peers: peers.checked }).then(showPassword);
  formDialog(`Credentials of ${user}`, fields, "End all", endAll, "danger");
}

/** @param {UserInfo} info */
function row(info) {
  const user = info.name;
  const reset = () => change("set_password", { user }).then(showPassword);
  const showActions = () =>
    menu(more, [
      ["Grant a role", () => grant(user)],
      info.roles.length > 0 && ["Revoke a role", () => revoke(info)],
      ["Invite to run a peer", () => invite(user)],
      ["Credentials", () => showCredentials(user)],
      [
        "Reset password",
        () =>
          confirmDialog(
            `Reset ${user}'s password?`,
            "The old password will stop working at every peer.",
            "Reset",
            reset,
          ),
      ],
      [
        "Remove",
        () =>
          confirmRemoval(
            `Remove ${user}?`,
            "Their peers and ACL entries will also be removed, and their claims will pass to you.",
            { change: "remove_user", user },
          ),
      ],
    ]);
  const more = button(icon("more"), showActions, {
    className: "quiet",
    ariaLabel: `Actions for ${user}`,
    ariaHasPopup: "menu",
  });
  const roles = info.roles.map((role) =>
    badge(Object.hasOwn(info.until, role) ? `${role} until ${formatTime(info.until[role] ?? null)}` : role),
  );
  const isInvited = !info.has_password && info.peers.length === 0;
  return [[user, isInvited && badge("invited, not yet joined", "warn")], roles, String(info.peers.length), more];
}

/** @type {View} */
export async function users() {
  const [all, list] = [await get("users"), h("div")];
  const search = h("input", {
    type: "search",
    placeholder: "Filter by name or role",
    ariaLabel: "Filter by name or role",
  });
  const filter = () => {
    const found = all.filter((user) =>
      [user.name, ...user.roles].some((word) => word.includes(search.value.toLowerCase())),
    );
    fill(
      list,
      table(["User", "Roles", "Peers", ""], found.slice(0, MAX_USERS_SHOWN).map(row), "No users match the filter."),
      found.length > MAX_USERS_SHOWN &&
        hint(`And ${found.length - MAX_USERS_SHOWN} more. Use the filter to find them.`),
    );
  };
  search.oninput = filter;
  filter();
  return [
    heading(
      "Users",
      button([icon("plus"), "Invite"], () => invite(), { className: "primary" }),
      button([icon("plus"), "Add a user"], add),
    ),
    box("card", box("heading", search, h("span", { className: "hint" }, pluralize(all.length, "user"))), list),
    hint("Invite people who will expose folders or work offline. Add people who will only use a browser or a mount."),
  ];
}
