// For admins: the audit log of any peer.

import { get } from "./api.js";
import { button, explain } from "./dialogs.js";
import { box, field, fill, h, heading, hint, select, table } from "./dom.js";
import { tame, when } from "./format.js";
import { to } from "./place.js";

/** @type {[string, string][]} */
const TOPICS = [
  ["changes", "Members and policies"],
  ["writes", "Writes to files"],
  ["refusals", "Refusals and failed sign-ins"],
];

/**
 * @param {unknown} value
 * @returns {string}
 */
function flat(value) {
  if (Array.isArray(value)) return value.map(flat).join(" ");
  if (typeof value !== "object" || value === null) return value ? String(value) : "";
  const parts = Object.entries(value).map(([key, inner]) =>
    inner === true ? key : flat(inner) && `${key}: ${flat(inner)}`,
  );
  return parts.filter(Boolean).join(", ");
}

/**
 * @param {AuditEvent} event
 * @returns {string[]} What happened, and its details.
 */
function words(event) {
  const { change: kind = "change", stamp: _, ...details } = event.change ?? {};
  switch (event.event) {
    case "change":
      return [String(kind).replace("place", "expose"), flat(details)];
    case "write":
      return [
        event.action ?? "",
        `${event.from ? `${event.from} to ` : ""}${event.path ?? "(a path that you do not have permission to list)"}`,
      ];
    default:
      return [event.event, event.reason ?? (event.source ? `from ${event.source}` : "")];
  }
}

/** @type {View} */
export async function audit({ query }) {
  const peers = await get("peers");
  const topic = select(TOPICS, query.get("topic") ?? "changes");
  const peer = select(
    peers.map(({ id, user, online }) => [id, `${user}, ${id.slice(0, 8)}${online ? "" : " (offline)"}`]),
    query.get("peer") ?? peers.find((one) => one.authority)?.id,
  );
  /** @type {AuditEvent[]} */
  let events = [];
  let latest = 0;
  const list = h("div");
  /** @param {string} [before] */
  const load = async (before) => {
    const asked = { topic: topic.value, peer: topic.value === "changes" ? null : peer.value };
    const turn = ++latest;
    peer.disabled = !asked.peer;
    const page = await get("audit", { ...asked, before }).catch(explain);
    if (turn !== latest) return;
    if (typeof page === "string") return fill(list, h("p", { className: "problem", role: "alert" }, page));
    events = [...(before ? events : []), ...page.events];
    const rows = events.map((event) => {
      const [what = "", details = ""] = words(event);
      return [
        h("time", { title: event.time }, when(event.time)),
        tame(event.user),
        tame(what.replaceAll("_", "\u00a0")),
        tame(details),
      ];
    });
    const { next } = page;
    fill(
      list,
      table(["When", "Who", "What", "Details"], rows, "There are no events."),
      next && button("Show older", () => load(next), { className: "further" }),
    );
  };
  for (const control of [topic, peer]) {
    control.onchange = () => {
      history.replaceState(null, "", to("audit", "", { topic: topic.value, peer: peer.value }));
      load();
    };
  }
  await load();
  return [
    heading("Audit log"),
    box("card", box("pair", field("Show", topic), field("Logged by peer", peer)), list),
    hint(
      "Changes to members and policies are logged by the authority, writes by the file's owner, and refusals by the peer that refused.",
    ),
  ];
}
