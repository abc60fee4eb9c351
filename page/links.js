// Read-only links for people with no account.

import { post, remove } from "./api.js";
import { ask, button, changed, reveal } from "./dialogs.js";
import { field, select, table } from "./dom.js";
import { when } from "./format.js";
import { pathLink, refresh } from "./place.js";

/** @type {[string, string][]} */
const LIVES = [
  ["1h", "1 hour"],
  ["24h", "1 day"],
  ["168h", "1 week"],
  ["720h", "30 days"],
  ["8760h", "1 year"],
];

/** @param {string} path */
export function makeLink(path) {
  const life = select(LIVES, "168h");
  ask(`Link to ${path}`, field("Expires after", life), "Create link", async () => {
    /** @type {{ url: string, notes: string[] }} */
    const made = await post("links", { path, ttl: life.value });
    // The address by which this browser came is known to work, unless only this machine can use it.
    const isLocal = /^(localhost$|127\.|\[::1\])/.test(location.hostname);
    const url = isLocal ? made.url : made.url.replace(/^https:\/\/[^/]+/, location.origin);
    reveal(
      "Your link",
      "Anyone who has this link gets read-only access. It works only while this peer is running.",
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
  return table(["Path", "Created by", "Expires", ""], rows, "There are no links.");
}
