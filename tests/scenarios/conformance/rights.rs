//! Rights that depend on what is at a path, or below it.

use jiff::SignedDuration;

use super::{everywhere, lock, on_each_storage, unlock};
use crate::harness::{LOCK, TestBed, eventually};

#[test]
fn entries_add_up_and_a_negative_one_wins_in_every_spelling_and_at_every_depth() {
    everywhere(|case| {
        case.seed("top/gr\u{fc}n/f", "secret");
        case.seed("top/open", "");
        case.setacl("-dir /d/top/gru\u{308}n -acl user:bob lwd -negative");
        let [dav] = case.begin(["bob"]);
        assert_eq!(dav.list("/d/top"), ["open"]);
        dav.get("/d/top/gr%C3%BCn/f").is(403);
        dav.get("/d/top/gru%CC%88n/f").is(403);
        // bob's peer cannot know whether the folder that he may not list exists.
        let refused = case.unless_offline(403);
        dav.transfer("MOVE", "/d/top", "/d/out").is(403);
        dav.transfer("COPY", "/d/top", "/d/out").is(refused);
        dav.call("DELETE", "/d/top").is(refused);
        dav.send("LOCK", "/d/top", &[], LOCK).is(refused);
        dav.call("MKCOL", "/d/empty").is(201);
        dav.transfer("MOVE", "/d/empty", "/d/top").is(refused);
        case.end();
        eventually("no draft is left", || {
            case.local_path("").is_none_or(|disk| disk.read_dir().unwrap().count() == 2)
        });
        assert_eq!(case.files(), ["top/gr\u{fc}n/f=secret", "top/open="]);
        assert_eq!(case.owner.dav("ada").list("/d"), ["empty/", "top/"]);

        let ada = &case.owner;
        assert_eq!(ada.column("listacl /d/top/gr\u{fc}n/f", "who"), ["teacher", "user:bob"]);
        let why = ada.json("why /d/top/gr\u{fc}n --user bob");
        let rights = why["rights"].as_array().unwrap();
        let decisions: Vec<_> =
            rights.iter().map(|right| right["decision"].as_str().unwrap()).collect();
        assert_eq!(
            decisions,
            ["Deny", "Deny", "Deny", "Permit", "Deny", "NotApplicable", "NotApplicable"]
        );
        assert_eq!(rights[3]["reason"], "the entry `teacher rwid` on /d grants it");

        case.setacl("--dir @/d/top/gr\u{fc}n --acl user:bob none --negative");
        assert_eq!(dav.read("/d/top/gr%C3%BCn/f"), "secret");
    });
}

#[test]
fn a_drop_box_lets_each_finish_only_their_own_upload() {
    everywhere(|case| {
        case.add_students(&["sam", "tom"]);
        case.setacl("-dir /d -acl student i");
        let [sam, tom] = case.begin(["sam", "tom"]);
        sam.propfind("/d/essay", "0").is(404);
        sam.put("/d/essay", "").is(201);
        tom.put("/d/essay", "not mine").is(403);
        let token = lock(&sam, "/d/essay", "0");
        sam.call("HEAD", "/d/essay").is(200);
        for text in ["half", "finished"] {
            sam.send("PUT", "/d/essay", &[("if", &format!("({token})"))], text).is(204);
        }
        unlock(&sam, "/d/essay", &token);
        for reply in [
            sam.put("/d/essay", "second thoughts"),
            sam.send("LOCK", "/d/essay", &[], LOCK),
            sam.call("HEAD", "/d/essay"),
            sam.get("/d/essay"),
            sam.propfind("/d", "1"),
        ] {
            reply.is(403);
        }
        case.end();
        assert_eq!(case.files(), ["essay=finished"]);
    });
}

#[test]
fn an_upload_that_began_while_connected_can_be_finished_offline() {
    everywhere(|case| {
        case.add_students(&["sam"]);
        case.setacl("-dir /d -acl student i");
        case.client("sam").put("/d/essay", "").is(201);
        let [sam] = case.begin(["sam"]);
        sam.put("/d/essay", "finished").is(204);
        case.end();
        assert_eq!(case.files(), ["essay=finished"]);
    });
}

#[test]
fn an_empty_upload_closes_an_hour_after_its_last_write() {
    everywhere(|case| {
        case.add_students(&["sam"]);
        case.setacl("-dir /d -acl student i");
        let [sam] = case.begin(["sam"]);
        sam.put("/d/essay", "").is(201);
        case.bed.advance(SignedDuration::from_mins(50));
        sam.proppatch("/d/essay", "<t:tag/>").is(207);
        case.bed.advance(SignedDuration::from_mins(20));
        sam.put("/d/essay", "too late").is(403);
    });
}

#[test]
fn what_was_written_with_full_rights_was_never_an_upload() {
    on_each_storage(TestBed::new, |case| {
        let teacher = case.owner.dav("bob");
        teacher.put("/d/notes", "notes").is(201);
        let token = lock(&teacher, "/d/notes", "0");
        case.setacl("-dir /d -acl teacher i");
        teacher.send("PUT", "/d/notes", &[("if", &format!("({token})"))], "more").is(403);
    });
}

#[test]
fn the_reserve_right_makes_a_private_folder_that_no_later_maker_shares() {
    everywhere(|case| {
        case.add_students(&["sam", "tom"]);
        case.seed("taken/f", "");
        case.setacl("-dir /d -acl student v(rwid)");
        let [sam, tom] = case.begin(["sam", "tom"]);
        sam.put("/d/f", "").is(403);
        sam.call("MKCOL", "/d/taken").is(case.unless_offline(405));
        sam.get("/d/taken/f").is(403);
        case.end();
        sam.call("MKCOL", "/d/mine").is(201);
        sam.put("/d/mine/f", "sam's").is(201);
        tom.get("/d/mine/f").is(403);

        sam.call("DELETE", "/d/mine").is(204);
        assert_eq!(case.owner.column("listacl /d/mine", "who"), ["student", "teacher"]);
        tom.call("MKCOL", "/d/mine").is(201);
        tom.put("/d/mine/f", "tom's").is(201);
        sam.get("/d/mine/f").is(403);
    });
}
