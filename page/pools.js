// The Pools view: the lists of pools and offers, and the status of one pool.

import { get } from "./api.js";
import { button } from "./dialogs.js";
import { badge, box, h, heading, hint, onlineBadge, section, table } from "./dom.js";
import { formatBytes, formatTime, messageText, pluralize, safeText } from "./format.js";
import { currentLocation, pathLink, refresh, viewUrl } from "./place.js";

const JOB_LABELS = { audit: "Audit", repair: "Repair", migration: "Migration" };
/** While files are at risk or a job is running, the view refreshes at this interval. */
const REFRESH_MS = 3000;

let refreshTimer = 0;

/**
 * The `root` parameter distinguishes a pool at "/" from the list of all pools.
 * @param {string} path
 */
export function poolUrl(path) {
  return viewUrl("pools", path, { root: path === "/" ? "1" : null });
}

/** @param {PoolStatus} status */
function healthSection(status) {
  const { at_risk, unreadable, at_risk_paths } = status;
  const badges = [
    at_risk ? badge(`${pluralize(at_risk, "file")} at risk`, "warn") : badge("Every file has all its shards", "good"),
    unreadable > 0 && badge(`${unreadable} unreadable`, "bad"),
    status.to_migrate > 0 && badge(`${status.to_migrate} to migrate`),
  ];
  const jobs = status.jobs.map((job) => [
    h("progress", { max: job.files_total, value: job.files, ariaLabel: JOB_LABELS[job.kind] }),
    hint(
      `${JOB_LABELS[job.kind]}: ${job.files} of ${pluralize(job.files_total, "file")}, ${formatBytes(job.bytes)} so far.`,
    ),
  ]);
  const paths = at_risk_paths.map((path) => h("li", {}, pathLink(path)));
  return section(
    "Health",
    badges,
    paths.length > 0 && [hint("These files have a damaged or unreachable shard:"), h("ul", {}, paths)],
    jobs,
    status.obstacle && h("p", { className: "problem" }, "Repairs are blocked: ", messageText(status.obstacle)),
    hint(
      status.last_audit ? `The last audit finished ${formatTime(status.last_audit)}.` : "No audit has finished yet.",
    ),
  );
}

/** @param {PoolStatus} status */
function spaceSection(status) {
  const rows = status.rules.map((rule) => {
    const sizes = [
      rule.min_size && `from ${formatBytes(rule.min_size)}`,
      rule.max_size && `up to ${formatBytes(rule.max_size)}`,
    ];
    const files = [rule.name, ...sizes].filter(Boolean).join(", ");
    return [
      safeText(files || (status.rules.length > 1 ? "All other files" : "All files")),
      [rule.level, rule.compress && badge("compressed")],
    ];
  });
  return section(
    "Space",
    null,
    h("progress", { max: status.bytes + status.free_bytes, value: status.bytes, ariaLabel: "Space in use" }),
    hint(
      `${pluralize(status.files, "file")}, ${formatBytes(status.bytes)}. About ${formatBytes(status.free_bytes)} free.`,
    ),
    table(["Files", "Stored as"], rows, ""),
  );
}

/** @param {Branch} branch */
function branchRow({ name: branchName, state, problem, stored_bytes, free_bytes }) {
  const active = problem ? badge("unreachable", "warn") : badge("online", "good");
  const stateBadge = state === "active" ? active : badge(state, state === "lost" ? "bad" : "plain");
  return [
    safeText(branchName),
    [stateBadge, problem && messageText(problem)],
    formatBytes(stored_bytes),
    formatBytes(free_bytes),
  ];
}

/** @param {string} path */
async function poolDetails(path) {
  const status = await get("pools/status", { path });
  const refreshIfShown = () => currentLocation().view === "pools" && currentLocation().path === path && refresh();
  if (status.at_risk || status.jobs.length) refreshTimer = setTimeout(refreshIfShown, REFRESH_MS);
  const standbys = status.standbys.map(({ user }) => user).join(", ") || "none";
  return [
    heading(
      ["Pool ", safeText(path)],
      h("a", { className: "button", href: viewUrl("files", path) }, "Open"),
      button("Refresh", refresh),
    ),
    hint(`Keeper: ${status.keeper.user}. Standbys: ${standbys}.`),
    !status.from_keeper &&
      box(
        "notice",
        "The keeper is offline. A standby is serving reads. Writes and repairs wait until the keeper is back.",
      ),
    healthSection(status),
    spaceSection(status),
    section("Branches", null, table(["Branch", "State", "Stored", "Free"], status.branches.map(branchRow), "")),
  ];
}

async function poolList() {
  const [pools, offers] = await Promise.all([get("pools"), get("offers")]);
  const poolRows = pools.map(({ path, owner, online }) => [
    h("a", { href: poolUrl(path) }, safeText(path)),
    [owner, onlineBadge(online)],
  ]);
  const offerRows = offers
    .filter((offer) => offer.to.length)
    .map((offer) => [
      [offer.user, offer.withdrawn && badge("being withdrawn", "warn")],
      formatBytes(offer.size),
      formatBytes(offer.free),
      offer.to.join(", "),
    ]);
  return [
    heading("Pools"),
    section(
      "Folders spread over members' disks",
      null,
      table(["Pool", "Keeper"], poolRows, "There is no pool yet."),
      hint(messageText("Create a pool with `vofs pool create /archive --level mirror:2`.")),
    ),
    section(
      "Offered space",
      null,
      table(["Offered by", "Size", "Free", "Open to roles"], offerRows, "Nobody offers space yet."),
      hint(messageText("Offer space with `vofs offer FOLDER --size 50G`.")),
    ),
  ];
}

/** @type {View} */
export async function pools({ path, query }) {
  clearTimeout(refreshTimer);
  return path === "/" && !query.has("root") ? poolList() : poolDetails(path);
}
