// What the user presses, and how the page answers: buttons, forms, dialogs, menus and notices.

import { Refusal } from "./api.js";
import { box, fill, h, hint, part } from "./dom.js";
import { tame } from "./format.js";
import { refresh } from "./place.js";

/** @typedef {() => unknown} Action */

/** @param {unknown} error */
export function explain(error) {
  const message = error instanceof Error ? error.message : String(error);
  return message.split("\n").map(tame).join("\n");
}

/**
 * Only news goes away by itself.
 * @param {string} text
 * @param {"news" | "working" | "bad"} kind
 */
export function toast(text, kind = "news") {
  const close = h("button", { type: "button", className: "quiet", ariaLabel: "Dismiss" }, "×");
  const notice = box(`toast ${kind}`, h("span", {}, text), close);
  close.onclick = () => notice.remove();
  part("toasts").append(notice);
  if (kind === "news") setTimeout(() => notice.remove(), 4000 + 60 * text.length);
  return notice;
}

/**
 * Shows what the peer had to say of a change, and then its result.
 * @param {Outcome} outcome
 */
export function changed(outcome) {
  for (const note of outcome.notes ?? []) toast(tame(note));
  refresh();
}

/**
 * Runs `action`, once at a time. The control is not disabled meanwhile, since that would lose the focus.
 * @param {HTMLElement} control
 * @param {Action} action
 * @param {(problem: string) => void} complain
 */
async function run(control, action, complain = (problem) => toast(problem, "bad")) {
  if (control.ariaBusy) return;
  control.ariaBusy = "true";
  try {
    await action();
  } catch (error) {
    complain(explain(error));
    if (error instanceof Refusal && error.status === 401) dispatchEvent(new Event("signedout"));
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
 * A form that shows its own failure, and keeps what was typed.
 * @param {Child} fields
 * @param {HTMLElement[]} buttons The last submits.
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
  const element = h("dialog", { ariaLabel: tame(title) });
  fill(
    element,
    h("h2", {}, tame(title)),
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
 * @param {string} verb
 * @param {Action} action
 * @param {"primary" | "danger"} className
 */
export function ask(title, fields, verb, action, className = "primary") {
  dialog(title, (close) =>
    form(fields, [button("Cancel", close), h("button", { className }, verb)], async () => {
      await action();
      close();
    }),
  );
}

/**
 * Asks before something that cannot be undone.
 * @param {string} title
 * @param {string} consequence
 * @param {string} verb
 * @param {Action} action
 */
export function makeSure(title, consequence, verb, action) {
  ask(title, h("p", {}, tame(consequence)), verb, action, "danger");
}

/**
 * @param {string} text
 * @param {string} what Names it for a screen reader.
 */
export function copyable(text, what) {
  const copy = async () => {
    await navigator.clipboard.writeText(text);
    fill(copier, "Copied");
  };
  const copier = button("Copy", copy, { ariaLabel: `Copy ${what}` });
  return box("copyable", h("code", {}, text), copier);
}

/**
 * Shows a secret that the peer cannot show again.
 * @param {string} title
 * @param {string} advice
 * @param {string} secret
 * @param {string[]} notes
 */
export function reveal(title, advice, secret, notes = []) {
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
  const [at, size] = [opener.getBoundingClientRect(), element.getBoundingClientRect()];
  element.style.left = `${Math.max(8, at.right - size.width)}px`;
  element.style.top = `${at.bottom + size.height > innerHeight ? Math.max(8, at.top - size.height) : at.bottom}px`;
  entries[0]?.focus();
}
