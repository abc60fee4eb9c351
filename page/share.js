// Who may open a path, why, and the links to it.

import { aclTable, editEntry } from "./acl.js";
import { get } from "./api.js";
import { button, form } from "./dialogs.js";
import { badge, box, field, fill, h, heading, hint, section, select, table } from "./dom.js";
import { breadcrumbs } from "./files.js";
import { isWithin, last, name, prose } from "./format.js";
import { icon } from "./icons.js";
import { linkTable, makeLink } from "./links.js";
import { to } from "./place.js";

/**
 * @param {Why} why
 * @param {string} right
 */
function permits(why, right) {
  return why.rights.some((ruling) => ruling.right === right && ruling.decision === "Permit");
}

/** @param {Why} why */
function verdict(why) {
  const summary = permits(why, "r")
    ? "can open it"
    : permits(why, "l")
      ? "can see it, but not open it"
      : "cannot open it";
  const rows = why.rights.map(({ right, action, reason }) => [
    `${action}\u00a0(${right})`,
    permits(why, right) ? badge("yes", "good") : badge("no", "bad"),
    prose(reason),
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
  const [time, answer] = [h("input", { type: "datetime-local" }), h("div", { role: "status" })];
  const check = async () => {
    const at = time.value && new Date(time.value).toISOString();
    fill(answer, verdict(await get("why", { path, user: user.value, at })));
  };
  return [
    box("inline", form([field("User", user), field("Time (default: now)", time)], [h("button", {}, "Check")], check)),
    answer,
  ];
}

/** @type {View} */
export async function share({ path }, session) {
  const [entries, users, own, links] = await Promise.all([
    get("acl", { path }),
    get("users"),
    get("why", { path }),
    get("links"),
  ]);
  const mayEdit = session.admin || permits(own, "a");
  return [
    breadcrumbs(path),
    heading(
      ["Share ", name(last(path) || "all files")],
      h("a", { className: "button", href: to("files", path) }, "Back to files"),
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
      permits(own, "r") && button([icon("plus"), "Create a link"], () => makeLink(path)),
      linkTable(links.filter((link) => isWithin(path, link.path) || isWithin(link.path, path))),
      hint("Anyone who has a link can read its files without an account, as long as the link's creator can read them."),
    ),
  ];
}
