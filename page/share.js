// The Share view: a path's ACL, a form for checking a user's access, and the links to the path.

import { aclTable, editEntry } from "./acl.js";
import { get } from "./api.js";
import { button, form } from "./dialogs.js";
import { badge, box, field, fill, h, heading, hint, section, select, table } from "./dom.js";
import { breadcrumbs } from "./files.js";
import { baseName, isWithin, messageText, safeText } from "./format.js";
import { icon } from "./icons.js";
import { createLink, linkTable } from "./links.js";
import { lockSection } from "./locks.js";
import { viewUrl } from "./place.js";

/**
 * @param {Why} why
 * @param {string} right
 */
function permits(why, right) {
  return why.rights.some((ruling) => ruling.right === right && ruling.decision === "Permit");
}

/** @param {Why} why */
function accessReport(why) {
  const summary = permits(why, "r")
    ? "can open it"
    : permits(why, "l")
      ? "can see it, but not open it"
      : "cannot open it";
  const rows = why.rights.map(({ right, action, reason }) => [
    `${action}\u00a0(${right})`,
    permits(why, right) ? badge("yes", "good") : badge("no", "bad"),
    messageText(reason),
  ]);
  return [
    h("p", {}, h("strong", {}, `${why.user} ${summary}.`), ` Roles: ${[...why.roles, "member"].join(", ")}.`),
    table(["Right", "Allowed", "Reason"], rows, ""),
  ];
}

/**
 * @param {string} path
 * @param {UserInfo[]} users
 * @param {Session} session
 */
function whyForm(path, users, session) {
  const user = select(
    users.map(({ name }) => [name, name]),
    users.find(({ name }) => name !== session.user)?.name,
  );
  const [time, result] = [h("input", { type: "datetime-local" }), h("div", { role: "status" })];
  const check = async () => {
    const at = time.value && new Date(time.value).toISOString();
    fill(result, accessReport(await get("why", { path, user: user.value, at })));
  };
  return [
    box("inline", form([field("User", user), field("Time (default: now)", time)], [h("button", {}, "Check")], check)),
    result,
  ];
}

/** @type {View} */
export async function share({ path }, session) {
  const [entries, users, ownAccess, links] = await Promise.all([
    get("acl", { path }),
    get("users"),
    get("why", { path }),
    get("links"),
  ]);
  const mayEdit = session.admin || permits(ownAccess, "a");
  return [
    breadcrumbs(path),
    heading(
      ["Share ", safeText(baseName(path) || "all files")],
      h("a", { className: "button", href: viewUrl("files", path) }, "Back to files"),
    ),
    section(
      "Members",
      mayEdit && button([icon("plus"), "Give access"], () => editEntry(path, users), { className: "primary" }),
      aclTable(path, entries, users, mayEdit, session),
      hint(
        mayEdit
          ? "An entry applies to everything below its folder. A user gets the rights of all matching entries, except those that are denied."
          : "You do not have permission to change who has access here.",
      ),
    ),
    section("Check a user's access", null, whyForm(path, users, session)),
    section(
      "Links",
      permits(ownAccess, "r") && button([icon("plus"), "Create a link"], () => createLink(path)),
      linkTable(links.filter((link) => isWithin(path, link.path) || isWithin(link.path, path))),
      hint("Anyone who has a link can read its files without an account, as long as the link's creator can read them."),
    ),
    ownAccess.owners.length > 0 && (mayEdit || ownAccess.owners.includes(session.user)) && lockSection(path),
  ];
}
