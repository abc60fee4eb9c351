//! Input that could give more access than was meant is refused or questioned.

use std::fs;

use jiff::SignedDuration;

use crate::harness::TestBed;

#[test]
fn a_zone_that_could_lie_on_either_side_of_greenwich_is_refused() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    let setacl = "setacl -dir /d -acl teacher r -time 09:00 10:00";
    for zone in ["UTC+2", "GMT-5", "utc+5:30", "CET+1"] {
        ada.fails(&format!("{setacl} -tz {zone}"), 2, "east or west");
    }
    for zone in ["localtime", "Etc/Unknown"] {
        ada.fails(&format!("{setacl} -tz {zone}"), 2, "unknown time zone");
    }
    let change = r#"{"change": "set_acl", "folder": "/d", "entries": [["teacher", "r"]],
        "window": {"days": "mon", "zone": "UTC+2"}}"#;
    let json = [("content-type", "application/json")];
    ada.operator().send("POST", "/.vofs/api/v1/changes", &json, change).is(400);
    let policy = include_str!("../../policies/lab.xml").replace("Europe/Stockholm", "UTC+2");
    bed.write("lab.xml", policy);
    ada.refuses("policy add lab.xml", "east or west");
    assert!(ada.ok("listacl /d").contains("always"));

    assert!(ada.says(&format!("{setacl} -tz Etc/GMT+2")).contains("west of Greenwich"));
    assert!(ada.ok("listacl /d").contains("west of Greenwich"));
    assert!(ada.command(setacl).env("TZ", "JST-9").status().unwrap().success());
    let why = ada.json("why /d --user bob --at 2027-01-04T00:30Z");
    assert_eq!(why["rights"][0]["decision"], "Permit");
}

#[test]
fn a_zone_means_the_same_at_a_peer_whose_system_lacks_it() {
    let bed = TestBed::spawned();
    let (ada, mut bob) = bed.ada_and_bob();
    // A zone file of version 1 with no transitions and one type, which is UTC.
    let counts = [0_u32, 0, 0, 0, 1, 4].map(u32::to_be_bytes).concat();
    bed.mkdir("zones/Europe");
    let only_utc = [&b"TZif"[..], &[0; 16], &counts, &[0; 6], b"UTC\0"].concat();
    fs::write(bed.path("zones/Europe/Athens"), only_utc).unwrap();
    bob.stop();
    let mut up = bob.command(&format!("up --listen {}", bob.address));
    up.env("TZDIR", bed.path("zones"));
    bob.spawn(up);
    for (zone, inside) in [("Asia/Calcutta", "04:00"), ("Europe/Athens", "07:30")] {
        ada.ok(&format!("setacl -dir /d -acl teacher r -time 09:00 10:00 -tz {zone}"));
        bob.sync_with(&ada);
        let why = bob.json(&format!("why /d --at 2027-01-04T{inside}Z"));
        assert_eq!(why["rights"][0]["decision"], "Permit", "{zone}");
    }
}

#[test]
fn no_word_of_a_title_in_a_class_list_becomes_a_role() {
    let bed = TestBed::new();
    let ada = bed.found();
    for title in ["Course Admin", "course admin", "Admin", "ta;ADMIN", "Non-editing teacher"] {
        bed.write("class.csv", format!("user,role\nann,student\nbo,{title}\n"));
        ada.refuses_lines("user import class.csv", "line 3: ");
    }
    assert_eq!(ada.column("user list", "name"), ["ada"]);
    bed.write("class.csv", "user,role\nann,student ta\nbo,course-admin\ncy,Teacher; admin\n");
    ada.ok("user import class.csv");
    assert_eq!(
        ada.column("user list", "roles")[1..],
        [r#"["student","ta"]"#, r#"["course-admin"]"#, r#"["admin","teacher"]"#]
    );
}

#[test]
fn an_invitation_for_a_name_in_use_says_so_and_prolongs_no_role() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    ada.ok("role grant bob ta --until 2999-01-01");
    assert!(ada.says("invite Bob --role ta").contains("bob is a user already"));
    assert!(ada.ok("user list").contains("ta (until 2999"));
    assert!(!ada.says("invite carol").contains("already"));
    assert!(!bob.says("invite bob").contains("already"));
}

#[test]
fn a_denial_on_a_path_that_is_not_there_is_questioned() {
    let bed = TestBed::new();
    let (ada, mut bob) = bed.ada_and_bob();
    bed.mkdir("disk/exam");
    let deny = |path: &str| ada.says(&format!("setacl -dir {path} -acl teacher r -negative"));
    for mistyped in ["/d/exma", "/d/Exam", "/e/exam"] {
        assert!(deny(mistyped).contains(&format!("{mistyped} does not exist")));
    }
    assert_eq!(deny("/d/exam"), "");
    assert_eq!(ada.says("setacl -dir /d/exma -acl teacher none -negative"), "");

    bed.mkdir("other");
    bob.ok("expose other /o");
    bob.ok("setacl -dir /o -acl user:ada r");
    ada.sync_with(&bob);
    bob.stop();
    assert!(deny("/o/exam").contains("could not be looked up"));
}

#[test]
fn a_reserved_folder_keeps_the_window_of_the_right_that_made_it() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "student");
    let day = |days: i64| (bed.now() + SignedDuration::from_hours(24 * days)).strftime("%F");
    ada.ok(&format!("setacl -dir /d -acl student v(rwid) -date {} {}", day(-1), day(1)));
    // An entry for all times lends its own rights to the folder, and not its lack of a window.
    ada.ok("setacl -dir /d -acl user:sam v(l)");
    bob.sync_with(&ada);
    let sam = bob.dav("sam");
    sam.call("MKCOL", "/d/sam").is(201);
    sam.put("/d/sam/essay", "in time").is(201);
    let why = ada.json(&format!("why /d/sam --user sam --at {}", day(3)));
    assert_eq!(why["rights"][2]["decision"], "NotApplicable");
    bed.advance(SignedDuration::from_hours(72));
    for peer in [&ada, &bob] {
        peer.dav("sam").put("/d/sam/essay", "too late").is(403);
    }
}
