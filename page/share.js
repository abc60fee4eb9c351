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
    table(["Right", "Allowed", "Because"], rows, ""),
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
    box("inline", form([field("User", user), field("When, if not now", time)], [h("button", {}, "Check")], check)),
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
      h("a", { className: "button", href: to("files", path) }, "Back to it"),
    ),
    section(
      "Members",
      mayEdit && button([icon("plus"), "Give access"], () => editEntry(path, users), { className: "primary" }),
      aclTable(path, entries, users, mayEdit, session),
      hint(
        mayEdit
          ? "An entry covers everything below its folder. Entries add up, and a denial wins."
          : "You may not change who has access here.",
      ),
    ),
    section("Why can't someone open it?", null, whyForm(path, users, session)),
    section(
      "Links",
      permits(own, "r") && button([icon("plus"), "Make a link"], () => makeLink(path)),
      linkTable(links.filter((link) => isWithin(path, link.path) || isWithin(link.path, path))),
      hint("Anyone who has a link can read what it leads to, with no account, for as long as its maker can."),
    ),
  ];
}
