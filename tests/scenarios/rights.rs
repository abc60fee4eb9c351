//! The rules on who may do what.

use std::io::Read;

use serde_json::json;

use crate::{
    harness::{Dav, LOCK, Peer, World, eventually},
    writes::LARGE,
};

#[test]
fn every_api_route_is_open_to_exactly_whom_it_should_be() {
    const ANY_MEMBER: usize = 2;
    const ADMIN: usize = 3;
    const OPERATOR: usize = 4;
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    let policy = include_str!("../../policies/lab.xml");
    let change = |level, body| ("POST", "changes", level, body);
    let mut routes = vec![
        ("POST", "tokens", ANY_MEMBER, json!({})),
        ("DELETE", "tokens", ANY_MEMBER, json!({"token": "none"})),
        change(ANY_MEMBER, json!({"change": "create_password", "name": "phone"})),
        change(ANY_MEMBER, json!({"change": "revoke_password", "name": "phone"})),
        change(ADMIN, json!({"change": "invite", "user": "eve"})),
        change(ADMIN, json!({"change": "invite", "user": "bob", "roles": ["other"]})),
        change(ADMIN, json!({"change": "add_users", "users": [{"name": "fay"}]})),
        change(ADMIN, json!({"change": "set_password", "user": "eve"})),
        change(ADMIN, json!({"change": "grant_role", "user": "bob", "role": "x"})),
        change(ADMIN, json!({"change": "revoke_role", "user": "bob", "role": "x"})),
        change(ADMIN, json!({"change": "remove_user", "user": "eve"})),
        change(ADMIN, json!({"change": "remove_peer", "peer": ada.id()})),
        change(
            ADMIN,
            json!({"change": "set_acl", "folder": "/d", "entries": [["teacher", "rwid"]]}),
        ),
        change(ADMIN, json!({"change": "add_policy", "name": "lab", "xml": policy})),
        change(ADMIN, json!({"change": "remove_policy", "name": "lab"})),
        change(ADMIN, json!({"change": "transfer_claim", "path": "/d", "user": "ada"})),
        change(usize::MAX, json!({"change": "place", "path": "/x", "stamp": 1})),
        change(usize::MAX, json!({"change": "unplace", "path": "/x", "stamp": 1})),
        change(usize::MAX, json!({"change": "reserve", "path": "/d/x", "user": "bob"})),
        ("POST", "exposures", OPERATOR, json!({"local": world.path("disk"), "path": "/e"})),
        ("DELETE", "exposures?path=/e", OPERATOR, json!({})),
        ("POST", "offers", OPERATOR, json!({"local": world.path("lent"), "size": "1G"})),
        ("POST", "pools", OPERATOR, json!({"path": "/p", "layout": {"level": "single"}})),
        ("POST", "pools/orders", OPERATOR, json!({"path": "/p", "order": "audit"})),
        ("DELETE", "pools?path=/p", OPERATOR, json!({})),
        ("DELETE", "offers?local=/none", OPERATOR, json!({})),
        ("GET", "neighbours", OPERATOR, json!({})),
        ("DELETE", "neighbours?peer=bob", OPERATOR, json!({})),
        ("POST", "neighbours", OPERATOR, json!({"peer": "bob"})),
        ("GET", "backup", OPERATOR, json!({})),
        ("GET", "cache", OPERATOR, json!({})),
        ("DELETE", "cache", OPERATOR, json!({})),
        ("POST", "pins", OPERATOR, json!({"path": "/d"})),
        ("DELETE", "pins?path=/d", OPERATOR, json!({})),
        ("POST", "offline", OPERATOR, json!({})),
        ("DELETE", "offline", OPERATOR, json!({})),
        ("POST", "sync", OPERATOR, json!({})),
        ("GET", "conflicts", OPERATOR, json!({})),
        ("DELETE", "conflicts", OPERATOR, json!({})),
        change(ADMIN, json!({"change": "release_claim", "path": "/d"})),
    ];
    let listings = [
        "status",
        "tree",
        "offers",
        "pools",
        "peers",
        "users",
        "claims",
        "acl?path=/d",
        "why?path=/d",
        "policies",
        "policies/default",
        "passwords",
        "tokens",
    ];
    routes.extend(listings.map(|route| ("GET", route, ANY_MEMBER, json!({}))));

    // Even an admin's token or device password reaches files only.
    let files_only =
        [ada.bearer(&ada.ok("token")), ada.dav_with("ada", &ada.ok("password create"))];
    let callers =
        [&files_only[0], &files_only[1], &ada.dav("bob"), &ada.dav("ada"), &ada.operator()];
    for (method, route, level, body) in routes {
        let send = |dav: &Dav| {
            dav.send(
                method,
                &format!("/.vofs/api/v1/{route}"),
                &[("content-type", "application/json")],
                body.to_string(),
            )
        };
        send(&ada.client(None)).is(401);
        for (rank, dav) in callers.iter().enumerate().take(level.saturating_add(1)) {
            let reply = send(dav);
            let passed = reply.status == 200
                || ([404, 409].contains(&reply.status) && !reply.text.contains("no such route"));
            assert!(
                if rank == level { passed } else { reply.status == 403 },
                "{method} {route} {body} by caller {rank}: {reply:?}"
            );
        }
    }
    // The command line of one home is nobody at another peer.
    ada.bearer(bob.file("control.json")["secret"].as_str().unwrap())
        .get("/.vofs/api/v1/status")
        .is(401);
}

#[test]
fn a_new_exposure_is_its_users_alone_and_they_cannot_be_locked_out() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    world.write("bobs/f", "bob's");
    bob.ok("expose bobs /lab/bob");
    ada.sync_with(&bob);
    let admin = ada.dav("ada");
    assert_eq!(admin.list("/lab"), ["bob/"]);
    for reply in
        [admin.propfind("/lab/bob", "1"), admin.get("/lab/bob/f"), admin.get("/lab/bob/none")]
    {
        reply.is(403);
    }
    ada.ok("setacl -dir /lab -acl admin r");
    assert_eq!(admin.read("/lab/bob/f"), "bob's");

    ada.ok("setacl -dir /lab/bob -acl member all -negative");
    admin
        .get("/lab/bob/f")
        .is(403)
        .says("the negative entry `member rlwida` on /lab/bob denies it");
    ada.dav("bob").put("/lab/bob/f", "still bob's").is(204);
    bob.refuses("setacl -dir /lab/bob -acl member none -negative", "an admin set");

    bob.ok("expose bobs /lab/bob --read-only");
    bob.dav("bob").put("/lab/bob/f", "").is(403).says("/lab/bob is exposed read-only");
}

#[test]
fn entries_add_up_and_a_negative_one_wins_in_every_spelling_and_at_every_depth() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    world.write("disk/top/gr\u{fc}n/f", "secret");
    world.write("disk/top/open", "");
    ada.ok("setacl -dir /d/top/gru\u{308}n -acl user:bob lwd -negative");
    bob.sync_with(&ada);
    for dav in [ada.dav("bob"), bob.dav("bob")] {
        assert_eq!(dav.list("/d/top"), ["open"]);
        dav.get("/d/top/gr%C3%BCn/f").is(403);
        dav.get("/d/top/gru%CC%88n/f").is(403);
        for method in ["MOVE", "COPY"] {
            dav.transfer(method, "/d/top", "/d/out").is(403);
        }
        dav.call("DELETE", "/d/top").is(403);
        dav.send("LOCK", "/d/top", &[], LOCK).is(403);
        dav.call("MKCOL", "/d/empty");
        dav.transfer("MOVE", "/d/empty", "/d/top").is(403);
        eventually("no draft is left", || world.names("disk") == ["empty", "top"]);
        assert_eq!(world.names("disk/top"), ["gr\u{fc}n", "open"]);
    }
    assert_eq!(ada.column("listacl /d/top/gr\u{fc}n/f", "who"), ["teacher", "user:bob"]);
    let why = ada.json("why /d/top/gr\u{fc}n --user bob");
    let decisions: Vec<_> =
        why["rights"].as_array().unwrap().iter().map(|r| r["decision"].as_str().unwrap()).collect();
    assert_eq!(
        decisions,
        ["Deny", "Deny", "Deny", "Permit", "Deny", "NotApplicable", "NotApplicable"]
    );
    assert_eq!(why["rights"][3]["reason"], "the entry `teacher rwid` on /d grants it");

    ada.ok("setacl --dir @/d/top/gr\u{fc}n --acl user:bob none --negative");
    assert_eq!(ada.dav("bob").read("/d/top/gr%C3%BCn/f"), "secret");
}

#[test]
fn a_drop_box_lets_each_finish_only_their_own_upload() {
    hand_in(World::ada_and_bob);
    hand_in(World::ada_and_bob_with_a_pool);
}

fn hand_in(set_up: fn(&World) -> (Peer, Peer)) {
    let world = World::new();
    let (ada, bob) = set_up(&world);
    for user in ["sam", "tom"] {
        world.add_user(&ada, user, "student");
    }
    ada.ok("setacl -dir /d -acl student i");
    bob.sync_with(&ada);
    let sam = bob.dav("sam");
    let tom = bob.dav("tom");
    sam.propfind("/d/essay", "0").is(404);
    sam.put("/d/essay", "").is(201);
    tom.put("/d/essay", "not mine").is(403);
    let token = sam.send("LOCK", "/d/essay", &[], LOCK).is(200).header("lock-token");
    sam.call("HEAD", "/d/essay").is(200);
    for text in ["half", "finished"] {
        sam.send("PUT", "/d/essay", &[("if", &format!("({token})"))], text).is(204);
    }
    sam.send("UNLOCK", "/d/essay", &[("lock-token", &token)], "").is(204);
    for reply in [
        sam.put("/d/essay", "second thoughts"),
        sam.send("LOCK", "/d/essay", &[], LOCK),
        sam.get("/d/essay"),
        sam.propfind("/d", "1"),
    ] {
        reply.is(403);
    }
    assert_eq!(ada.dav("ada").read("/d/essay"), "finished");

    // What was written with full rights was never an upload.
    let teacher = ada.dav("bob");
    teacher.put("/d/notes", "notes").is(201);
    let token = teacher.send("LOCK", "/d/notes", &[], LOCK).is(200).header("lock-token");
    ada.ok("setacl -dir /d -acl teacher i");
    teacher.send("PUT", "/d/notes", &[("if", &format!("({token})"))], "more").is(403);
}

#[test]
fn the_reserve_right_makes_a_private_folder_that_no_later_maker_shares() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    for user in ["sam", "tom"] {
        world.add_user(&ada, user, "student");
    }
    world.write("bobs/taken/f", "");
    bob.ok("expose bobs /work");
    bob.ok("setacl -dir /work -acl student v(rwid)");
    ada.sync_with(&bob);
    let sam = ada.dav("sam");
    let tom = ada.dav("tom");
    sam.put("/work/f", "").is(403);
    sam.call("MKCOL", "/work/taken").is(405);
    sam.get("/work/taken/f").is(403);
    sam.call("MKCOL", "/work/mine").is(201);
    sam.put("/work/mine/f", "sam's").is(201);
    tom.get("/work/mine/f").is(403);

    sam.call("DELETE", "/work/mine").is(204);
    assert_eq!(ada.column("listacl /work/mine", "who"), ["student"]);
    tom.call("MKCOL", "/work/mine").is(201);
    tom.put("/work/mine/f", "tom's").is(201);
    sam.get("/work/mine/f").is(403);
}

#[test]
fn exposing_at_above_or_below_captures_nothing() {
    let world = World::new();
    let ada = world.found();
    let [bob, mallory] = ["bob", "mallory"].map(|user| world.join(&ada, user, ""));
    for (name, text) in [
        ("bobs/f", "bob's"),
        ("bobs/sub/g", ""),
        ("trap/f", "forged"),
        ("trap/extra", ""),
        ("trap/kth/f", "forged"),
    ] {
        world.write(name, text);
    }
    bob.ok("expose bobs /vo/kth");
    for at in ["/vo/kth", "/vo/kth/sub"] {
        mallory.refuses(&format!("expose trap {at}"), "/vo/kth is claimed by bob");
    }
    mallory.ok("expose trap /vo");
    mallory.ok("setacl -dir /vo -acl member all");
    mallory.refuses("setacl -dir /vo/kth -acl member r", "lacks the right a");
    mallory.refuses("claim release /vo/kth", "not an admin");
    mallory.dav("mallory").get("/vo/kth/f").is(403);

    // With `i` she can add names, and still neither hide nor receive bob's.
    bob.ok("setacl -dir /vo/kth -acl member ri");
    for what in ["trap /vo/kth", "trap /vo/kth/sub", "trap/f /vo/kth/f", "trap /vo/kth/f/below"] {
        mallory.ok(&format!("expose {what}"));
    }
    bob.sync_with(&mallory);
    let dav = bob.dav("bob");
    assert_eq!(
        [dav.list("/vo/kth"), dav.list("/vo/kth/sub")],
        [vec!["extra", "f", "kth/", "sub/"], vec!["extra", "f", "g", "kth/"]]
    );
    assert_eq!(dav.read("/vo/kth/f"), "bob's");
    dav.put("/vo/kth/new", "").is(201);
    dav.put("/vo/kth/sub/new", "").is(201);
    assert!(world.exists("bobs/new") && world.exists("bobs/sub/new"));
    mallory.refuses("setacl -dir /vo/kth/sub -acl member w", "lacks the right a");

    bob.ok("setacl -dir /vo/kth -acl member none");
    assert_eq!(dav.list("/vo/kth"), ["f", "new", "sub/"]);
    eventually("her status says why", || mallory.ok("status").contains("not in the tree"));
}

#[test]
fn a_claim_outlives_its_exposure_and_its_next_holder_gets_no_files() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    let carol = world.join(&ada, "carol", "");
    world.write("bobs/f", "bob's");
    bob.ok("expose bobs /x");
    bob.ok("setacl -dir /x -acl admin r");
    bob.ok("unexpose /x");
    carol.refuses("expose disk /x", "claimed by bob");
    bob.ok("expose bobs /x");

    ada.ok("claim release /x");
    carol.ok("expose disk /x");
    carol.ok("setacl -dir /x -acl member r");
    carol.dav("carol").get("/x/f").is(404);
    assert_eq!(carol.column("listacl /x", "who"), ["member"]);

    carol.ok("claim transfer /x bob");
    assert_eq!(carol.column("claim list", "holder"), ["ada", "bob"]);
    carol.refuses("setacl -dir /x -acl member none", "lacks the right a");
}

#[test]
fn taking_a_right_away_ends_a_download_that_is_under_way() {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    std::fs::File::create(world.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let mut downloads =
        [&ada, &bob].map(|peer| peer.dav("bob").open("GET", "/d/big", &[], "").unwrap());
    for download in &mut downloads {
        download.read_exact(&mut [0]).unwrap();
    }
    let mut upload = ada.dav("bob").begin_put("/d/new", 1, "");
    ada.ok("role revoke bob teacher");
    assert!(
        downloads.iter_mut().all(|download| std::io::copy(download, &mut std::io::sink()).is_err())
    );
    upload.send("x");
    assert_eq!(upload.status(), 403);
}

#[test]
fn a_reserved_folder_is_closed_to_other_makers_and_takes_its_acl_with_it() {
    let world = World::new();
    let ada = world.found();
    let [sam, tom] = ["sam", "tom"].map(|user| world.join(&ada, user, "student"));
    world.mkdir("disk");
    ada.ok("expose disk /h");
    ada.ok("setacl -dir /h -acl student v(all)");
    let sams = ada.dav("sam");
    let toms = ada.dav("tom");
    sams.call("MKCOL", "/h/tom").is(201);
    toms.call("MKCOL", "/h/tom/inside").is(403);
    sams.call("MKCOL", "/h/tom/inside").is(201);
    assert_eq!(ada.column("listacl /h/tom/inside", "folder"), ["/h", "/h/tom"]);

    sam.ok("setacl -dir /h/tom -acl user:sam all member r");
    sam.ok("setacl -dir /h/tom/inside -acl user:sam r");
    sams.call("DELETE", "/h/tom").is(204);
    toms.call("MKCOL", "/h/tom").is(201);
    tom.sync_with(&ada);
    assert_eq!(tom.column("listacl /h/tom/inside", "who"), ["student", "user:tom"]);

    world.write("later/other", "");
    ada.ok("expose later /h");
    sams.call("MKCOL", "/h/tom").is(403).says("cannot reserve a name in a merged folder");
}

#[test]
fn read_only_and_unexpose_reach_requests_that_are_under_way() {
    let world = World::new();
    let (ada, _bob) = world.ada_and_bob();
    world.write("disk/f", "old");
    std::fs::File::create(world.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let mut upload = ada.dav("bob").begin_put("/d/f", 3, "");
    let mut download = ada.dav("bob").open("GET", "/d/big", &[], "").unwrap();
    ada.ok("expose disk /d --read-only");
    upload.send("new");
    assert_eq!((upload.status(), world.read("disk/f")), (403, "old".into()));
    ada.ok("unexpose /d");
    assert!(std::io::copy(&mut download, &mut std::io::sink()).is_err());
}
