// The pools, the health of each, and the space that members offer them.

import { get } from "./api.js";
import { button } from "./dialogs.js";
import { badge, box, h, heading, hint, presence, section, table } from "./dom.js";
import { bytes, counted, name, prose, when } from "./format.js";
import { here, pathLink, refresh, to } from "./place.js";

const JOBS = { audit: "Audit", repair: "Repair", migration: "Migration" };
/** While files are at risk or work is under way, the view is drawn again this often. */
const WATCH_MS = 3000;

let watching = 0;

/**
 * The query tells a pool at the root from the list of all pools.
 * @param {string} path
 */
export function poolPlace(path) {
  return to("pools", path, { root: path === "/" ? "1" : null });
}

/** @param {PoolStatus} status */
function health(status) {
  const { at_risk, unreadable, at_risk_paths } = status;
  const verdict = [
    at_risk ? badge(`${counted(at_risk, "file")} at risk`, "warn") : badge("Every file has all its shards", "good"),
    unreadable > 0 && badge(`${unreadable} unreadable`, "bad"),
    status.to_migrate > 0 && badge(`${status.to_migrate} to migrate`),
  ];
  const jobs = status.jobs.map((job) => [
    h("progress", { max: job.files_total, value: job.files, ariaLabel: JOBS[job.kind] }),
    hint(`${JOBS[job.kind]}: ${job.files} of ${counted(job.files_total, "file")}, ${bytes(job.bytes)} so far.`),
  ]);
  const paths = at_risk_paths.map((path) => h("li", {}, pathLink(path)));
  return section(
    "Health",
    verdict,
    paths.length > 0 && [hint("These files have a damaged or unreachable shard:"), h("ul", {}, paths)],
    jobs,
    status.obstacle && h("p", { className: "problem" }, "Repairs are blocked: ", prose(status.obstacle)),
    hint(status.last_audit ? `The last audit finished ${when(status.last_audit)}.` : "No audit has finished yet."),
  );
}

/** @param {PoolStatus} status */
function space(status) {
  const rows = status.rules.map((rule) => {
    const sizes = [rule.min_size && `from ${bytes(rule.min_size)}`, rule.max_size && `up to ${bytes(rule.max_size)}`];
    const files = [rule.name, ...sizes].filter(Boolean).join(", ");
    return [
      name(files || (status.rules.length > 1 ? "All other files" : "All files")),
      [rule.level, rule.compress && badge("compressed")],
    ];
  });
  return section(
    "Space",
    null,
    h("progress", { max: status.bytes + status.free_bytes, value: status.bytes, ariaLabel: "Space in use" }),
    hint(`${counted(status.files, "file")}, ${bytes(status.bytes)}. About ${bytes(status.free_bytes)} free.`),
    table(["Files", "Stored as"], rows, ""),
  );
}

/** @param {Branch} branch */
function branchRow({ name: called, state, problem, stored_bytes, free_bytes }) {
  const active = problem ? badge("unreachable", "warn") : badge("online", "good");
  const mark = state === "active" ? active : badge(state, state === "lost" ? "bad" : "plain");
  return [name(called), [mark, problem && prose(problem)], bytes(stored_bytes), bytes(free_bytes)];
}

/** @param {string} path */
async function one(path) {
  const status = await get("pools/status", { path });
  const look = () => here().view === "pools" && here().path === path && refresh();
  if (status.at_risk || status.jobs.length) watching = setTimeout(look, WATCH_MS);
  const standbys = status.standbys.map(({ user }) => user).join(", ") || "none";
  return [
    heading(
      ["Pool ", name(path)],
      h("a", { className: "button", href: to("files", path) }, "Open"),
      button("Refresh", refresh),
    ),
    hint(`Keeper: ${status.keeper.user}. Standbys: ${standbys}.`),
    !status.from_keeper &&
      box(
        "notice",
        "The keeper is offline. A standby is serving reads. Writes and repairs wait until the keeper is back.",
      ),
    health(status),
    space(status),
    section("Branches", null, table(["Branch", "State", "Stored", "Free"], status.branches.map(branchRow), "")),
  ];
}

async function all() {
  const [pools, offers] = await Promise.all([get("pools"), get("offers")]);
  const poolRows = pools.map(({ path, owner, online }) => [
    h("a", { href: poolPlace(path) }, name(path)),
    [owner, presence(online)],
  ]);
  const offerRows = offers
    .filter((offer) => offer.to.length)
    .map((offer) => [
      [offer.user, offer.withdrawn && badge("being withdrawn", "warn")],
      bytes(offer.size),
      bytes(offer.free),
      offer.to.join(", "),
    ]);
  return [
    heading("Pools"),
    section(
      "Folders spread over members' disks",
      null,
      table(["Pool", "Keeper"], poolRows, "There is no pool yet."),
      hint(prose("Create a pool with `vofs pool create /archive --level mirror:2`.")),
    ),
    section(
      "Offered space",
      null,
      table(["Offered by", "Size", "Free", "Open to roles"], offerRows, "Nobody offers space yet."),
      hint(prose("Offer space with `vofs offer FOLDER --size 50G`.")),
    ),
  ];
}

/** @type {View} */
export async function pools({ path, query }) {
  clearTimeout(watching);
  return path === "/" && !query.has("root") ? all() : one(path);
}
