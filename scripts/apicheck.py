"""Calls every operation of the OpenAPI description at two running peers. scripts/api starts them.

Usage: apicheck.py DESCRIPTION WORK ADA_URL BOB_URL

WORK holds the homes `ada` and `bob`, and their `password`. Ada founded the VO.
"""

import json
import ssl
import sys
from dataclasses import replace
from pathlib import Path
from urllib.parse import quote

import yaml
from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match
from openapi_spec_validator import validate

from harness.checks import CheckError, require, wait_until
from harness.client import JSON, Client, Json, Response, home_secret

METHODS = ("get", "put", "post", "delete", "patch", "options")
LOCK = """<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype>
  <owner>an editor</owner></lockinfo>"""
POLICY = """<Policy xmlns="urn:oasis:names:tc:xacml:3.0:core:schema:wd-17" PolicyId="idle" Version="1.0"
  RuleCombiningAlgId="urn:oasis:names:tc:xacml:3.0:rule-combining-algorithm:deny-overrides">
  <Target/>
</Policy>"""


def strict(schema: Json, is_root: bool = True) -> Json:
    """Makes a schema reject unknown fields, except in parts of allOf, anyOf and oneOf, which share fields."""
    if not isinstance(schema, dict):
        return schema
    result = dict(schema, unevaluatedProperties=False) if is_root else dict(schema)
    for key, value in schema.items():
        if key == "properties":
            result[key] = {name: strict(inner) for name, inner in value.items()}
        elif key in ("items", "additionalProperties"):
            result[key] = strict(value)
        elif key in ("allOf", "anyOf", "oneOf", "prefixItems"):
            result[key] = [strict(part, is_root=key == "prefixItems") for part in value]
    return result


class Api:
    """Calls operations by name, and validates each request and response against the description."""

    def __init__(self, description: Json) -> None:
        self.description = description
        self.schemas = {
            name: strict(schema, is_root=False)
            for name, schema in description["components"]["schemas"].items()
        }
        self.operations = {
            operation["operationId"]: (method, path, operation)
            for path, methods in description["paths"].items()
            for method, operation in methods.items()
        }
        self.called: set[str] = set()
        self.parameters: set[tuple[str, str]] = set()
        self.changes: set[str] = set()
        self.orders: set[str] = set()

    def resolve(self, node: Json) -> Json:
        if "$ref" not in node:
            return node
        _, _, section, name = node["$ref"].split("/")
        return self.description["components"][section][name]

    def parameters_of(self, operation: Json) -> dict[str, Json]:
        return {each["name"]: each for each in map(self.resolve, operation.get("parameters", []))}

    def validate(self, what: str, schema: Json, value: Json) -> None:
        validator = Draft202012Validator(
            strict(schema) | {"components": {"schemas": self.schemas}},
            format_checker=Draft202012Validator.FORMAT_CHECKER,
        )
        errors = list(validator.iter_errors(value))
        # An invalid field is also reported as an unknown one, which is the less useful message.
        specific = [error for error in errors if error.validator != "unevaluatedProperties"]
        if error := best_match(specific or errors):
            raise CheckError(f"{what}, at {error.json_path}: {error.message}\n{json.dumps(value)[:2000]}")

    def read(self, name: str, answer: Response) -> Json:
        responses = self.operations[name][2]["responses"]
        response = self.resolve(responses.get(str(answer.status), responses["default"]))
        media = answer.headers.get_content_type()
        require(media in response["content"], f"{name}: {answer.status} as {media} is not described")
        for header in response.get("headers", {}):
            require(header in answer.headers, f"{name}: the answer lacks {header}")
        if media != JSON:
            return answer.body
        value = json.loads(answer.body)
        self.validate(f"the answer of {name}", response["content"][media]["schema"], value)
        if answer.status >= 400:
            kinds = self.schemas["Error"]["properties"]["kind"]["oneOf"]
            named = {"const": value["kind"], "title": str(answer.status)}
            require(named in kinds, f"{name}: {value['kind']} came with {answer.status}")
        return value

    def request(self, caller: Client, name: str, body: Json, arguments: dict[str, Json]) -> Response:
        method, path, operation = self.operations[name]
        parameters, query = self.parameters_of(operation), {}
        required = {key for key, parameter in parameters.items() if parameter.get("required")}
        require(required <= arguments.keys() <= parameters.keys(), f"{name} takes {list(parameters)}")
        for key, value in arguments.items():
            self.validate(f"{key} of {name}", parameters[key]["schema"], value)
            self.parameters.add((name, key))
            text = value if isinstance(value, str) else json.dumps(value)
            if parameters[key]["in"] == "path":
                path = path.replace(f"{{{key}}}", quote(text, safe=""))
            else:
                query[key] = text
        require(
            (body is not None) == ("requestBody" in operation),
            f"{name}: the call and the description disagree on whether there is a body",
        )
        if body is None:
            return caller.send(method, path, query=query)
        self.validate(f"the body of {name}", operation["requestBody"]["content"][JSON]["schema"], body)
        return caller.send(method, path, json.dumps(body), query, {"Content-Type": JSON})

    def read_success(self, name: str, answer: Response) -> Json:
        require(answer.status == 200, f"{name}: {answer.status} {answer.body!r}")
        self.called.add(name)
        return self.read(name, answer)

    def call(self, caller: Client, name: str, body: Json = None, /, **arguments: Json) -> Json:
        return self.read_success(name, self.request(caller, name, body, arguments))

    def call_nonempty(
        self, caller: Client, name: str, inside: str | None = None, /, **arguments: Json
    ) -> Json:
        """Returns the list in a response. It must have items, because an empty list matches any schema."""
        answer = self.call(caller, name, **arguments)
        found = answer[inside] if inside else answer
        require(found, f"{name} gave no {inside or 'items'}")
        return found

    def change(self, caller: Client, kind: str, **fields: Json) -> Json:
        self.changes.add(kind)
        return self.call(caller, "change", {"change": kind} | fields)

    def sign_in(self, peer: Client, body: Json) -> Client:
        answer = self.request(peer, "signIn", body, {})
        key = self.read_success("signIn", answer)["key"]
        return replace(
            peer, headers={"Cookie": answer.headers["Set-Cookie"].split(";")[0], "x-vofs-key": key}
        )


def members(api: Api, ada: Client, bob: Client) -> None:
    api.change(ada, "invite", user="cy", roles=["teacher"])
    users = [{"name": "di", "roles": ["student"], "line": 1}, {"name": "ed", "password": "one for ed alone"}]
    api.change(ada, "add_users", users=users)
    api.change(ada, "set_password", user="di")
    api.call_nonempty(ada, "listCredentials", "credentials", user="cy")
    api.change(ada, "end_credentials", user="di", peers=True)
    api.change(ada, "grant_role", user="di", role="guest", until="2999-01-01T00:00:00Z")
    api.call_nonempty(ada, "listUsers")
    api.change(ada, "revoke_role", user="di", role="guest")
    api.change(ada, "remove_user", user="ed")
    api.change(bob, "create_password", name="phone")
    api.call_nonempty(bob, "listPasswords")
    api.change(bob, "revoke_password", name="phone")
    api.change(ada, "add_policy", name="idle", xml=POLICY)
    api.call(ada, "getPolicy", name="idle")


def tree(api: Api, ada: Client, bob: Client, folder: Path) -> None:
    (folder / "inner").mkdir(parents=True)
    api.call_nonempty(ada, "listLocalFolders", "folders", local=str(folder))
    api.call(ada, "expose", {"local": str(folder), "path": "/vo/lab"})
    api.call(ada, "expose", {"local": str(folder / "inner"), "path": "/vo/spare", "read_only": True})
    ada.write("/vo/lab/notes", "some notes")
    window = {
        "zone": "UTC",
        "time": ["08:00", "17:00"],
        "date": ["2020-01-01", "2999-01-01"],
        "days": "mon-fri",
    }
    api.change(ada, "set_acl", folder="/vo/lab", entries=[["student", "lv(rwid)"]], window=window)
    api.change(ada, "set_acl", folder="/vo", entries=[["guest", "w"]], negative=True)
    api.change(ada, "set_acl", folder="/vo/lab", entries=[["user:bob", "rwid"]])
    wait_until("bob may read", lambda: bob.send("get", "/vo/lab/notes").status == 200)
    for caller in (ada, bob):
        for name in ("listExposures", "listClaims", "listPeers", "getOverlay", "examine"):
            api.call_nonempty(caller, name)
        for name in ("listAcl", "listOwners", "getZip", "getZipContents"):
            api.call_nonempty(caller, name, path="/vo/lab")
        for path in ("/", "/vo", "/vo/lab"):
            api.call_nonempty(caller, "listFiles", "entries", path=path)
            api.call_nonempty(caller, "explainRights", "rights", path=path)
        api.call(caller, "listFiles", path="/vo/lab/notes", shallow=True)
        api.call(caller, "getChecksum", path="/vo/lab/notes")
        attributes = {"mode": 0o640, "nanoseconds": 5, "xattrs": [["user.colour", "cmVk"]]}
        api.call(caller, "setAttributes", {"path": "/vo/lab/notes", "modified": 1, "attributes": attributes})
        api.call(caller, "getAttributes", path="/vo/lab/notes")
        api.call(caller, "createSymlink", {"path": "/vo/lab/inner/link", "target": "../notes"})
        api.call_nonempty(caller, "listSymlinks", "links", path="/vo/lab/inner")
    require(bob.send("lock", "/vo/lab/notes", LOCK).status == 200, "bob cannot lock")
    api.call_nonempty(ada, "listLocks", "locks", path="/")
    api.call_nonempty(ada, "liftLocks", path="/vo/lab/notes")
    api.call(ada, "explainRights", path="/vo/lab", user="di", at="2030-01-07T09:00:00Z")
    api.call_nonempty(ada, "getStatus", "exposures")
    for policy in api.call_nonempty(ada, "listPolicies"):
        api.call(ada, "getPolicy", name=policy["name"])
    for system in ("linux", "macos", "windows"):
        api.call_nonempty(ada, "getMounting", "steps", system=system)
    mount_point, maps = str(folder.parent / "mounted"), [{"at": "/lab", "path": "/vo/lab"}]
    api.call(bob, "mount", {"dir": mount_point, "path": "/vo", "maps": maps, "sync": True, "read_only": True})
    api.call_nonempty(bob, "listMounts")
    api.call_nonempty(bob, "getStatus", "mounts")
    api.call(bob, "unmount", dir=mount_point)
    api.change(ada, "remove_policy", name="idle")
    api.change(ada, "transfer_claim", path="/vo/spare", user="bob")
    api.change(ada, "release_claim", path="/vo/spare")
    api.call(ada, "unexpose", path="/vo/spare")


def offline(api: Api, ada: Client, bob: Client) -> None:
    choices = ("both", "current", "copy")
    for keep in choices:
        ada.write(f"/vo/lab/{keep}", "the first version")
    api.call(bob, "clearCache")
    api.call(bob, "pin", {"path": "/vo/lab"})
    api.call(bob, "goOffline")
    for keep in choices:
        bob.write(f"/vo/lab/{keep}", "bob's")
        ada.write(f"/vo/lab/{keep}", "ada's, made later")
    bob.write("/vo/lab/inner/refused", "bob's")
    api.change(ada, "set_acl", folder="/vo/lab/inner", entries=[["user:bob", "wi"]], negative=True)
    api.call_nonempty(bob, "getStatus", "queue")
    api.call_nonempty(bob, "getCache", "pins")
    api.call(bob, "goOnline")
    wait_until("one write is left", lambda: [write["refused"] for write in api.call(bob, "sync")] == [True])

    losers = {loser["path"]: loser for loser in api.call_nonempty(bob, "listConflicts")}
    for keep in choices:
        pair = {key: losers[f"/vo/lab/{keep}"][key] for key in ("path", "kept_as")}
        tags = {which: file["etag"] for which, file in api.call(bob, "getVersions", **pair).items()}
        api.call(bob, "settleConflict", pair | {"keep": keep} | ({} if keep == "both" else tags))
    api.call(bob, "getVersions", path="/vo/lab/absent")
    api.call(bob, "forgetConflicts", id=losers["/vo/lab/inner/refused"]["id"])
    api.call(ada, "forgetConflicts")
    api.call(bob, "unpin", path="/vo/lab")


def pools(api: Api, ada: Client, bob: Client, work: Path) -> None:
    def order(caller: Client, kind: str, **fields: Json) -> None:
        api.orders.add(kind)
        api.call(caller, "orderPool", {"path": "/pool", "order": kind} | fields)

    api.call(bob, "offer", {"local": str(work / "lent"), "size": "1G", "to": ["admin"]})
    api.call_nonempty(bob, "listOffers")
    layout = {"level": "mirror:2", "stripe_size": "64K", "compress": True}
    api.call(ada, "offer", {"local": str(work / "more"), "size": "1G"})
    branches = [{"name": "bob"}, {"name": str(work / "own")}]
    api.call(
        ada, "createPool", {"path": "/pool", "layout": layout, "branches": branches, "care": {"grace": "2h"}}
    )
    api.change(ada, "set_acl", folder="/pool", entries=[["user:bob", "rwid"]])
    ada.write("/pool/notes", "some notes")
    order(ada, "rule", files={"name": "*.raw", "min_size": 1}, layout={"level": "ec:1+1", "parity_on": ["0"]})
    order(ada, "set", care={"audit_every": "30d", "rate": "10M"})
    order(ada, "add", branch={"name": str(work / "more")})
    order(ada, "drain", branch=str(work / "own"))
    order(ada, "standby", peer="bob")
    wait_until("bob may read", lambda: bob.send("get", "/pool").status == 200)
    order(bob, "accept")
    for kind in ("audit", "repair", "recover"):
        order(ada, kind)
    api.call_nonempty(ada, "listPools")
    api.call_nonempty(ada, "getPoolStatus", "standbys", path="/pool")
    times = {"after": "2020-01-01T00:00:00Z", "before": "2999-01-01T00:00:00Z"}
    api.call_nonempty(ada, "find", "found", path="/pool", name="N*", min_size=1, max_size=99, **times)
    api.call(ada, "find", path="/", tag="stage=raw")
    ada.send("delete", "/pool/notes")
    order(bob, "promote", force=False)
    api.call(bob, "removePool", path="/pool", force=False)
    api.call(bob, "withdrawOffer", local=str(work / "lent"), now=True)


def credentials(api: Api, peer: Client, ada: Client, password: str) -> None:
    """Each operation admits the credentials that its `security` and its tag name, and no others."""
    ticket = api.call(ada, "createTicket")["url"].rpartition("/")[2]
    page = api.sign_in(peer, {"ticket": ticket})
    require(api.call(page, "getSession"), "a session is shown as null")
    require(api.call(peer, "getSession") is None, "a stranger has a session")
    token = api.call(ada, "createToken", {"path": "/vo", "rights": "read", "ttl": "90m"})
    link = api.call(ada, "createLink", {"path": "/vo/lab", "ttl": "7d"})
    device = api.change(ada, "create_password", name="laptop")["passwords"]["ada"]
    visitor = api.sign_in(peer, {"user": "bob", "password": password})
    relayed = api.sign_in(peer, {"user": "ada", "password": password})
    relayed = replace(relayed, headers=relayed.headers | {"Via": "1.1 proxy"})
    callers: list[tuple[str, Client, set[str], set[str]]] = [
        # A label, the client, its security schemes, and the tags for which it is refused despite those.
        ("a stranger", peer, set(), set()),
        ("the home", ada, {"home"}, set()),
        ("a password", peer.basic("ada", password), {"password"}, set()),
        ("a device", peer.basic("ada", device), {"password"}, {"member", "admin"}),
        ("a token", peer.bearer(token["token"]), {"token"}, set()),
        ("a link", peer.link(link["url"]), {"link"}, set()),
        ("a cookie", replace(peer, headers={"Cookie": page.headers["Cookie"]}), {"cookie"}, set()),
        ("the page", page, {"cookie", "key"}, set()),
        ("the page by a proxy", relayed, {"cookie", "key"}, {"machine"}),
        ("another's page", visitor, {"cookie", "key"}, {"admin", "own", "machine"}),
    ]
    for name, (method, path, operation) in api.operations.items():
        security = operation.get("security", api.description["security"]) or [{}]
        for who, caller, schemes, barred in callers:
            admitted = any(way.keys() <= schemes for way in security) and barred.isdisjoint(operation["tags"])
            # These two would take effect without arguments. All others only read, or fail with a 4xx.
            if admitted and name in ("signOut", "goOffline"):
                continue
            answer = caller.send(method, path)
            api.read(name, answer)
            require(admitted != (answer.status in (401, 403)), f"{name} gave {who} {answer.status}")
    api.call(page, "signOut")
    api.call_nonempty(ada, "listTokens")
    api.call_nonempty(ada, "listCredentials", "credentials")
    api.call_nonempty(ada, "listLinks")
    api.call(ada, "revokeToken", {"token": token["id"]})
    api.call(ada, "revokeLink", id=link["id"])
    require(peer.basic("ada", "not her password").send("get", "/").status == 401, "a wrong password works")


def peers(api: Api, ada: Client, bob: Client) -> None:
    for name in ("getHealth", "getCa", "getMetrics", "getBackup"):
        api.call_nonempty(ada, name)
    api.call(ada, "getDescription")
    api.call(ada, "addNeighbour", {"peer": "bob"})
    api.call_nonempty(ada, "listNeighbours")
    api.call(ada, "removeNeighbour", peer="bob")
    for topic in ("changes", "writes", "refusals"):
        api.call_nonempty(ada, "readAudit", "events", topic=topic, before="2999-01-01T00:00:00Z")
    other = api.call(bob, "getStatus")["peer"]
    api.call(ada, "readAudit", peer=other)
    api.changes.add("remove_peer")
    api.call(ada, "change", {"change": "remove_peer", "peer": other}, force=True)


def other_methods(api: Api, ada: Client) -> None:
    for path, described in api.description["paths"].items():
        for method in METHODS:
            if method not in described:
                status = ada.send(method, path).status
                require(status == 405, f"{method.upper()} {path} is not described, and gave {status}")


def require_full_coverage(api: Api) -> None:
    parameters = {
        (name, key)
        for name, (_, _, operation) in api.operations.items()
        for key in api.parameters_of(operation)
    }
    kinds = {api.resolve(kind)["properties"]["change"]["const"] for kind in api.schemas["Change"]["oneOf"]}
    orders = {order["properties"]["order"]["const"] for order in api.schemas["PoolOrder"]["oneOf"]}
    for missed in (
        api.operations.keys() - api.called,
        parameters - api.parameters,
        kinds - api.changes,
        orders - api.orders,
    ):
        require(not missed, f"described, and never used: {missed}")


def main(file: str, folder: str, ada_url: str, bob_url: str) -> None:
    description, work = yaml.safe_load(Path(file).read_text()), Path(folder)
    validate(description)
    api = Api(description)
    tls = ssl.create_default_context(cafile=work / "ada" / "ca.pem")
    ada, bob = (
        Client(url, tls).bearer(home_secret(work / home))
        for home, url in (("ada", ada_url), ("bob", bob_url))
    )
    members(api, ada, bob)
    tree(api, ada, bob, work / "lab")
    offline(api, ada, bob)
    pools(api, ada, bob, work)
    credentials(api, Client(ada_url, tls), ada, (work / "password").read_text().strip())
    peers(api, ada, bob)
    other_methods(api, ada)
    require_full_coverage(api)
    print(f"called all {len(api.called)} operations, and all {len(api.changes)} kinds of change")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except CheckError as error:
        sys.exit(f"FAILED: {error}")
