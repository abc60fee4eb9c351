// Read-only links for people with no account.

import { post, remove } from "./api.js";
import { ask, button, changed, reveal } from "./dialogs.js";
import { field, select, table } from "./dom.js";
import { when } from "./format.js";
import { pathLink, refresh } from "./place.js";

/** @type {[string, string][]} */
const LIVES = [
  ["1h", "An hour"],
  ["24h", "A day"],
  ["168h", "A week"],
  ["720h", "30 days"],
  ["8760h", "A year"],
];

/** @param {string} path */
export function makeLink(path) {
  const life = select(LIVES, "168h");
  ask(`Link to ${path}`, field("It works for", life), "Make the link", async () => {
    /** @type {{ url: string, notes: string[] }} */
    const made = await post("links", { path, ttl: life.value });
    // The address by which this browser came is known to work, unless only this machine can use it.
    const isLocal = /^(localhost$|127\.|\[::1\])/.test(location.hostname);
    const url = isLocal ? made.url : made.url.replace(/^https:\/\/[^/]+/, location.origin);
    reveal(
      "Your link",
      "Anyone who has it can read, and change nothing. It works while this peer runs.",
      url,
      isLocal ? made.notes : [],
    );
    refresh();
  });
}

/** @param {Link[]} links */
export function linkTable(links) {
  const rows = links.map(({ id, path, user, expires }) => [
    pathLink(path),
    user,
    when(expires),
    button("Revoke", () => remove("links", { id }).then(changed), { ariaLabel: `Revoke the link to ${path}` }),
  ]);
  return table(["Leads to", "Made by", "Expires", ""], rows, "There are no links.");
}
