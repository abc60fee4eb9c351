// The locks that editors hold on a path, for its owner and for users who may set its ACL.

import { get, remove } from "./api.js";
import { button, confirmDialog, errorMessage } from "./dialogs.js";
import { box, fill, hint, section, table } from "./dom.js";
import { formatTime, messageText, safeText } from "./format.js";
import { pathLink, refresh } from "./place.js";

/** @param {LockInfo} lock */
function row({ path, holder, client, expires }) {
  const lift = () =>
    confirmDialog(
      `Lift the lock on ${path}?`,
      `If ${holder} still has it open, their next save will be refused.`,
      "Lift",
      () => remove("locks", { path }).then(refresh),
    );
  return [
    pathLink(path),
    holder,
    safeText(client),
    formatTime(expires),
    button("Lift", lift, { ariaLabel: `Lift the lock on ${path}` }),
  ];
}

/**
 * Contacting an offline owner takes seconds, so the section is filled in when the answer arrives.
 * @param {string} path
 */
export function lockSection(path) {
  const list = box("", hint("Asking the owners…"));
  get("locks", { path }).then(
    ({ locks, gaps }) =>
      fill(
        list,
        table(["Path", "Held by", "Program", "Expires", ""], locks.map(row), "There are no locks."),
        gaps.map((gap) => hint(messageText(gap))),
      ),
    (error) => fill(list, hint(errorMessage(error))),
  );
  return section("Locks", null, list);
}
