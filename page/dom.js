// Builds elements. A string always becomes a text node, never markup.

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties = {}, ...children) {
  return fill(Object.assign(document.createElement(tag), properties), children);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  return fill(element, children);
}

/**
 * Replaces the children of `element`. Flattens arrays, and skips falsy values.
 * @template {Element} E
 * @param {E} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  /** @param {Child} child */
  const add = (child) => {
    if (Array.isArray(child)) child.forEach(add);
    else if (child) element.append(child);
  };
  element.replaceChildren();
  add(children);
  return element;
}

/** @param {string} id */
export function elementById(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @param {string} className
 * @param {Child[]} children
 */
export function box(className, ...children) {
  return h("div", { className }, children);
}

/** @param {Child[]} children */
export function hint(...children) {
  return h("p", { className: "hint" }, children);
}

/**
 * @param {string} text
 * @param {"plain" | "good" | "warn" | "bad"} tone
 */
export function badge(text, tone = "plain") {
  return h("span", { className: `badge ${tone}` }, text);
}

/** @param {boolean} online */
export function onlineBadge(online) {
  return online ? badge("online", "good") : badge("offline", "warn");
}

/**
 * The title of a view, with the buttons that apply to the whole view.
 * @param {Child} title
 * @param {Child[]} actions
 */
export function heading(title, ...actions) {
  return box("heading", h("h1", {}, title), box("actions", actions));
}

/**
 * @param {string} title
 * @param {Child} actions
 * @param {Child[]} children
 */
export function section(title, actions, ...children) {
  return h("section", { className: "card" }, box("heading", h("h2", {}, title), box("actions", actions)), children);
}

/**
 * On a narrow screen each row becomes a block, and each cell shows its column's name.
 * @param {string[]} columns An empty name is for a column of buttons.
 * @param {Child[][]} rows
 * @param {string} ifEmpty
 */
export function table(columns, rows, ifEmpty) {
  if (rows.length === 0) return hint(ifEmpty);
  /** @type {(content: Child, at: number) => HTMLElement} */
  const cell = (content, index) => {
    const element = h("td", {}, box(columns[index] ? "cell" : "actions", content));
    element.dataset.column = columns[index];
    return element;
  };
  const names = columns.map((name) =>
    h("th", { scope: "col" }, name || h("span", { className: "visually-hidden" }, "Actions")),
  );
  const body = rows.map((row) => h("tr", {}, row.map(cell)));
  return h("table", { className: "stacking" }, h("thead", {}, h("tr", {}, names)), h("tbody", {}, body));
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @param {string} [note]
 */
export function field(label, control, note) {
  return box("field", h("label", {}, h("span", {}, label), control), note && hint(note));
}

/**
 * @param {string} label
 * @param {HTMLInputElement} control A checkbox.
 */
export function checkboxField(label, control) {
  return h("label", { className: "choice" }, control, label);
}

/**
 * An input for names and paths, with automatic capitalization and spell checking turned off.
 * @param {Partial<HTMLInputElement>} properties
 */
export function nameInput(properties = {}) {
  return h("input", { required: true, autocapitalize: "off", spellcheck: false, autocomplete: "off", ...properties });
}

/**
 * @param {[value: string, label: string][]} options
 * @param {string} [chosen]
 */
export function select(options, chosen) {
  return h(
    "select",
    {},
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );
}
