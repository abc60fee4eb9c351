"""The release fills four homes, and the new binary opens them."""

from harness.client import Json

from ..json_diff import changed_values
from ..releases import FIRST
from ..report import check
from ..vo import Context, Peer, start_vo
from . import json_fields, stored

_LISTINGS = {
    FIRST: [
        *("users", "peers", "claims", "policies", "policies/course", "tree", "offers"),
        *("acl?path=/lab/closed", "acl?path=/hand-in/sam", "passwords", "tokens", "links"),
        *("conflicts", "cache"),
    ]
}
"""The routes that show what a home stores."""

# These fields describe the running peers or their disks, or are worded for people.
_NOT_STORED = {
    "online",
    "last_seen",
    "version",
    "free",
    "free_bytes",
    "used_bytes",
    "pinned_bytes",
    "fetching",
    "about",
    "reason",
    "contents",
}


def run(context: Context) -> None:
    def listings(peer: Peer) -> Json:
        return {route: peer.get(route) for route in context.release.select(_LISTINGS)}

    old = context.old
    with start_vo(context, ada=old, bob=old, carol=old, dave=old) as vo:
        stories = [
            story(vo) for story in (*context.release.select(stored.STORIES), stored.founder_away_and_backup)
        ]
        for story in stories:
            next(story)
        vo.wait_for_gossip()
        samples = json_fields.collect(vo, context.release)
        before = {user: listings(peer) for user, peer in vo.peers.items()}
        # An upgrade may also follow a crash.
        vo["bob"].kill()
        for user in ("dave", "carol", "ada"):
            vo[user].stop()

        # Each peer first runs alone. Otherwise gossip could give it back what it had failed to read.
        for user, peer in vo.peers.items():
            peer.binary = context.new
            peer.start()
            changes = changed_values(before[user], listings(peer), "", _NOT_STORED)
            check(f"the home of {user} opens, and lists all that it had", not changes, "\n  ".join(changes))
            peer.stop()
        for peer in vo.peers.values():
            peer.start()

        json_fields.compare(vo, context.release, samples)
        for story in stories:
            next(story, None)
