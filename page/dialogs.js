// Interactive components: buttons, forms, dialogs, menus and toasts.

import { RequestError } from "./api.js";
import { box, elementById, fill, h, hint } from "./dom.js";
import { escapeControls } from "./format.js";
import { refresh } from "./place.js";

/** @typedef {() => unknown} Action */

/** @param {unknown} error */
export function errorMessage(error) {
  const message = error instanceof Error ? error.message : String(error);
  return message.split("\n").map(escapeControls).join("\n");
}

/**
 * Shows a notification. Only the "info" kind disappears automatically.
 * @param {string} text
 * @param {"info" | "working" | "bad"} kind
 */
export function toast(text, kind = "info") {
  const close = h("button", { type: "button", className: "quiet", ariaLabel: "Dismiss" }, "×");
  const notice = box(`toast ${kind}`, h("span", {}, text), close);
  close.onclick = () => notice.remove();
  elementById("toasts").append(notice);
  if (kind === "info") setTimeout(() => notice.remove(), 4000 + 60 * text.length);
  return notice;
}

/**
 * Shows the peer's notes about a change, and refreshes the view.
 * @param {Outcome} outcome
 */
export function showOutcome(outcome) {
  for (const note of outcome.notes ?? []) toast(escapeControls(note));
  refresh();
}

/**
 * Runs `action` unless it is already running. The control is marked busy, because disabling it would lose the focus.
 * @param {HTMLElement} control
 * @param {Action} action
 * @param {(problem: string) => void} onError
 */
async function run(control, action, onError = (problem) => toast(problem, "bad")) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    onError(errorMessage(error));
    if (error instanceof RequestError && error.status === 401) dispatchEvent(new Event("signedout"));
  } finally {
    control.ariaBusy = null;
  }
}

/**
 * @param {Child} label
 * @param {Action} action
 * @param {Partial<HTMLButtonElement>} properties
 */
export function button(label, action, properties = {}) {
  const element = h("button", { type: "button", ...properties }, label);
  element.onclick = () => run(element, action);
  return element;
}

/**
 * A form that shows an error inline, and keeps the user's input.
 * @param {Child} fields
 * @param {HTMLElement[]} buttons The last one is the submit button.
 * @param {Action} action
 */
export function form(fields, buttons, action) {
  const problem = h("p", { className: "problem", role: "alert" });
  const element = h("form", {}, fields, problem, box("actions", buttons));
  element.onsubmit = (event) => {
    event.preventDefault();
    fill(problem);
    run(buttons.at(-1) ?? element, action, (text) => fill(problem, text));
  };
  return element;
}

/**
 * @param {string} title
 * @param {(close: () => void) => Child} content
 */
export function dialog(title, content) {
  const element = h("dialog", { ariaLabel: escapeControls(title) });
  fill(
    element,
    h("h2", {}, escapeControls(title)),
    content(() => element.close()),
  );
  element.onclose = () => element.remove();
  document.body.append(element);
  element.showModal();
}

/**
 * A dialog that closes once `action` has succeeded.
 * @param {string} title
 * @param {Child} fields
 * @param {string} submitLabel
 * @param {Action} action
 * @param {"primary" | "danger"} className
 */
export function formDialog(title, fields, submitLabel, action, className = "primary") {
  dialog(title, (close) =>
    form(fields, [button("Cancel", close), h("button", { className }, submitLabel)], async () => {
      await action();
      close();
    }),
  );
}

/**
 * Asks for confirmation before an action that cannot be undone.
 * @param {string} title
 * @param {string} consequence
 * @param {string} submitLabel
 * @param {Action} action
 */
export function confirmDialog(title, consequence, submitLabel, action) {
  formDialog(title, h("p", {}, escapeControls(consequence)), submitLabel, action, "danger");
}

/**
 * @param {string} text
 * @param {string} what Completes the button's label "Copy …" for screen readers.
 */
export function copyable(text, what) {
  const copy = async () => {
    await navigator.clipboard.writeText(text);
    fill(copyButton, "Copied");
  };
  const copyButton = button("Copy", copy, { ariaLabel: `Copy ${what}` });
  return box("copyable", h("code", {}, text), copyButton);
}

/**
 * Shows a secret that the peer cannot show again.
 * @param {string} title
 * @param {string} advice
 * @param {string} secret
 * @param {string[]} notes
 */
export function showSecret(title, advice, secret, notes = []) {
  dialog(title, (close) => [
    h("p", {}, advice),
    copyable(secret, "to clipboard"),
    notes.map((note) => h("p", { className: "notice" }, note)),
    hint("Copy it now. It will not be shown again."),
    box("actions", button("Done", close, { className: "primary" })),
  ]);
}

/**
 * @param {HTMLElement} opener
 * @param {([label: string, action: Action] | false)[]} items
 */
export function menu(opener, items) {
  const element = h("div", { className: "menu", popover: "auto", role: "menu" });
  /** @type {(item: [string, Action]) => HTMLElement} */
  const entry = ([label, action]) => {
    const choose = () => {
      element.hidePopover();
      opener.focus();
      return action();
    };
    return button(label, choose, { role: "menuitem" });
  };
  const entries = items.flatMap((item) => (item ? [entry(item)] : []));
  element.onkeydown = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Tab") element.hidePopover();
    if (!step) return;
    event.preventDefault();
    entries.at((entries.indexOf(/** @type {HTMLElement} */ (event.target)) + step) % entries.length)?.focus();
  };
  element.addEventListener("toggle", () => element.matches(":popover-open") || element.remove());
  opener.after(fill(element, entries));
  element.showPopover();
  const [anchor, size] = [opener.getBoundingClientRect(), element.getBoundingClientRect()];
  element.style.left = `${Math.max(8, anchor.right - size.width)}px`;
  element.style.top = `${anchor.bottom + size.height > innerHeight ? Math.max(8, anchor.top - size.height) : anchor.bottom}px`;
  entries[0]?.focus();
}
