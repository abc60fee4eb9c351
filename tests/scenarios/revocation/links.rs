//! A link ends with the file or folder that it names, and outlives an editor's save.

use std::fs;

use jiff::SignedDuration;

use super::link;
use crate::{
    harness::{Dav, LOCK, Peer, TestBed, eventually},
    offline::waiting,
};

/// Each story is a list of steps in a folder that starts with the file `f`, to which there is a link.
const SAVES: [&str; 9] = [
    "write f",
    "write .f.swp, move .f.swp f",
    "write tmp, move tmp f, write tmp, move tmp f",
    "move f f~, write f, delete f~",
    "move f f~, write f, move f f~, write f",
    "move f f.bak, look, write f",
    "write A1B2, move f C3D4, move A1B2 f, look, delete C3D4",
    "write f, move f g, move g f",
    "move f f~, write f, delete f~, restart, write tmp, move tmp f, restart",
];
const REPLACEMENTS: [&str; 8] = [
    "delete f, write f",
    "delete f, look, write f",
    "delete f, write tmp, move tmp f",
    "delete f, write f, move f f~, write f",
    "move f f-2026, write f",
    "move f f-2026, write f, move f f~, write f",
    "move f f~, mkdir f",
    "delete f, restart, write f",
];

/// Where the steps of a story are taken.
#[derive(Clone, Copy, PartialEq, Debug)]
enum Way {
    Vofs,
    OwnersDisk,
}

struct Stage {
    bed: TestBed,
    ada: Peer,
    bob: Peer,
    way: Way,
}

impl Stage {
    fn step(&mut self, folder: &str, step: &str, text: &str) {
        let words: Vec<_> = step.split(' ').collect();
        let url = |name: &str| format!("/d/{folder}/{name}");
        let path = |name: &str| self.bed.path(format!("disk/{folder}/{name}"));
        let dav = self.ada.dav("ada");
        let succeeds = |status: u16| assert!((200..300).contains(&status), "{step}: {status}");
        match (self.way, &words[..]) {
            (_, ["restart"]) => {
                self.ada.stop();
                self.ada.up("");
            }
            (Way::Vofs, ["write", name]) => succeeds(dav.put(&url(name), text).status),
            (Way::Vofs, ["move", from, to]) => {
                succeeds(dav.transfer("MOVE", &url(from), &url(to)).status)
            }
            (Way::Vofs, ["delete", name]) => succeeds(dav.call("DELETE", &url(name)).status),
            (Way::Vofs, ["mkdir", name]) => succeeds(dav.call("MKCOL", &url(name)).status),
            (Way::OwnersDisk, ["write", name]) => fs::write(path(name), text).unwrap(),
            (Way::OwnersDisk, ["move", from, to]) => fs::rename(path(from), path(to)).unwrap(),
            (Way::OwnersDisk, ["delete", name]) => fs::remove_file(path(name)).unwrap(),
            (Way::OwnersDisk, ["mkdir", name]) => fs::create_dir(path(name)).unwrap(),
            _ => panic!("there is no step {step}"),
        }
    }

    /// Returns what a link at the owner, and one at another peer, open after the story.
    fn tell(&mut self, folder: &str, story: &str) -> [Option<String>; 2] {
        self.ada.dav("ada").call("MKCOL", &format!("/d/{folder}")).is(201);
        self.step(folder, "write f", "first");
        let path = format!("/d/{folder}/f");
        eventually("bob sees the file", || self.bob.dav("bob").get(&path).status == 200);
        let links = [link(&self.ada, &path), link(&self.bob, &path)];
        let open = |stage: &Self| {
            [(&stage.ada, &links[0]), (&stage.bob, &links[1])]
                .map(|(peer, link)| opened(&peer.client(None), link))
        };
        for step in story.split(", ") {
            if step == "look" {
                open(self);
            } else {
                self.step(folder, step, "second");
            }
        }
        open(self)
    }

    fn tell_all(mut self) {
        for (number, story) in SAVES.iter().enumerate() {
            let expected = Some("second".to_owned());
            assert_eq!(
                self.tell(&format!("save{number}"), story),
                [expected.clone(), expected],
                "{story}"
            );
        }
        for (number, story) in REPLACEMENTS.iter().enumerate() {
            assert_eq!(self.tell(&format!("other{number}"), story), [None, None], "{story}");
        }
    }
}

fn opened(guest: &Dav, link: &str) -> Option<String> {
    let reply = guest.get(link);
    assert!([200, 401, 403, 404].contains(&reply.status), "{reply:?}");
    (reply.status == 200).then_some(reply.text)
}

/// The link to the folder, with `name` added to its path.
fn inside(link: &str, name: &str) -> String {
    link.replace('?', &format!("/{name}?"))
}

#[test]
fn a_link_outlives_saves_and_ends_with_its_file_through_vofs() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    Stage { bed, ada, bob, way: Way::Vofs }.tell_all();
}

#[test]
fn a_link_outlives_saves_and_ends_with_its_file_on_the_owners_disk() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    Stage { bed, ada, bob, way: Way::OwnersDisk }.tell_all();
}

#[test]
fn a_link_outlives_saves_and_ends_with_its_file_in_a_pool() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob_with_a_pool();
    Stage { bed, ada, bob, way: Way::Vofs }.tell_all();
}

#[test]
fn a_link_ends_if_its_file_stays_aside_or_is_replaced_while_the_owner_is_stopped() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    for name in ["aside", "replaced", "untouched"] {
        bed.write(&format!("disk/{name}"), "first");
    }
    let links = ["/d/aside", "/d/replaced", "/d/untouched"].map(|path| link(&bob, path));
    ada.stop();
    fs::remove_file(bed.path("disk/replaced")).unwrap();
    bed.write("disk/replaced", "another");
    ada.up("");
    ada.dav("ada").put("/d/replaced", "saved").is(204);
    assert_eq!(opened(&bob.client(None), &links[1]), None);

    ada.dav("ada").transfer("MOVE", "/d/aside", "/d/aside.bak").is(201);
    bed.advance(SignedDuration::from_mins(2));
    ada.dav("ada").put("/d/aside", "another").is(201);
    eventually("the ended links leave the list", || {
        bob.column("link list", "path") == ["/d/untouched"]
    });
    let guest = bob.client(None);
    assert_eq!(links.map(|link| opened(&guest, &link)), [None, None, Some("first".into())]);
}

#[test]
fn a_link_ends_with_its_folder_or_a_folder_above() {
    for is_pool in [false, true] {
        let bed = TestBed::new();
        let (ada, bob) = if is_pool { bed.ada_and_bob_with_a_pool() } else { bed.ada_and_bob() };
        let (dav, guest) = (bob.dav("bob"), bob.client(None));
        let fill = |top: &str| {
            dav.call("MKCOL", top).is(201);
            dav.call("MKCOL", &format!("{top}/sub")).is(201);
            dav.put(&format!("{top}/sub/f"), "text").is(201);
        };
        let deleted = || _ = dav.call("DELETE", "/d/a").is(204);
        let renamed = || _ = dav.transfer("MOVE", "/d/a", "/d/a~").is(201);
        let renamed_on_disk = || fs::rename(bed.path("disk/a"), bed.path("disk/b")).unwrap();
        let ways: [&dyn Fn(); 3] = [&deleted, &renamed, &renamed_on_disk];
        fill("/d/a");
        for free_the_name in &ways[..if is_pool { 2 } else { 3 }] {
            let links = [
                inside(&link(&ada, "/d/a"), "sub/f"),
                inside(&link(&ada, "/d/a/sub"), "f"),
                link(&ada, "/d/a/sub/f"),
            ];
            let whole = inside(&link(&bob, "/d"), "a/sub/f");
            let count_open =
                || links.iter().filter_map(|link| opened(&ada.client(None), link)).count();
            dav.put("/d/a/sub/f", "saved").is(204);
            assert_eq!(count_open(), 3);
            free_the_name();
            fill("/d/a");
            assert_eq!((count_open(), guest.read(&whole).as_str()), (0, "text"));
        }
    }
}

#[test]
fn a_link_to_a_folder_outlives_a_restart_but_not_a_replacement_during_one() {
    let bed = TestBed::new();
    let (mut ada, _bob) = bed.ada_and_bob();
    bed.write("disk/kept/f", "kept");
    bed.write("disk/replaced/f", "first");
    let links = ["/d/kept", "/d/replaced"].map(|path| inside(&link(&ada, path), "f"));
    bed.write("disk/kept/added", "later");
    ada.stop();
    fs::remove_dir_all(bed.path("disk/replaced")).unwrap();
    bed.write("disk/replaced/f", "private");
    ada.up("");
    assert_eq!(links.map(|link| opened(&ada.client(None), &link)), [Some("kept".into()), None]);
}

/// On some disks, both folders have the same time, and nothing else tells one from the other.
#[test]
fn a_link_does_not_open_a_folder_that_replaced_its_own_right_after_a_crash() {
    let bed = TestBed::spawned();
    let (mut ada, _bob) = bed.ada_and_bob();
    bed.write("disk/replaced/f", "first");
    let link = inside(&link(&ada, "/d/replaced"), "f");
    ada.kill();
    fs::remove_dir_all(bed.path("disk/replaced")).unwrap();
    bed.write("disk/replaced/f", "private");
    ada.up("");
    assert_eq!(opened(&ada.client(None), &link), None);
}

#[test]
fn a_write_that_waits_in_a_folder_does_not_close_a_link_to_it() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("disk/photos/f", "shared");
    bed.write("disk/photos/locked", "old");
    let link = inside(&link(&bob, "/d/photos"), "f");
    bob.dav("bob").list("/d/photos");
    bob.ok("offline");
    bob.dav("bob").put("/d/photos/locked", "new").is(204);
    ada.dav("ada").send("LOCK", "/d/photos/locked", &[], LOCK).is(200);
    bob.ok("online");
    assert_eq!(bob.client(None).read(&link), "shared");
    assert_eq!(waiting(&bob).len(), 1);
}

#[test]
fn a_link_opens_nothing_that_is_exposed_later_at_or_below_its_path() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("disk/f", "first");
    bed.write("early/f", "early");
    bed.write("other/f", "private");
    bed.write("other/g", "private");
    ada.ok("expose early /d/way/early");
    let (folder, file, way) = (link(&ada, "/d"), link(&ada, "/d/f"), link(&ada, "/d/way"));
    let guest = ada.client(None);
    ada.ok("expose other /d");
    ada.ok("expose other /d/later");
    let in_folder = |name| opened(&guest, &inside(&folder, name));
    assert_eq!([in_folder("g"), in_folder("later/f")], [None, None]);
    assert_eq!([in_folder("f"), opened(&guest, &file)].map(Option::unwrap), ["first", "first"]);
    assert_eq!(guest.read(&inside(&folder, "way/early/f")), "early");
    assert_eq!(guest.read(&inside(&way, "early/f")), "early");

    ada.ok("unexpose /d");
    ada.ok("expose other /d");
    guest.get(&file).is(401).says("ask for a new link");
    guest.get(&inside(&folder, "f")).is(401);
}

#[test]
fn without_the_owner_a_link_opens_only_what_the_owner_has_confirmed() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    let (dav, guest) = (bob.dav("bob"), bob.client(None));
    let [kept, cached, queued, saved] =
        ["/d/kept", "/d/cached", "/d/queued", "/d/saved"].map(|path| {
            dav.put(path, "first").is(201);
            link(&bob, path)
        });
    dav.call("DELETE", "/d/cached").is(204);
    dav.put("/d/cached", "another").is(201);
    ada.stop();
    dav.call("DELETE", "/d/queued").is(204);
    dav.put("/d/queued", "another").is(201);
    dav.transfer("MOVE", "/d/saved", "/d/saved~").is(201);
    dav.put("/d/saved", "second").is(201);
    assert_eq!(guest.read(&kept), "first");
    for link in [&cached, &queued] {
        guest.get(link).is(503);
    }
    ada.up("");
    bob.ok("sync");
    let found = [cached, queued, saved].map(|link| opened(&guest, &link));
    assert_eq!(found, [None, None, Some("second".into())]);
}

#[test]
fn expose_names_the_entries_that_it_inherits() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    ada.ok("setacl -dir /d/new/inner -acl guest r");
    ada.ok("setacl -dir /d/elsewhere -acl visitor r");
    bed.mkdir("other");
    let said = ada.says("expose other /d/new");
    assert!(said.contains("/d/new inherits the entry `teacher rwid` on /d\n"), "{said}");
    assert!(said.contains("`guest r` on /d/new/inner") && !said.contains("visitor"), "{said}");
    assert!(!ada.says("expose other /free").contains("inherits"));
}
