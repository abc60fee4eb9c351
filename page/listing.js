// The table of a folder's entries. Only the rows that have been scrolled to are made, so a large folder is quick.

import { actionsFor } from "./actions.js";
import { get } from "./api.js";
import { button, menu } from "./dialogs.js";
import { badge, box, fill, h, presence } from "./dom.js";
import { bytes, counted, join, name, when } from "./format.js";
import { icon } from "./icons.js";
import { to } from "./place.js";

const ROWS_AT_A_TIME = 150;
const ALPHABET = new Intl.Collator(undefined, { numeric: true });

/** @type {Record<"Name" | "Size" | "Modified", (a: FileInfo, b: FileInfo) => number>} */
const ORDERS = {
  Name: (a, b) => ALPHABET.compare(a.name, b.name),
  Size: (a, b) => (a.size ?? 0) - (b.size ?? 0),
  Modified: (a, b) => Date.parse(a.modified ?? "1970") - Date.parse(b.modified ?? "1970"),
};

/** How the last folder was shown, so that it stays so when it is drawn again. */
const view = {
  path: "",
  filter: "",
  rows: ROWS_AT_A_TIME,
  order: /** @type {keyof typeof ORDERS} */ ("Name"),
  sign: 1,
};

/**
 * @param {FileInfo} entry
 * @param {boolean} isInPin Its folder says so already.
 */
export function marks(entry, isInPin = false) {
  const showsPin = entry.pinned && !isInPin;
  return [
    entry.waiting && badge("waiting to sync", "warn"),
    showsPin && badge("pinned"),
    entry.cached && !showsPin && badge(entry.kind === "folder" && !entry.pinned ? "listing cached" : "cached"),
  ];
}

/**
 * @param {Listing} folder
 * @param {FileInfo} entry
 * @param {Promise<Map<string, Exposure[]>>} owners
 * @param {Session} session
 */
function row(folder, entry, owners, session) {
  const path = join(folder.path, entry.name);
  const whose = h("span", { className: "cell" });
  owners.then((all) =>
    fill(
      whose,
      all.get(path.normalize())?.map((one) => [one.owner, presence(one.online)]),
    ),
  );
  const showActions = async () => {
    // An entry's rights can differ from its folder's. One that cannot be looked at has none.
    const { rights } = await get("files", { path, shallow: "true" }).catch(() => ({ rights: "" }));
    menu(more, actionsFor(path, entry, rights, session, false));
  };
  const more = button(icon("more"), showActions, {
    className: "quiet",
    ariaLabel: `Actions for ${entry.name}`,
    ariaHasPopup: "menu",
  });
  const link = h("a", { href: to("files", path) }, icon(entry.kind), name(entry.name));
  return h(
    "tr",
    {},
    h("td", {}, box("cell", link, whose, marks(entry, folder.pinned))),
    h("td", { className: "Size" }, bytes(entry.size)),
    h("td", { className: "Modified" }, when(entry.modified)),
    h("td", { className: "more" }, more),
  );
}

/**
 * @param {Listing} folder
 * @param {Promise<Exposure[]>} exposures
 * @param {Session} session
 */
export function listing(folder, exposures, session) {
  if (view.path !== folder.path) Object.assign(view, { path: folder.path, filter: "", rows: ROWS_AT_A_TIME });
  const owners = exposures.then((all) => Map.groupBy(all, (exposure) => exposure.path.normalize()));
  const [body, count] = [h("tbody"), h("span", { className: "hint", role: "status" })];
  /** @type {FileInfo[]} */
  let matches = [];

  const extend = () => {
    body.append(...matches.slice(body.rows.length, view.rows).map((entry) => row(folder, entry, owners, session)));
    further.hidden = body.rows.length >= matches.length;
  };
  const showMore = () => {
    view.rows += ROWS_AT_A_TIME;
    extend();
  };
  const filter = () => {
    const wanted = view.filter.normalize().toLowerCase();
    matches = folder.entries.filter((entry) => !wanted || entry.name.normalize().toLowerCase().includes(wanted));
    fill(count, wanted && `${matches.length.toLocaleString()} of `, counted(folder.entries.length, "item"));
    fill(body);
    extend();
  };
  const sort = () => {
    folder.entries.sort((a, b) => +(a.kind === "file") - +(b.kind === "file") || view.sign * ORDERS[view.order](a, b));
    for (const head of heads) {
      head.ariaSort = head.className === view.order ? (view.sign > 0 ? "ascending" : "descending") : null;
    }
    filter();
  };
  const heads = /** @type {(keyof typeof ORDERS)[]} */ (Object.keys(ORDERS)).map((order) => {
    const choose = () => {
      Object.assign(view, { order, sign: view.order === order ? -view.sign : 1, rows: ROWS_AT_A_TIME });
      sort();
    };
    return h("th", { scope: "col", className: order }, button(order, choose, { className: "quiet" }));
  });
  const further = button("Show more", showMore, { className: "further" });
  new IntersectionObserver((seen) => seen.at(-1)?.isIntersecting && showMore(), { rootMargin: "600px" }).observe(
    further,
  );
  const search = h("input", {
    type: "search",
    placeholder: "Filter by name",
    ariaLabel: "Filter by name",
    value: view.filter,
  });
  search.oninput = () => {
    Object.assign(view, { filter: search.value, rows: ROWS_AT_A_TIME });
    filter();
  };
  sort();
  const head = h(
    "thead",
    {},
    h("tr", {}, heads, h("th", { className: "more" }, h("span", { className: "unseen" }, "Actions"))),
  );
  return box("card", box("heading", search, count), h("table", { className: "entries" }, head, body), further);
}
