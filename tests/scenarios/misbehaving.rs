//! A member's modified peer, which has its real certificate and skips its own checks.

use data_encoding::BASE64;
use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};

use crate::harness::{Peer, TestBed, eventually, tls_config};

/// Speaks the peers' protocol to one target.
struct RawPeerClient {
    http: reqwest::blocking::Client,
    url: String,
}

impl RawPeerClient {
    /// With the key and the certificate of `home`, or with none.
    fn new(home: Option<&Peer>, target: &Peer, server_name: &str) -> Self {
        let builder = tls_config(&target.home.join("ca.pem"), rustls::ALL_VERSIONS);
        let tls = match home {
            None => builder.with_no_client_auth(),
            Some(home) => {
                let der = |file: &str, field: &str| {
                    BASE64.decode(home.file(file)[field].as_str().unwrap().as_bytes()).unwrap()
                };
                let key = PrivateKeyDer::Pkcs8(der("key.json", "key").into());
                builder
                    .with_client_auth_cert(vec![der("identity.json", "certificate").into()], key)
                    .unwrap()
            }
        };
        let name = format!("{server_name}.vofs.invalid");
        let http = reqwest::blocking::Client::builder()
            .no_proxy()
            .resolve(&name, target.address)
            .tls_backend_preconfigured(tls);
        Self {
            http: http.build().unwrap(),
            url: format!("https://{name}:{}/.vofs/peer/", target.address.port()),
        }
    }

    /// The first frame of the answer: a reply's value, or an error's kind and message.
    fn send(&self, version: &str, body: Vec<u8>) -> Result<Value, String> {
        let response = self.http.post(format!("{}{version}", self.url)).body(body).send();
        let bytes =
            response.and_then(reqwest::blocking::Response::bytes).map_err(|_| "no connection")?;
        let length = u32::from_be_bytes(bytes[1..5].try_into().unwrap()) as usize;
        let frame: Value = serde_json::from_slice(&bytes[5..5 + length]).unwrap();
        if bytes[0] == b'J' {
            Ok(frame["value"].clone())
        } else {
            Err(format!("{}: {}", frame["kind"], frame["message"]).replace('"', ""))
        }
    }

    fn call(
        &self,
        token: Option<&Value>,
        request: &Value,
        more: &[Value],
    ) -> Result<Value, String> {
        let frames = [json!({"seen": 0, "token": token, "request": request})]
            .into_iter()
            .chain(more.iter().cloned());
        let frame =
            |text: String| [b"J", &(text.len() as u32).to_be_bytes()[..], text.as_bytes()].concat();
        self.send("1", frames.flat_map(|value| frame(value.to_string())).collect())
    }

    #[track_caller]
    fn is_refused(&self, token: Option<&Value>, request: &Value, cause: &str) {
        let refusal = self.call(token, request, &[]).unwrap_err();
        assert!(refusal.contains(cause), "{request}: {refusal}");
    }
}

/// A call on `path` in the exposure at `/d`.
fn file(owner: &Peer, path: &str, operation: Value) -> Value {
    let stamp = &owner.json("tree")[0]["stamp"];
    json!({"file": {"at": {"exposure": {"path": "/d", "stamp": stamp}, "path": path}, "operation": operation}})
}

fn transfer(moving: bool) -> Value {
    json!({"moving": moving, "deep": true, "overwrite": true, "conditions": {}})
}

#[test]
fn the_owner_decides_whatever_the_entry_peer_lets_through() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let mallory = bed.join(&ada, "mallory", "student");
    bed.write("disk/f", "secret");
    let [honest, modified] =
        [&bob, &mallory].map(|peer| RawPeerClient::new(Some(peer), &ada, "peer"));
    assert_eq!(
        honest.call(None, &file(&ada, "/d/f", json!("stat")), &[]).unwrap()["meta"]["size"],
        6
    );

    let edit = |edit: Value| json!({"edit": {"conditions": {}, "edit": edit}});
    let to = file(&ada, "/d/g", json!("stat"))["file"]["at"].clone();
    for operation in [
        json!("stat"),
        json!("list"),
        json!({"read": {"conditions": {}}}),
        json!({"write": {"conditions": {}}}),
        edit(json!({"delete": {}})),
        edit(json!("make_folder")),
        edit(json!({"patch": {"properties": [], "modified": 0}})),
        edit(json!({"lock": {"shared": false, "deep": false, "owner": "", "seconds": 9}})),
        json!({"transfer": {"to": to, "request": transfer(true)}}),
        json!({"export": transfer(false)}),
        json!({"import": transfer(false)}),
    ] {
        let refusal =
            modified.call(None, &file(&ada, "/d/f", operation), &[json!("leave")]).unwrap_err();
        assert!(refusal.starts_with("denied: mallory lacks the right"), "{refusal}");
    }
    honest.is_refused(None, &file(&ada, "/d/../a/key.json", json!("stat")), "invalid");
    honest.is_refused(None, &file(&ada, "/elsewhere/f", json!("stat")), "not_found");
    modified.is_refused(None, &json!({"unexpose": "/d"}), "denied");
    modified.is_refused(
        None,
        &json!({"change": {"change": "grant_role", "user": "mallory", "role": "admin"}}),
        "not an admin",
    );
    ada.ok("setacl -dir /d -acl student v(rwid)");
    modified.is_refused(
        None,
        &json!({"change": {"change": "reserve", "path": "/d/f", "user": "mallory"}}),
        "may not reserve",
    );
    assert_eq!((bed.names("disk"), bed.read("disk/f")), (vec!["f".into()], "secret".into()));
    assert!(bed.read("a/audit-denied.jsonl").contains("mallory lacks the right"));
}

#[test]
fn a_token_that_an_owner_keeps_is_of_no_use_to_it() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let mallory = bed.join(&ada, "mallory", "student");
    bed.add_user(&ada, "tess", "teacher");
    let [entry, modified] =
        [&bob, &mallory].map(|peer| RawPeerClient::new(Some(peer), &ada, "peer"));
    let token = entry
        .call(None, &json!({"sign_in": {"user": "tess", "password": "tess-secret"}}), &[])
        .unwrap();
    let stat = file(&ada, "/d", json!("stat"));
    entry.call(Some(&token), &stat, &[]).unwrap();

    modified.is_refused(Some(&token), &stat, "belongs to another peer");
    modified.is_refused(None, &json!({"renew_token": token}), "belongs to another peer");
    let text = token.as_str().unwrap();
    for peer in [&ada, &bob] {
        peer.bearer(text).propfind("/d", "1").is(401);
        peer.dav_with("tess", text).propfind("/d", "1").is(401);
    }
    let parts: Vec<_> = text.split('.').collect();
    let url = data_encoding::BASE64URL_NOPAD;
    let claims = String::from_utf8(url.decode(parts[1].as_bytes()).unwrap())
        .unwrap()
        .replace(&bob.id(), &mallory.id());
    let claims = url.encode(claims.as_bytes());
    let none = url.encode(br#"{"alg":"none"}"#);
    for forged in [format!("{}.{claims}.{}", parts[0], parts[2]), format!("{none}.{claims}.")] {
        modified.is_refused(Some(&forged.into()), &stat, "not signed by this VO");
    }

    // An entry peer that goes on using a token after the password has changed is refused too.
    ada.ok("user passwd tess");
    entry.is_refused(Some(&token), &stat, "changed or revoked");
    entry.is_refused(None, &json!({"renew_token": token}), "changed or revoked");
}

#[test]
fn outsiders_and_removed_peers_get_nothing() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let mut outsider = bed.home("outsider");
    outsider.up("--user bob");
    let stat = file(&ada, "/d", json!("stat"));
    RawPeerClient::new(None, &ada, "peer").is_refused(None, &stat, "no connection");
    RawPeerClient::new(Some(&outsider), &ada, "peer").is_refused(None, &stat, "no connection");
    RawPeerClient::new(None, &ada, "authority").is_refused(
        None,
        &stat,
        "needs a peer's certificate",
    );
    let padded = json!({"sign_in": {"user": "ada", "password": "x".repeat(40_000)}});
    RawPeerClient::new(None, &ada, "authority").is_refused(None, &padded, "too_large");
    // Nor can a member pass for the authority, to collect a joiner's secret.
    RawPeerClient::new(None, &bob, "authority").is_refused(None, &json!("ping"), "no connection");

    let connected = RawPeerClient::new(Some(&bob), &ada, "peer");
    connected.call(None, &stat, &[]).unwrap();
    ada.ok("peer remove bob");
    connected.is_refused(None, &stat, "denied: this peer was removed");
}

#[test]
fn malformed_calls_and_copies_are_refused_and_leave_nothing() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let modified = RawPeerClient::new(Some(&bob), &ada, "peer");
    for body in
        [&b""[..], b"J", b"J\xff\xff\xff\xff", b"X\0\0\0\0", b"D\0\0\0\x01x", b"J\0\0\0\x02{}"]
    {
        assert_ne!(modified.send("1", body.into()).unwrap_err(), "no connection");
    }
    assert!(modified.send("2", Vec::new()).unwrap_err().contains("upgrade it"));

    let enter = |name: &str, kind: &str, size: u64| json!({"enter": {"name": name, "meta": {"kind": kind, "size": size, "modified": i64::MAX, "created": 0, "executable": false}}});
    let top = enter("", "folder", 0);
    let leave = json!("leave");
    let end = json!({"end": {"fingerprint": 0}});
    let import = |pieces: &[&Value]| {
        let pieces: Vec<_> = pieces.iter().map(|piece| (*piece).clone()).collect();
        modified.call(None, &file(&ada, "/d/new", json!({"import": transfer(true)})), &pieces)
    };
    for name in ["..", "../escaped", "/tmp/escaped", "", ".vofs-tmp-0"] {
        import(&[&top, &enter(name, "file", 0), &leave, &end]).unwrap_err();
    }
    import(&[&top, &leave, &enter("beside", "file", 0), &end]).unwrap_err();
    import(&[&top, &enter("short", "file", 9), &leave, &end]).unwrap_err();
    import(&[&top, &leave]).unwrap_err();
    eventually("no draft is left", || bed.names("disk").is_empty());
    import(&[&top, &enter("fine", "file", 0), &leave, &end]).unwrap();
    assert_eq!(bed.names("disk/new"), ["fine"]);
}

#[test]
fn a_replay_tells_nothing_of_a_path_that_it_only_names() {
    for set_up in [TestBed::ada_and_bob, TestBed::ada_and_bob_with_a_pool] {
        let bed = TestBed::new();
        let (ada, bob) = set_up(&bed);
        ada.dav("ada").put("/d/hidden", "secret").is(201);
        ada.ok("setacl -dir /d -acl teacher i");
        let to = file(&ada, "/d/hidden", json!("stat"))["file"]["at"].clone();
        let replay =
            json!({"id": "1", "made": "2020-01-01T00:00:00Z", "tokens": [], "step": "make_folder"});
        let call = file(&ada, "/d/made", json!({"replay": {"to": to, "replay": replay}}));
        let answer = RawPeerClient::new(Some(&bob), &ada, "peer").call(None, &call, &[]).unwrap();
        assert!(answer["applied"] == true && answer["after"].is_null(), "{answer}");
    }
}

#[test]
fn a_pools_key_and_shards_are_out_of_other_members_reach() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob_with_a_pool();
    ada.dav("ada").put("/d/f", "text").is(201);
    let modified = RawPeerClient::new(Some(&bob), &ada, "peer");
    modified.is_refused(None, &json!({"deed": bed.names("a/pools")[0]}), "denied");
    assert_eq!(modified.call(None, &json!({"invite": "0123456789abcdef"}), &[]), Ok(false.into()));
    modified.call(None, &json!({"dismiss": bed.names("a/pools")[0]}), &[]).unwrap();
    let offer = &ada.column("offer list", "id")[0];
    let shelf = |action| json!({"shelf": {"offer": offer, "pass": "guess", "action": action}});
    modified.is_refused(None, &shelf(json!({"put": ["00.0.0", 0]})), "not open to you");
    modified.is_refused(None, &shelf(json!({"get": "../../a/key.json"})), "invalid");
    assert_eq!(
        modified.call(None, &shelf(json!({"get": "nt.fence.1"})), &[]),
        Ok("missing".into())
    );
    assert_eq!(ada.dav("ada").read("/d/f"), "text");
}
