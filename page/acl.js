// The table of ACL entries, and the dialog for editing an entry.

import { change } from "./api.js";
import { button, formDialog, showOutcome } from "./dialogs.js";
import { badge, box, checkboxField, field, h, hint, nameInput, select, table } from "./dom.js";
import { safeText } from "./format.js";
import { viewUrl } from "./place.js";

const RIGHTS = { r: "read", l: "list", w: "change files", i: "add", d: "delete", a: "set access" };
const PRESETS = { rl: "Read", rlwid: "Read and write", i: "Upload only (drop box)", rlwida: "Full control" };
const DAYS = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
/** The value of the "new role" option. It cannot clash with a role, because role names contain no spaces. */
const NEW_ROLE = "new role";

/** @param {string} grant Such as `rlv(rwid)`. */
function parseGrant(grant) {
  const [, letters = "", reserve = ""] = /^([^v]*)(?:v\((.*)\))?/.exec(grant) ?? [];
  return { letters, reserve };
}

/** @param {string} who */
function describeWho(who) {
  return who === "member" ? "Every member" : who.startsWith("user:") ? who.slice(5) : `Role ${who}`;
}

/** @param {AclEntry} entry */
function describeRights({ rights, negative }) {
  const { letters, reserve } = parseGrant(rights);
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
function trimSeconds(time) {
  return time.replace(/^(\d\d:\d\d):00$/, "$1");
}

/** @param {TimeWindow} [window] */
function describeWindow(window) {
  if (!window) return "Always";
  const parts = [window.time?.map(trimSeconds).join("–"), window.days?.replaceAll(",", " "), window.date?.join(" to ")];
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
    const removeEntry = () => change("set_acl", { folder, entries: [[who, "none"]], negative }).then(showOutcome);
    const buttons = [
      button("Edit", () => editEntry(folder, users, entry), { ariaLabel: `Edit ${describeWho(who)}` }),
      button("Remove", removeEntry, { ariaLabel: `Remove ${describeWho(who)}` }),
    ];
    return [
      describeWho(who),
      describeRights(entry),
      describeWindow(entry.window),
      [
        isHere ? "This path" : h("a", { href: viewUrl("share", folder) }, safeText(folder)),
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
 * @param {string} [existingWho]
 */
function whoField(users, existingWho) {
  const roles = [...new Set(users.flatMap((user) => user.roles))].sort();
  const known = existingWho ? [existingWho] : ["member", ...roles, ...users.map((user) => `user:${user.name}`)];
  const who = select(known.map((one) => [one, describeWho(one)]));
  if (!existingWho) who.append(h("option", { value: NEW_ROLE }, "A new role…"));
  if (!existingWho) who.prepend(h("option", { value: "", selected: true, disabled: true }, "Choose…"));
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
  const given = parseGrant(entry?.rights ?? "rl");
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
  const checkboxes = h(
    "fieldset",
    { onchange: showPreset },
    h("legend", { className: "visually-hidden" }, "Individual rights"),
    boxes.map(({ word, input }) => checkboxField(word, input)),
  );
  const read = () => {
    const rights = letters() + (reserve.checked ? (negative.checked ? "v" : `v(${given.reserve || "rwid"})`) : "");
    if (!rights) throw new Error("Select at least one right.");
    return { rights, negative: negative.checked };
  };
  const extras = [
    checkboxField("Allow creating a private folder", reserve),
    checkboxField("Deny these rights, even if other entries grant them", negative),
  ];
  return { element: [field("Rights", preset), checkboxes, box("field", extras)], read };
}

/** @param {TimeWindow} [window] */
function windowField(window) {
  /** @type {(type: string, values?: string[]) => [HTMLInputElement, HTMLInputElement]} */
  const pair = (type, values) => [
    h("input", { type, value: values?.[0] ?? "" }),
    h("input", { type, value: values?.[1] ?? "" }),
  ];
  const [times, dates] = [pair("time", window?.time?.map(trimSeconds)), pair("date", window?.date)];
  for (const input of times) if (input.value.length > 5) input.step = "1";
  const days = DAYS.map((value) =>
    h("input", { type: "checkbox", value, checked: window?.days?.includes(value) ?? false }),
  );
  const zone = nameInput({ value: window?.zone ?? Intl.DateTimeFormat().resolvedOptions().timeZone, required: false });
  /** @type {(inputs: HTMLInputElement[], what: string) => string[] | undefined} */
  const bothOrNeither = (inputs, what) => {
    const values = inputs.map((input) => input.value).filter(Boolean);
    if (values.length === 1) throw new Error(`Enter both ${what}, or leave both empty.`);
    return values.length > 0 ? values : undefined;
  };
  const read = () => {
    const ticked = days.filter((day) => day.checked).map((day) => day.value);
    const parts = {
      time: bothOrNeither(times, "times"),
      date: bothOrNeither(dates, "days"),
      days: ticked.join() || undefined,
    };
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
      days.map((day) => checkboxField(day.value, day)),
    ),
    field("Time zone", zone),
    hint("Fields that you leave empty do not restrict access."),
  );
  return { element, read };
}

/**
 * @param {string} folder
 * @param {UserInfo[]} users
 * @param {AclEntry} [entry] The entry to edit. Omit it to create one.
 */
export function editEntry(folder, users, entry) {
  const [who, grant, window] = [whoField(users, entry?.who), rightsField(entry), windowField(entry?.window)];
  formDialog(`Access to ${folder}`, [who.element, grant.element, window.element], "Save", () => {
    const { rights, negative } = grant.read();
    return change("set_acl", { folder, entries: [[who.read(), rights]], negative, window: window.read() }).then(
      showOutcome,
    );
  });
}
