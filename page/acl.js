// The ACL's entries in words, and the dialog that edits one.

import { change } from "./api.js";
import { ask, button, changed } from "./dialogs.js";
import { badge, box, choice, field, h, hint, nameInput, select, table } from "./dom.js";
import { name } from "./format.js";
import { to } from "./place.js";

const RIGHTS = { r: "read", l: "list", w: "change files", i: "add", d: "delete", a: "set access" };
const PRESETS = { rl: "Read", rlwid: "Read and write", i: "Upload only (drop box)", rlwida: "Full control" };
const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/** No role has a space in its name. */
const NEW_ROLE = "new role";

/** @param {string} grant Such as `rlv(rwid)`. */
function split(grant) {
  const [, letters = "", reserve = ""] = /^([^v]*)(?:v\((.*)\))?/.exec(grant) ?? [];
  return { letters, reserve };
}

/** @param {string} who */
function person(who) {
  return who === "member" ? "Every member" : who.startsWith("user:") ? who.slice(5) : `Role ${who}`;
}

/** @param {AclEntry} entry */
function rightsInWords({ rights, negative }) {
  const { letters, reserve } = split(rights);
  const words = Object.entries(RIGHTS).filter(
    ([letter]) => letters.includes(letter) && (negative || letter !== "l" || !letters.includes("r")),
  );
  const all = [
    ...words.map(([, word]) => word),
    ...(rights.includes("v") ? [`create a private folder${reserve && ` (${reserve})`}`] : []),
  ];
  return [negative && badge("denied", "bad"), all.join(", ")];
}

/** @param {string} time */
function clock(time) {
  return time.replace(/^(\d\d:\d\d):00$/, "$1");
}

/** @param {TimeWindow} [window] */
function windowInWords(window) {
  if (!window) return "Always";
  const parts = [window.time?.map(clock).join("–"), window.days?.replaceAll(",", " "), window.date?.join(" to ")];
  return `${parts.filter(Boolean).join(", ")} (${window.zone})`;
}

/**
 * @param {string} path
 * @param {AclEntry[]} entries
 * @param {UserInfo[]} users
 * @param {boolean} mayEdit
 * @param {Session} session
 */
export function aclTable(path, entries, users, mayEdit, session) {
  /** @param {AclEntry} entry */
  const row = (entry) => {
    const { folder, who, negative } = entry;
    const isHere = folder.normalize() === path.normalize();
    const drop = () => change("set_acl", { folder, entries: [[who, "none"]], negative }).then(changed);
    const buttons = [
      button("Edit", () => editEntry(folder, users, entry), { ariaLabel: `Edit ${person(who)}` }),
      button("Remove", drop, { ariaLabel: `Remove ${person(who)}` }),
    ];
    return [
      person(who),
      rightsInWords(entry),
      windowInWords(entry.window),
      [
        isHere ? "This path" : h("a", { href: to("share", folder) }, name(folder)),
        entry.scope === "admin" && badge("set by an admin"),
      ],
      isHere && mayEdit && (entry.scope !== "admin" || session.admin) && buttons,
    ];
  };
  return table(
    ["Who", "Rights", "When", "Set on", ""],
    entries.map(row),
    "There are no access entries, so only the owner can open this path.",
  );
}

/**
 * @param {UserInfo[]} users
 * @param {string} [fixed]
 */
function whoField(users, fixed) {
  const roles = [...new Set(users.flatMap((user) => user.roles))].sort();
  const known = fixed ? [fixed] : ["member", ...roles, ...users.map((user) => `user:${user.name}`)];
  const who = select(known.map((one) => [one, person(one)]));
  if (!fixed) who.append(h("option", { value: NEW_ROLE }, "A new role…"));
  if (!fixed) who.prepend(h("option", { value: "", selected: true, disabled: true }, "Choose…"));
  const role = nameInput({ required: false });
  const roleField = Object.assign(field("Role name", role), { hidden: true });
  who.required = true;
  who.onchange = () => {
    role.required = who.value === NEW_ROLE;
    roleField.hidden = !role.required;
  };
  return { element: [field("Who", who), roleField], read: () => (role.required ? role.value.trim() : who.value) };
}

/** @param {AclEntry} [entry] */
function rightsField(entry) {
  const given = split(entry?.rights ?? "rl");
  const boxes = Object.entries(RIGHTS).map(([value, word]) => ({
    word,
    input: h("input", { type: "checkbox", value }),
  }));
  const letters = () => boxes.map(({ input }) => (input.checked ? input.value : "")).join("");
  const preset = select([...Object.entries(PRESETS), ["", "Custom"]]);
  /** @param {string} wanted */
  const tick = (wanted) => {
    for (const { input } of boxes) input.checked = wanted.includes(input.value);
  };
  const showPreset = () => {
    preset.value = Object.hasOwn(PRESETS, letters()) ? letters() : "";
  };
  const reserve = h("input", { type: "checkbox", checked: entry?.rights.includes("v") ?? false });
  const negative = h("input", { type: "checkbox", checked: entry?.negative ?? false, disabled: !!entry });
  tick(entry?.negative ? given.letters : given.letters.replace("r", "rl"));
  showPreset();
  preset.onchange = () => preset.value && tick(preset.value);
  const ticks = h(
    "fieldset",
    { onchange: showPreset },
    h("legend", { className: "unseen" }, "Individual rights"),
    boxes.map(({ word, input }) => choice(word, input)),
  );
  const read = () => {
    const rights = letters() + (reserve.checked ? (negative.checked ? "v" : `v(${given.reserve || "rwid"})`) : "");
    if (!rights) throw new Error("Select at least one right.");
    return { rights, negative: negative.checked };
  };
  const extras = [
    choice("Allow creating a private folder", reserve),
    choice("Deny these rights, even if other entries grant them", negative),
  ];
  return { element: [field("Rights", preset), ticks, box("field", extras)], read };
}

/** @param {TimeWindow} [window] */
function windowField(window) {
  /** @type {(type: string, values?: string[]) => [HTMLInputElement, HTMLInputElement]} */
  const pair = (type, values) => [
    h("input", { type, value: values?.[0] ?? "" }),
    h("input", { type, value: values?.[1] ?? "" }),
  ];
  const [times, dates] = [pair("time", window?.time?.map(clock)), pair("date", window?.date)];
  for (const input of times) if (input.value.length > 5) input.step = "1";
  const days = DAYS.map((value) =>
    h("input", { type: "checkbox", value, checked: window?.days?.includes(value) ?? false }),
  );
  const zone = nameInput({ value: window?.zone ?? Intl.DateTimeFormat().resolvedOptions().timeZone, required: false });
  /** @type {(inputs: HTMLInputElement[], what: string) => string[] | undefined} */
  const both = (inputs, what) => {
    const values = inputs.map((input) => input.value).filter(Boolean);
    if (values.length === 1) throw new Error(`Enter both ${what}, or leave both empty.`);
    return values.length > 0 ? values : undefined;
  };
  const read = () => {
    const ticked = days.filter((day) => day.checked).map((day) => day.value);
    const parts = { time: both(times, "times"), date: both(dates, "days"), days: ticked.join() || undefined };
    return Object.values(parts).some(Boolean) ? { ...parts, zone: zone.value.trim() } : null;
  };
  const element = h(
    "details",
    { open: !!window },
    h("summary", {}, "Only at certain times"),
    box("pair", field("Start time", times[0]), field("End time", times[1])),
    box("pair", field("First day", dates[0]), field("Last day", dates[1])),
    h(
      "fieldset",
      {},
      h("legend", {}, "Weekdays"),
      days.map((day) => choice(day.value, day)),
    ),
    field("Time zone", zone),
    hint("Fields that you leave empty do not restrict access."),
  );
  return { element, read };
}

/**
 * @param {string} folder
 * @param {UserInfo[]} users
 * @param {AclEntry} [entry] The one to change, if it is no new one.
 */
export function editEntry(folder, users, entry) {
  const [who, grant, window] = [whoField(users, entry?.who), rightsField(entry), windowField(entry?.window)];
  ask(`Access to ${folder}`, [who.element, grant.element, window.element], "Save", () => {
    const { rights, negative } = grant.read();
    return change("set_acl", { folder, entries: [[who.read(), rights]], negative, window: window.read() }).then(
      changed,
    );
  });
}
