// The dialogs that remove a user or a peer.

import { post, RequestError } from "./api.js";
import { formDialog, showOutcome } from "./dialogs.js";
import { checkboxField, h } from "./dom.js";

/**
 * A way to send a change that removes peers. If a pool needs one of them, the change fails with the reason, and
 * `forceField` then appears, with which the user can force it.
 */
export function forcibleRemoval() {
  const force = h("input", { type: "checkbox" });
  const forceField = h(
    "div",
    { hidden: true },
    checkboxField("Remove even if a pool's files become unreadable", force),
  );
  /** @param {{ change: string, user?: string, peer?: string, peers?: boolean }} change */
  const send = async (change) => {
    try {
      return await post(`changes?force=${force.checked}`, change);
    } catch (error) {
      if (error instanceof RequestError && error.status === 409) forceField.hidden = false;
      throw error;
    }
  };
  return { forceField, send };
}

/**
 * @param {string} title
 * @param {string} consequence
 * @param {{ change: string, user?: string, peer?: string }} change
 */
export function confirmRemoval(title, consequence, change) {
  const { forceField, send } = forcibleRemoval();
  formDialog(title, [h("p", {}, consequence), forceField], "Remove", () => send(change).then(showOutcome), "danger");
}
