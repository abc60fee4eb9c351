"""Every JSON field that the release gives, by a GET route or by --json, is still there with the same type.

Both binaries are asked about the state from `stored.py`, so that lists have items and optional fields occur.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import yaml

from harness.checks import require
from harness.client import JSON, Json
from harness.peer import PASSWORD

from ..json_diff import lost_fields
from ..releases import FIRST, Release
from ..report import check_eventually
from ..vo import API, Peer, Vo

# The founder and keeper, and the user who is offline with a queue and pins.
_USERS = ("ada", "dave")

_QUERIES = {
    FIRST: [
        "files?path=/",
        "files?path=/lab",
        "files?path=/lab/plan.txt",
        "checksum?path=/lab/plan.txt",
        "find?path=/lab&name=*.txt",
        "zip/contents?path=/lab",
        "owners?path=/lab",
        "mounting?system=linux",
        "acl?path=/lab/closed",
        "acl?path=/hand-in/sam",
        "why?path=/lab&user=sam",
        "policies/course",
        "audit?topic=writes",
        "audit?topic=refusals",
        "pools/status?path=/archive",
        "conflicts/versions?path=/lab/plan.txt&kept_as=/lab/tagged.txt",
    ]
}
"""Requests with parameters. Routes that require none are read from the release's openapi.yaml."""

_COMMANDS = {
    FIRST: [
        *("status", "tree", "doctor", "conflicts", "cache status", "mount --print linux"),
        *("user list", "claim list", "peer list", "neighbour list", "policy list", "policy show course"),
        *("token list", "link list", "password list", "listacl /lab/closed", "why /lab --user sam"),
        *("ls /", "ls /lab", "find /lab --name *.txt", "cp @/lab/plan.txt {new_folder}"),
        *("offer list", "pool list", "pool status /archive", "pool rule /archive", "pool audit /archive"),
    ]
}

Samples = dict[str, Json]


def collect(vo: Vo, release: Release) -> Samples:
    return {name: fetch() for name, fetch in _sources(vo, release).items()}


def compare(vo: Vo, release: Release, old: Samples) -> None:
    def losses(name: str, fetch: Callable[[], Json]) -> list[str]:
        return lost_fields(old[name], fetch(), "")

    # Some fields are null, and some lists empty, until the peers have found each other again.
    for name, fetch in _sources(vo, release).items():
        check_eventually(f"{name} has all its fields", partial(losses, name, fetch), [])


def _sources(vo: Vo, release: Release) -> dict[str, Callable[[], Json]]:
    sources: dict[str, Callable[[], Json]] = {}
    for target in _get_requests(release):
        sources[f"GET {target}"] = partial(_from_each_user, vo, partial(_get, target))
    for line in release.select(_COMMANDS):
        sources[f"vofs {line} --json"] = partial(_from_each_user, vo, partial(_command, line))
    return sources


def _get_requests(release: Release) -> Iterator[str]:
    listed = [f"{API}/{query}" for query in release.select(_QUERIES)]
    yield from listed
    description = yaml.safe_load(release.read("docs/openapi.yaml"))
    for path, methods in description["paths"].items():
        if "get" in methods and JSON in methods["get"]["responses"]["200"]["content"]:
            parameters = (_resolve(description, one) for one in methods["get"].get("parameters", []))
            if any(parameter.get("required") for parameter in parameters):
                prefix = path.partition("{")[0] if "{" in path else f"{path}?"
                require(
                    any(one.startswith(prefix) for one in listed), f"json_fields.py has no query for {path}"
                )
            else:
                yield path


def _resolve(description: Json, parameter: Json) -> Json:
    name = parameter.get("$ref", "").rpartition("/")[2]
    return description["components"]["parameters"][name] if name else parameter


def _from_each_user(vo: Vo, fetch: Callable[[Peer], Json]) -> Json:
    """`fetch` returns None if the peer refuses, as dave's does for what needs an admin or the network."""
    samples = {user: fetch(vo[user]) for user in _USERS}
    require(samples["ada"] is not None, f"ada's peer gave no JSON for {fetch}")
    return samples


def _get(target: str, peer: Peer) -> Json:
    client = peer.own_client
    if target == f"{API}/session":
        login = json.dumps({"user": peer.home.name, "password": PASSWORD})
        signed_in = peer.anonymous.send("POST", target, login, headers={"Content-Type": JSON})
        require(signed_in.status == 200, f"POST {target}: {signed_in.status} {signed_in.body!r}")
        cookie, key = signed_in.headers["Set-Cookie"].split(";")[0], json.loads(signed_in.body)["key"]
        client = replace(client, headers={"Cookie": cookie, "x-vofs-key": key})
    response = client.send("GET", target)
    return json.loads(response.body) if response.status == 200 else None


def _command(line: str, peer: Peer) -> Json:
    with tempfile.TemporaryDirectory(dir=peer.home.parent) as folder:
        # The exit status is not checked, because `doctor` prints its findings and then fails if one is bad.
        output = peer.attempt(*(word.format(new_folder=folder) for word in line.split()), "--json").stdout
    try:
        return json.loads(output)
    except ValueError:
        return None
