// The Peers view: a graph of the gossip links, this peer's neighbours, and a table of all peers.

import { get, post, remove } from "./api.js";
import { button, formDialog, showOutcome } from "./dialogs.js";
import { badge, field, heading, hint, nameInput, onlineBadge, section, svg, table } from "./dom.js";
import { formatBytes, formatTime, pluralize, safeText } from "./format.js";
import { icon } from "./icons.js";
import { confirmRemoval } from "./removal.js";

const [WIDTH, HEIGHT, MAX_LABELS, MAX_PEERS_DRAWN] = [420, 300, 20, 150];

/**
 * Draws the peers in a ring, with this peer at the top.
 * @param {PeerInfo[]} all
 * @param {Responses["overlay"]} overlay
 */
function peerGraph(all, overlay) {
  const peers = all.toSorted((a, b) => +b.this_peer - +a.this_peer || +b.online - +a.online).slice(0, MAX_PEERS_DRAWN);
  const positions = new Map(
    peers.map((peer, index) => {
      const [angle, scale] = [(2 * Math.PI * index) / peers.length, peers.length > 1 ? 1 : 0];
      return [
        peer.id,
        { peer, x: WIDTH / 2 + 150 * scale * Math.sin(angle), y: HEIGHT / 2 - 110 * scale * Math.cos(angle) },
      ];
    }),
  );
  const pairs = new Set(
    overlay.flatMap(({ peer, neighbours }) => neighbours.map((other) => [peer, other].sort().join())),
  );
  const lines = [...pairs].flatMap((pair) => {
    const [a, b] = pair.split(",").map((id) => positions.get(id));
    return a && b ? [svg("line", { x1: a.x, y1: a.y, x2: b.x, y2: b.y })] : [];
  });
  const radius = peers.length > MAX_LABELS ? 3 : 9;
  const dots = [...positions.values()].map(({ peer, x, y }) =>
    svg(
      "g",
      { class: peer.this_peer ? "this" : peer.online ? "online" : "offline" },
      svg("title", {}, `${peer.user}, ${peer.id.slice(0, 8)}, ${peer.online ? "online" : "offline"}`),
      svg("circle", { cx: x, cy: y, r: radius }),
      (peers.length <= MAX_LABELS || peer.this_peer) &&
        svg("text", { x, y: y + (y > HEIGHT / 2 ? 25 : -15) }, peer.user.slice(0, 16), peer.this_peer && " (here)"),
    ),
  );
  const label = `${pluralize(peers.length, "peer")} and ${pluralize(lines.length, "link")}`;
  return [
    svg(
      "svg",
      { class: "peer-graph", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": label },
      lines,
      dots,
    ),
    hint(
      `${label}. Linked peers exchange updates about the tree. Files are transferred directly from their owners. A hollow circle is an offline peer.`,
    ),
  ];
}

/** @param {Responses["neighbours"]} neighbours */
function neighbourSection(neighbours) {
  const add = () => {
    const peer = nameInput({ placeholder: "lab.example.org:7443" });
    formDialog("Add a neighbour", field("Peer address, user name or id", peer), "Add", () =>
      post("neighbours", { peer: peer.value.trim() }).then(showOutcome),
    );
  };
  const rows = neighbours.map(({ id, user, addresses, by_hand, online }) => [
    [user, onlineBadge(online), by_hand && badge("added manually")],
    safeText(addresses.join(", ")),
    button("Remove neighbour", () => remove("neighbours", { peer: id }).then(showOutcome), {
      ariaLabel: `Remove neighbour ${user ?? id}`,
    }),
  ]);
  return section(
    "This peer's neighbours",
    button([icon("plus"), "Add a neighbour"], add),
    table(["User", "Address", ""], rows, "This peer has no neighbours."),
  );
}

/**
 * @param {PeerInfo} peer
 * @param {Session} session
 */
function row(peer, session) {
  const consequence =
    "The peer will be removed permanently, and its exposures will leave the tree. Its user can join again with a new invitation.";
  const removePeer = () =>
    confirmRemoval(`Remove ${peer.user}'s peer?`, consequence, { change: "remove_peer", peer: peer.id });
  const mayRemove = !peer.authority && (session.admin || peer.user === session.user);
  return [
    [peer.user, onlineBadge(peer.online), peer.authority && badge("authority"), peer.this_peer && badge("this peer")],
    peer.id.slice(0, 8),
    safeText(peer.addresses.join(", ")),
    safeText(peer.version ?? ""),
    formatBytes(peer.free_bytes),
    peer.online ? "Now" : formatTime(peer.last_seen) || "Not recently",
    mayRemove && button("Remove", removePeer, { ariaLabel: `Remove ${peer.user}'s peer ${peer.id.slice(0, 8)}` }),
  ];
}

/** @type {View} */
export async function network(_, session) {
  const [peers, overlay, neighbours] = await Promise.all([
    get("peers"),
    get("overlay"),
    session.own && get("neighbours"),
  ]);
  const columns = ["User", "Id", "Address", "Version", "Free space", "Last seen", ""];
  return [
    heading("Peers"),
    section("Connections between peers", null, peerGraph(peers, overlay)),
    neighbours && neighbourSection(neighbours),
    section(
      "All peers",
      null,
      table(
        columns,
        peers.map((peer) => row(peer, session)),
        "",
      ),
    ),
  ];
}
