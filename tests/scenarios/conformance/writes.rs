//! A write is whole or not at all.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{everywhere, lock};
use crate::harness::eventually;

#[test]
fn an_upload_that_breaks_off_or_falls_short_changes_nothing() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        for path in ["/d/f", "/d/new"] {
            let mut upload = dav.begin_put(path, 4 << 20, "");
            upload.send(vec![b'x'; 2 << 20]);
            assert_eq!((dav.list("/d"), dav.read("/d/f")), (vec!["f".into()], "old".into()));
            upload.break_off();
            assert_eq!(upload.status(), 400);
        }
        let mut short =
            dav.raw("PUT", "/d/f", "Transfer-Encoding: chunked\r\nX-Expected-Entity-Length: 9\r\n");
        short.send("5\r\nshort\r\n0\r\n\r\n");
        assert_eq!(short.status(), 400);
        case.end();
        eventually("no draft is left", || case.files() == ["f=old"]);
    });
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        dav.send("PUT", "/d/f", &[("if-match", "\"stale\"")], vec![0; 16 << 20]).is(412);
        dav.send("PUT", "/elsewhere", &[], vec![0; 16 << 20]).is(403);
    });
}

#[test]
fn a_reader_sees_the_old_or_the_new_file_during_saves() {
    everywhere(|case| {
        let [dav, reader] = case.begin(["bob", "ada"]);
        let (versions, done) =
            (["a", "b"].map(|letter| letter.repeat(300_000)), AtomicBool::new(false));
        dav.put("/d/f", &versions[0]).is(201);
        std::thread::scope(|scope| {
            let saver = scope.spawn(|| {
                for round in 0..15 {
                    dav.put("/d/f", &versions[round % 2]).is(204);
                    dav.put("/d/f.tmp", &versions[1 - round % 2]).is(201);
                    dav.transfer("MOVE", "/d/f.tmp", "/d/f").is(204);
                }
                done.store(true, Ordering::Relaxed);
            });
            while !saver.is_finished() {
                assert!(versions.contains(&reader.read("/d/f")));
                reader.propfind("/d/f", "0").is(207);
                assert!(reader.list("/d").contains(&"f".to_owned()));
            }
        });
        assert!(done.into_inner());
    });
}

#[test]
fn preconditions_and_locks_are_checked_again_when_the_body_is_in() {
    everywhere(|case| {
        let [bob, ada] = case.begin(["bob", "ada"]);
        let condition = format!("If-Match: {}\r\n", bob.put("/d/f", "old").header("etag"));
        let mut uploads = [(); 2].map(|()| bob.begin_put("/d/f", 3, &condition));
        uploads[0].send("one");
        uploads[1].send("two");
        let winner = match uploads.map(|mut upload| upload.status()) {
            [204, 412] => "f=one",
            [412, 204] => "f=two",
            statuses => panic!("{statuses:?}"),
        };

        let mut late = bob.begin_put("/d/f", 4, "");
        lock(&ada, "/d/f", "0");
        late.send("late");
        assert_eq!(late.status(), 423);
        case.end();
        assert_eq!(case.files(), [winner]);
    });
}
