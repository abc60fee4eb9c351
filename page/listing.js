// The table of a folder's entries. Rows are created as the user scrolls, so that a large folder opens quickly.

import { actionsFor } from "./actions.js";
import { get } from "./api.js";
import { button, menu } from "./dialogs.js";
import { badge, box, fill, h, onlineBadge } from "./dom.js";
import { formatBytes, formatTime, joinPath, pluralize, safeText } from "./format.js";
import { icon } from "./icons.js";
import { viewUrl } from "./place.js";

const ROWS_AT_A_TIME = 150;
const COLLATOR = new Intl.Collator(undefined, { numeric: true });

/** @type {Record<"Name" | "Size" | "Modified", (a: FileInfo, b: FileInfo) => number>} */
const COMPARATORS = {
  Name: (a, b) => COLLATOR.compare(a.name, b.name),
  Size: (a, b) => (a.size ?? 0) - (b.size ?? 0),
  Modified: (a, b) => Date.parse(a.modified ?? "1970") - Date.parse(b.modified ?? "1970"),
};

/** The filter, sort order and row count of the last folder shown. They are preserved when the view is refreshed. */
const state = {
  path: "",
  filter: "",
  rows: ROWS_AT_A_TIME,
  order: /** @type {keyof typeof COMPARATORS} */ ("Name"),
  sign: 1,
};

/**
 * @param {FileInfo} entry
 * @param {boolean} isParentPinned The parent folder already shows the "pinned" badge.
 */
export function cacheBadges(entry, isParentPinned = false) {
  const showsPin = entry.pinned && !isParentPinned;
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
  const path = joinPath(folder.path, entry.name);
  const ownerCell = h("span", { className: "cell" });
  owners.then((all) =>
    fill(
      ownerCell,
      all.get(path.normalize())?.map((one) => [one.owner, onlineBadge(one.online)]),
    ),
  );
  const showActions = async () => {
    // An entry's rights can differ from its folder's. If the request fails, assume that the user has no rights.
    const { rights } = await get("files", { path, shallow: "true" }).catch(() => ({ rights: "" }));
    menu(more, actionsFor(path, entry, rights, session, false));
  };
  const more = button(icon("more"), showActions, {
    className: "quiet",
    ariaLabel: `Actions for ${entry.name}`,
    ariaHasPopup: "menu",
  });
  const link = h("a", { href: viewUrl("files", path) }, icon(entry.kind), safeText(entry.name));
  return h(
    "tr",
    {},
    h("td", {}, box("cell", link, ownerCell, cacheBadges(entry, folder.pinned))),
    h("td", { className: "Size" }, formatBytes(entry.size)),
    h("td", { className: "Modified" }, formatTime(entry.modified)),
    h("td", { className: "more" }, more),
  );
}

/**
 * @param {Listing} folder
 * @param {Promise<Exposure[]>} exposures
 * @param {Session} session
 */
export function listing(folder, exposures, session) {
  if (state.path !== folder.path) Object.assign(state, { path: folder.path, filter: "", rows: ROWS_AT_A_TIME });
  const owners = exposures.then((all) => Map.groupBy(all, (exposure) => exposure.path.normalize()));
  const [body, count] = [h("tbody"), h("span", { className: "hint", role: "status" })];
  /** @type {FileInfo[]} */
  let matches = [];

  const appendRows = () => {
    body.append(...matches.slice(body.rows.length, state.rows).map((entry) => row(folder, entry, owners, session)));
    showMoreButton.hidden = body.rows.length >= matches.length;
  };
  const showMore = () => {
    state.rows += ROWS_AT_A_TIME;
    appendRows();
  };
  const filter = () => {
    const wanted = state.filter.normalize().toLowerCase();
    matches = folder.entries.filter((entry) => !wanted || entry.name.normalize().toLowerCase().includes(wanted));
    fill(count, wanted && `${matches.length.toLocaleString()} of `, pluralize(folder.entries.length, "item"));
    fill(body);
    appendRows();
  };
  const sort = () => {
    folder.entries.sort(
      (a, b) => +(a.kind === "file") - +(b.kind === "file") || state.sign * COMPARATORS[state.order](a, b),
    );
    for (const head of columnHeaders) {
      head.ariaSort = head.className === state.order ? (state.sign > 0 ? "ascending" : "descending") : null;
    }
    filter();
  };
  const columnHeaders = /** @type {(keyof typeof COMPARATORS)[]} */ (Object.keys(COMPARATORS)).map((order) => {
    const choose = () => {
      Object.assign(state, { order, sign: state.order === order ? -state.sign : 1, rows: ROWS_AT_A_TIME });
      sort();
    };
    return h("th", { scope: "col", className: order }, button(order, choose, { className: "quiet" }));
  });
  const showMoreButton = button("Show more", showMore, { className: "show-more" });
  new IntersectionObserver((observed) => observed.at(-1)?.isIntersecting && showMore(), {
    rootMargin: "600px",
  }).observe(showMoreButton);
  const search = h("input", {
    type: "search",
    placeholder: "Filter by name",
    ariaLabel: "Filter by name",
    value: state.filter,
  });
  search.oninput = () => {
    Object.assign(state, { filter: search.value, rows: ROWS_AT_A_TIME });
    filter();
  };
  sort();
  const head = h(
    "thead",
    {},
    h("tr", {}, columnHeaders, h("th", { className: "more" }, h("span", { className: "visually-hidden" }, "Actions"))),
  );
  return box("card", box("heading", search, count), h("table", { className: "entries" }, head, body), showMoreButton);
}
