//! The table of conflicts in the manual, row by row.

use super::{Case, Storage, lock, on_each_storage, set_day, unlock};
use crate::{
    harness::{Dav, TestBed, eventually},
    offline::waiting,
    writes::LARGE,
};

/// Runs `story` once bob has pinned `/d`, which holds `f.txt` and `sub/g`, and has gone offline.
fn apart(bed: fn() -> TestBed, story: impl Fn(&mut Case)) {
    on_each_storage(bed, |case| {
        case.seed("f.txt", "old");
        case.seed("sub/g", "old g");
        case.entry.ok("pin /d");
        case.entry.ok("offline");
        story(case);
    });
}

/// Every file that ada has, without the times in the names of conflict copies.
fn files(case: &Case) -> Vec<String> {
    let short = |file: String| match file.split_once("-20") {
        Some((stem, rest)) => format!("{stem}{}", &rest[14..]),
        None => file,
    };
    let mut files: Vec<_> = case.files().into_iter().map(short).collect();
    files.sort();
    files
}

/// Runs `story` with ada's client and bob's, reconnects, and checks what ada has.
#[track_caller]
fn ends(story: impl Fn(&Dav, &Dav), expected: &[&str]) {
    ends_and_then(story, expected, |_| ());
}

#[track_caller]
fn ends_and_then(story: impl Fn(&Dav, &Dav), expected: &[&str], then: impl Fn(&Case)) {
    apart(TestBed::new, |case| {
        story(&case.owner.dav("ada"), &case.entry.dav("bob"));
        case.entry.ok("online");
        case.entry.ok("sync");
        assert_eq!(files(case), expected);
        then(case);
    });
}

fn put(dav: &Dav, path: &str, contents: &str) {
    assert!(dav.put(path, contents).status / 100 == 2);
}

fn rename(dav: &Dav, from: &str, to: &str) {
    assert!(dav.transfer("MOVE", from, to).status / 100 == 2);
}

fn delete(dav: &Dav, path: &str) {
    dav.call("DELETE", path).is(204);
}

#[test]
fn edit_and_edit_go_to_the_later_and_the_loser_is_kept_and_reported() {
    ends_and_then(
        |ada, bob| {
            [(ada, "ada's"), (bob, "bob's")]
                .iter()
                .for_each(|(dav, text)| put(dav, "/d/f.txt", text));
            [(bob, "bob's"), (ada, "ada's")]
                .iter()
                .for_each(|(dav, text)| put(dav, "/d/sub/g", text));
        },
        &["f.conflict-ada.txt=ada's", "f.txt=bob's", "sub/g.conflict-bob=bob's", "sub/g=ada's"],
        |Case { owner: ada, entry: bob, .. }| {
            for peer in [ada, bob] {
                let mut reported: Vec<_> = peer
                    .column("conflicts", "kept_as")
                    .iter()
                    .map(|path| bob.dav("bob").read(path))
                    .collect();
                reported.sort();
                assert_eq!(reported, ["ada's", "bob's"]);
                peer.ok("conflicts clear");
                assert_eq!(peer.column("conflicts", "path"), [""; 0]);
            }
        },
    );
}

#[test]
fn create_and_create_is_a_conflict_unless_the_contents_are_the_same() {
    let story = |ada: &Dav, bob: &Dav| {
        for (dav, text) in [(ada, "ada's"), (bob, "bob's")] {
            put(dav, "/d/new", text);
            put(dav, "/d/same", "same");
            put(dav, "/d/f.txt", "same");
            dav.call("MKCOL", "/d/both").is(201);
            put(dav, &format!("/d/both/{}", &text[..3]), "");
        }
    };
    ends(
        story,
        &[
            "both/ada=",
            "both/bob=",
            "f.txt=same",
            "new.conflict-ada=ada's",
            "new=bob's",
            "same=same",
            "sub/g=old g",
        ],
    );
}

#[test]
fn an_edit_beats_a_delete_in_either_direction_and_brings_its_folder_back() {
    let story = |ada: &Dav, bob: &Dav| {
        put(ada, "/d/f.txt", "ada's");
        delete(bob, "/d/f.txt");
        put(bob, "/d/sub/g", "bob's");
        delete(ada, "/d/sub");
    };
    ends(story, &["f.txt=ada's", "sub/g=bob's"]);
    let story = |ada: &Dav, bob: &Dav| {
        put(ada, "/d/sub/unseen", "ada's");
        delete(bob, "/d/sub");
    };
    ends(story, &["f.txt=old", "sub/unseen=ada's"]);
}

#[test]
fn an_edit_follows_a_queued_rename_and_a_queued_edit_keeps_its_name() {
    let story = |ada: &Dav, bob: &Dav| {
        rename(bob, "/d/f.txt", "/d/renamed");
        put(ada, "/d/f.txt", "ada's");
        rename(ada, "/d/sub/g", "/d/sub/h");
        put(bob, "/d/sub/g", "bob's");
    };
    ends(story, &["renamed=ada's", "sub/g=bob's", "sub/h=old g"]);
}

#[test]
fn a_folder_keeps_a_name_against_a_file() {
    let story = |ada: &Dav, bob: &Dav| {
        for (maker, writer, name) in [(ada, bob, "/d/x"), (bob, ada, "/d/y")] {
            maker.call("MKCOL", name).is(201);
            put(maker, &format!("{name}/in"), "");
            put(writer, name, "file");
        }
    };
    ends(
        story,
        &[
            "f.txt=old",
            "sub/g=old g",
            "x.conflict-bob=file",
            "x/in=",
            "y.conflict-ada=file",
            "y/in=",
        ],
    );
}

#[test]
fn each_editors_way_of_saving_counts_as_an_edit() {
    let ways: [fn(&Dav); 4] = [
        |bob| {
            put(bob, "/d/1.tmp", "bob's");
            for (from, to) in [("/d/f.txt", "/d/2.tmp"), ("/d/1.tmp", "/d/f.txt")] {
                bob.send("MOVE", from, &[("destination", to), ("overwrite", "F")], "").is(201);
            }
            delete(bob, "/d/2.tmp");
        },
        |bob| {
            put(bob, "/d/.tmp", "bob's");
            rename(bob, "/d/.tmp", "/d/f.txt");
        },
        |bob| {
            rename(bob, "/d/f.txt", "/d/f.txt~");
            put(bob, "/d/f.txt", "bob's");
            delete(bob, "/d/f.txt~");
        },
        |bob| {
            put(bob, "/d/1.tmp", "bob's");
            rename(bob, "/d/f.txt", "/d/2.tmp");
            rename(bob, "/d/1.tmp", "/d/f.txt");
            delete(bob, "/d/2.tmp");
        },
    ];
    for save in ways {
        ends(|_, bob| save(bob), &["f.txt=bob's", "sub/g=old g"]);
        let both = |ada: &Dav, bob: &Dav| {
            put(ada, "/d/f.txt", "ada's");
            save(bob);
        };
        ends(both, &["f.conflict-ada.txt=ada's", "f.txt=bob's", "sub/g=old g"]);
    }
}

#[test]
fn a_write_waits_for_anothers_lock_and_holds_up_nothing_else() {
    apart(TestBed::new, |case| {
        let Case { owner: ada, entry: bob, .. } = &*case;
        let token = lock(&ada.dav("ada"), "/d/f.txt", "0");
        let dav = bob.dav("bob");
        put(&dav, "/d/f.txt", "bob's");
        rename(&dav, "/d/f.txt", "/d/after");
        dav.proppatch("/d", "<t:tag>waits for nothing below</t:tag>").is(207);
        put(&dav, "/d/unrelated", "through");
        bob.ok("online");
        bob.refuses_lines("sync", "waits: /d/f.txt is locked by ada");
        assert_eq!(
            (files(case), dav.read("/d/after")),
            (
                ["f.txt=old", "sub/g=old g", "unrelated=through"].map(String::from).into(),
                "bob's".into()
            )
        );
        unlock(&ada.dav("ada"), "/d/f.txt", &token);
        eventually("it goes by itself", || waiting(bob).is_empty());
        assert_eq!(files(case), ["after=bob's", "sub/g=old g", "unrelated=through"]);
    });
}

#[test]
fn a_refused_write_stays_with_its_writer_until_it_is_taken_or_discarded() {
    for (take, cause, give) in [
        ("role revoke bob teacher", "bob lacks the right", "role grant bob teacher"),
        ("unexpose /d", "/d is no longer exposed", "expose disk /d"),
    ] {
        apart(TestBed::spawned, |case| {
            // A pool cannot be exposed again.
            if case.storage == Storage::Pool && take.starts_with("unexpose") {
                return;
            }
            let Case { owner: ada, entry: bob, .. } = &*case;
            ["/d/f.txt", "/d/unwanted"].iter().for_each(|path| put(&bob.dav("bob"), path, "bob's"));
            ada.ok(take);
            bob.sync_with(ada);
            bob.ok("online");
            bob.refuses_lines("sync", cause);
            case.entry.crash_and_restart();
            let Case { owner: ada, entry: bob, .. } = &*case;
            let refused = bob.json("conflicts");
            assert_eq!(
                std::fs::read_to_string(refused[0]["contents"].as_str().unwrap()).unwrap(),
                "bob's"
            );
            assert!(bob.ok("conflicts").contains(cause));
            assert_eq!(files(case), ["f.txt=old", "sub/g=old g"]);

            ada.ok(give);
            bob.sync_with(ada);
            assert_eq!(bob.dav("bob").read("/d/f.txt"), "old");
            bob.ok(&format!("conflicts discard {}", refused[1]["id"].as_str().unwrap()));
            bob.ok("sync");
            assert_eq!(files(case), ["f.txt=bob's", "sub/g=old g"]);
        });
    }
}

#[test]
fn a_write_whose_window_has_closed_waits_for_the_next() {
    apart(TestBed::new, |case| {
        let Case { owner: ada, entry: bob, .. } = &*case;
        put(&bob.dav("bob"), "/d/f.txt", "bob's");
        let from_now = |seconds| {
            (case.bed.now() + jiff::SignedDuration::from_secs(seconds)).strftime("%T").to_string()
        };
        ada.ok(&format!(
            "setacl -dir /d -acl teacher rwid -time {} {}",
            from_now(3600),
            from_now(7200)
        ));
        bob.sync_with(ada);
        bob.ok("online");
        bob.refuses("sync", "waits: bob lacks the right");
        ada.ok(&format!(
            "setacl -dir /d -acl teacher rwid -time {} {}",
            from_now(2),
            from_now(3600)
        ));
        eventually("it goes by itself", || ada.dav("ada").read("/d/f.txt") == "bob's");
    });
}

#[test]
fn a_conflict_on_an_exposed_file_stays_with_its_writer() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("own/single", "old");
    ada.ok("expose own/single /d/single");
    bob.sync_with(&ada);
    bob.ok("pin /d/single");
    bob.ok("offline");
    bed.write("own/single", "ada's");
    put(&bob.dav("bob"), "/d/single", "bob's");
    bob.ok("online");
    bob.refuses_lines("sync", "an exposed file has no folder for a second version");
    assert_eq!(bed.names("own"), ["single"]);
    assert_eq!(bed.read("own/single"), "ada's");
}

#[test]
fn a_version_that_was_only_fetched_or_read_in_part_was_not_seen() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    let dav = bob.dav("bob");
    for name in ["any", "broken", "deleted", "edited", "saved"] {
        bed.write(&format!("disk/{name}"), "old");
        assert_eq!(dav.read(&format!("/d/{name}")), "old");
        bed.write(&format!("disk/{name}"), "ada's");
    }
    std::fs::remove_file(bed.path("disk/saved")).unwrap();
    bob.ok("pin /d");
    bed.write("disk/saved", "ada's");
    bed.write("disk/broken", vec![b'a'; LARGE]);
    bob.ok("pin /d");
    let _unfinished = dav.open("GET", "/d/broken", &[], "").unwrap();
    bob.ok("offline");
    dav.send("PUT", "/d/any", &[("if-match", "*")], "bob's").is(204);
    ["/d/broken", "/d/edited", "/d/saved"].iter().for_each(|path| put(&dav, path, "bob's"));
    delete(&dav, "/d/deleted");
    bob.ok("online");
    bob.ok("sync");
    let mut reported = bob.column("conflicts", "path");
    reported.sort();
    assert_eq!(reported, ["/d/any", "/d/broken", "/d/deleted", "/d/edited", "/d/saved"]);
    assert_eq!((bed.names("disk").len(), bed.read("disk/deleted")), (9, "ada's".into()));
}

#[test]
fn what_builds_on_a_refused_write_is_kept_with_it_and_retried_in_order() {
    apart(TestBed::new, |case| {
        let Case { owner: ada, entry: bob, .. } = &*case;
        put(&bob.dav("bob"), "/d/.tmp", "bob's");
        rename(&bob.dav("bob"), "/d/.tmp", "/d/f.txt");
        ada.ok("setacl -dir /d -acl user:bob i -negative");
        bob.sync_with(ada);
        bob.ok("online");
        bob.refuses_lines("sync", "it comes after another that was refused");
        ada.ok("setacl -dir /d -acl user:bob none -negative");
        bob.sync_with(ada);
        bob.ok("sync");
        assert_eq!(files(case), ["f.txt=bob's", "sub/g=old g"]);
    });
}

#[test]
fn a_refused_save_that_is_retried_still_counts_as_an_edit() {
    apart(TestBed::new, |case| {
        let Case { owner: ada, entry: bob, .. } = &*case;
        rename(&bob.dav("bob"), "/d/f.txt", "/d/f.txt~");
        put(&bob.dav("bob"), "/d/f.txt", "bob's");
        ada.ok("role revoke bob teacher");
        bob.sync_with(ada);
        bob.ok("online");
        bob.refuses_lines("sync", "bob lacks the right");
        put(&ada.dav("ada"), "/d/f.txt", "ada's");
        ada.ok("role grant bob teacher");
        bob.sync_with(ada);
        bob.ok("sync");
        assert_eq!(files(case), ["f.conflict-bob.txt=bob's", "f.txt=ada's", "sub/g=old g"]);
    });
}

#[test]
fn a_time_set_offline_causes_no_conflict_and_never_dates_anothers_version() {
    let (early, late) = ("Mon, 01 Jan 2001", "Tue, 01 Jan 2002");
    let story = |ada: &Dav, bob: &Dav| {
        [early, late, early].iter().for_each(|day| set_day(bob, "/d/f.txt", day));
        put(bob, "/d/f.txt", "bob's");
        put(ada, "/d/sub/g", "ada's");
        set_day(bob, "/d/sub/g", early);
    };
    ends_and_then(story, &["f.txt=bob's", "sub/g=ada's"], |Case { owner: ada, .. }| {
        assert!(
            !ada.dav("ada").propfind("/d/sub/g", "0").values("getlastmodified")[0].contains("2001")
        );
    });
}

#[test]
fn a_rename_of_what_was_deleted_is_reported() {
    let story = |ada: &Dav, bob: &Dav| {
        delete(ada, "/d/f.txt");
        rename(bob, "/d/f.txt", "/d/renamed");
    };
    ends_and_then(story, &["sub/g=old g"], |Case { entry: bob, .. }| {
        assert_eq!(bob.column("conflicts", "path"), ["/d/f.txt"]);
    });
}

#[test]
fn a_folder_that_merged_is_not_taken_for_empty() {
    let story = |ada: &Dav, bob: &Dav| {
        [ada, bob].iter().for_each(|dav| drop(dav.call("MKCOL", "/d/both").is(201)));
        put(ada, "/d/both/hers", "");
    };
    ends_and_then(
        story,
        &["both/hers=", "f.txt=old", "sub/g=old g"],
        |Case { entry: bob, .. }| {
            bob.ok("offline");
            // The pin may have listed it by now.
            let listing = bob.dav("bob").propfind("/d/both", "1");
            assert!(listing.status == 503 || listing.text.contains("hers"));
        },
    );
}

#[test]
fn a_tokens_limits_bind_its_queued_writes() {
    on_each_storage(TestBed::new, |case| {
        let bob = &case.entry;
        case.seed("f.txt", "ada's");
        let dav = bob.bearer(&bob.ok("token --path /d --rights i"));
        bob.ok("offline");
        put(&dav, "/d/f.txt", "dropped");
        bob.ok("online");
        bob.ok("sync");
        assert_eq!(files(case), ["f.conflict-bob.txt=dropped", "f.txt=ada's"]);
    });
}

#[test]
fn a_time_set_at_the_owner_does_not_conflict_with_a_queued_edit() {
    let story = |ada: &Dav, bob: &Dav| {
        put(bob, "/d/f.txt", "bob's");
        set_day(ada, "/d/f.txt", "Mon, 01 Jan 2001");
    };
    ends(story, &["f.txt=bob's", "sub/g=old g"]);
}

#[test]
fn a_version_that_loses_its_name_keeps_its_properties() {
    let story = |ada: &Dav, bob: &Dav| {
        for path in ["/d/f.txt", "/d/sub/g"] {
            put(ada, path, "ada's");
            ada.proppatch(path, "<t:tag>ada's</t:tag>").is(207);
        }
        put(bob, "/d/.tmp", "bob's");
        rename(bob, "/d/.tmp", "/d/f.txt");
        put(bob, "/d/sub/g", "bob's");
    };
    let expected =
        ["f.conflict-ada.txt=ada's", "f.txt=bob's", "sub/g.conflict-ada=ada's", "sub/g=bob's"];
    ends_and_then(story, &expected, |case| {
        let kept = case.entry.column("conflicts", "kept_as");
        assert_eq!(kept.len(), 2);
        for path in kept {
            assert_eq!(case.property(&path, "tag"), ["ada's"], "{path}");
        }
        assert_eq!(case.property("/d/f.txt", "tag"), [""; 0]);
        assert_eq!(case.property("/d/sub/g", "tag"), ["ada's"]);
    });
}

/// Queues a write at `path` whose contents then change on the entry peer's disk.
fn queue_damaged_write(case: &Case, path: &str) {
    const SIZE: usize = 100_000;
    put(&case.entry.dav("bob"), path, &"a".repeat(SIZE));
    let queued = waiting(&case.entry).remove(0);
    std::fs::write(queued["contents"].as_str().unwrap(), "b".repeat(SIZE)).unwrap();
}

#[test]
fn a_write_that_has_to_wait_for_a_lock_on_its_folder_is_told_before_its_contents_are_read() {
    apart(TestBed::new, |case| {
        lock(&case.owner.dav("ada"), "/d/sub", "0");
        queue_damaged_write(case, "/d/sub/new");
        case.entry.ok("online");
        case.entry.refuses_lines("sync", "waits: /d/sub is locked by ada");
    });
}

#[test]
fn a_refused_write_does_not_bring_back_its_deleted_folder() {
    apart(TestBed::new, |case| {
        queue_damaged_write(case, "/d/sub/g");
        delete(&case.owner.dav("ada"), "/d/sub");
        case.entry.ok("online");
        case.entry.refuses_lines("sync", "are damaged");
        assert_eq!(case.owner.dav("ada").list("/d"), ["f.txt"]);
    });
}

#[test]
fn writes_that_are_replayed_at_once_bring_back_one_folder_together() {
    let names: Vec<_> = ('a'..='t').map(|name| format!("sub/deep/{name}")).collect();
    on_each_storage(TestBed::new, |case| {
        case.seed("sub/deep/old", "");
        case.entry.ok("pin /d");
        case.entry.ok("offline");
        let bob = case.entry.dav("bob");
        // The first write is replayed alone.
        put(&bob, "/d/first", "");
        for name in &names {
            put(&bob, &format!("/d/{name}"), "");
        }
        delete(&case.owner.dav("ada"), "/d/sub");
        put(&case.owner.dav("ada"), "/d/sub", "in the way");
        case.entry.ok("online");
        case.entry.ok("sync");
        let mut expected = vec!["first=".to_owned(), "sub.conflict-ada=in the way".into()];
        expected.extend(names.iter().map(|name| format!("{name}=")));
        assert_eq!(files(case), expected);
    });
}

#[test]
fn a_write_with_a_precondition_displaces_nothing_that_its_user_had_not_seen() {
    let story = |ada: &Dav, bob: &Dav| {
        let seen = bob.get("/d/f.txt").header("etag");
        for name in ["new", "moved", "copied", "f.txt"] {
            put(ada, &format!("/d/{name}"), "ada's");
        }
        bob.send("PUT", "/d/new", &[("if-none-match", "*")], "bob's").is(201);
        bob.send("PUT", "/d/f.txt", &[("if-match", &seen)], "bob's").is(204);
        for (method, to) in [("COPY", "/d/copied"), ("MOVE", "/d/moved")] {
            bob.send(method, "/d/sub/g", &[("destination", to), ("overwrite", "F")], "").is(201);
        }
    };
    let expected = [
        "copied.conflict-bob=old g",
        "copied=ada's",
        "f.conflict-bob.txt=bob's",
        "f.txt=ada's",
        "moved.conflict-bob=old g",
        "moved=ada's",
        "new.conflict-bob=bob's",
        "new=ada's",
    ];
    ends(story, &expected);
}

#[test]
fn a_conditional_move_leaves_a_version_that_its_user_had_not_seen() {
    let story = |ada: &Dav, bob: &Dav| {
        let seen = bob.get("/d/f.txt").header("etag");
        put(ada, "/d/f.txt", "ada's");
        bob.send("MOVE", "/d/f.txt", &[("destination", "/d/sub/g"), ("if-match", &seen)], "")
            .is(204);
    };
    ends_and_then(story, &["f.txt=ada's", "sub/g=old g"], |case| {
        assert_eq!(case.entry.column("conflicts", "path"), ["/d/f.txt"]);
    });
}

#[test]
fn a_write_that_will_lose_still_waits_for_a_lock_on_its_file() {
    apart(TestBed::new, |case| {
        put(&case.entry.dav("bob"), "/d/f.txt", "bob's");
        put(&case.owner.dav("ada"), "/d/f.txt", "ada's");
        lock(&case.owner.dav("ada"), "/d/f.txt", "0");
        case.entry.ok("online");
        case.entry.refuses_lines("sync", "waits: /d/f.txt is locked by ada");
    });
}

#[test]
fn a_student_finishes_an_upload_offline_at_a_peer_that_caches_nothing_of_the_drop_box() {
    on_each_storage(TestBed::new, |case| {
        case.setacl("-dir /d -acl teacher i");
        let bob = case.entry.dav("bob");
        bob.put("/d/essay", "").is(201);
        case.entry.ok("offline");
        put(&bob, "/d/essay", "finished");
        case.entry.ok("online");
        case.entry.ok("sync");
        assert_eq!(files(case), ["essay=finished"]);
    });
}
