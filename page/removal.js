// The dialog that removes a user or a peer.

import { post, RequestError } from "./api.js";
import { formDialog, showOutcome } from "./dialogs.js";
import { checkboxField, h } from "./dom.js";

/**
 * If a pool needs what is being removed, the dialog shows the reason, and then offers to force the removal.
 * @param {string} title
 * @param {string} consequence
 * @param {{ change: string, user?: string, peer?: string }} change
 */
export function confirmRemoval(title, consequence, change) {
  const force = h("input", { type: "checkbox" });
  const forceField = h(
    "div",
    { hidden: true },
    checkboxField("Remove even if a pool's files become unreadable", force),
  );
  const remove = async () => {
    try {
      showOutcome(await post(`changes?force=${force.checked}`, change));
    } catch (error) {
      if (error instanceof RequestError && error.status === 409) forceField.hidden = false;
      throw error;
    }
  };
  formDialog(title, [h("p", {}, consequence), forceField], "Remove", remove, "danger");
}
