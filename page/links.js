// Read-only links for people with no account.

import { post, remove } from "./api.js";
import { button, formDialog, showOutcome, showSecret } from "./dialogs.js";
import { field, select, table } from "./dom.js";
import { formatTime } from "./format.js";
import { pathLink, refresh } from "./place.js";

/** @type {[string, string][]} */
const LIFETIMES = [
  ["1h", "1 hour"],
  ["24h", "1 day"],
  ["168h", "1 week"],
  ["720h", "30 days"],
  ["8760h", "1 year"],
];

/** @param {string} path */
export function createLink(path) {
  const lifetime = select(LIFETIMES, "168h");
  formDialog(`Link to ${path}`, field("Expires after", lifetime), "Create link", async () => {
    /** @type {{ url: string, notes: string[], address_warning?: string }} */
    const link = await post("links", { path, ttl: lifetime.value });
    // Prefer the address that this browser is using, which is known to work, unless it is a loopback address.
    const isLocal = /^(localhost$|127\.|\[::1\])/.test(location.hostname);
    const url = isLocal ? link.url : link.url.replace(/^https:\/\/[^/]+/, location.origin);
    showSecret(
      "Your link",
      "Anyone who has this link gets read-only access. It works only while this peer is running.",
      url,
      isLocal ? link.notes : link.notes.filter((note) => note !== link.address_warning),
    );
    refresh();
  });
}

/** @param {Link[]} links */
export function linkTable(links) {
  const rows = links.map(({ id, path, user, expires }) => [
    pathLink(path),
    user,
    formatTime(expires),
    button("Revoke", () => remove("links", { id }).then(showOutcome), { ariaLabel: `Revoke the link to ${path}` }),
  ]);
  return table(["Path", "Created by", "Expires", ""], rows, "There are no links.");
}
