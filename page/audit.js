// For admins: the audit log of any peer.

import { get } from "./api.js";
import { button, errorMessage } from "./dialogs.js";
import { box, field, fill, h, heading, hint, select, table } from "./dom.js";
import { escapeControls, formatTime } from "./format.js";
import { viewUrl } from "./place.js";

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
function flatten(value) {
  if (Array.isArray(value)) return value.map(flatten).join(" ");
  if (typeof value !== "object" || value === null) return value ? String(value) : "";
  const parts = Object.entries(value).map(([key, inner]) =>
    inner === true ? key : flatten(inner) && `${key}: ${flatten(inner)}`,
  );
  return parts.filter(Boolean).join(", ");
}

/**
 * @param {AuditEvent} event
 * @returns {string[]} What happened, and its details.
 */
function describeEvent(event) {
  const { change: kind = "change", stamp: _, ...details } = event.change ?? {};
  switch (event.event) {
    case "change":
      return [String(kind).replace("place", "expose"), flatten(details)];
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
  let latestRequestId = 0;
  const list = h("div");
  /** @param {string} [before] */
  const load = async (before) => {
    const params = { topic: topic.value, peer: topic.value === "changes" ? null : peer.value };
    const requestId = ++latestRequestId;
    peer.disabled = !params.peer;
    const page = await get("audit", { ...params, before }).catch(errorMessage);
    if (requestId !== latestRequestId) return;
    if (typeof page === "string") return fill(list, h("p", { className: "problem", role: "alert" }, page));
    events = [...(before ? events : []), ...page.events];
    const rows = events.map((event) => {
      const [what = "", details = ""] = describeEvent(event);
      return [
        h("time", { title: event.time }, formatTime(event.time)),
        escapeControls(event.user),
        escapeControls(what.replaceAll("_", "\u00a0")),
        escapeControls(details),
      ];
    });
    const { next } = page;
    fill(
      list,
      table(["When", "Who", "What", "Details"], rows, "There are no events."),
      next && button("Show older", () => load(next), { className: "show-more" }),
    );
  };
  for (const control of [topic, peer]) {
    control.onchange = () => {
      history.replaceState(null, "", viewUrl("audit", "", { topic: topic.value, peer: peer.value }));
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
