//! A backup or a copy of a home comes back after tokens and links were revoked.

use std::fs;

use super::{copy_folder, doctor, link, put_back};
use crate::harness::{Peer, TestBed, eventually};

struct Secrets {
    token: String,
    link: String,
}

impl Secrets {
    fn create(peer: &Peer) -> Self {
        Self { token: peer.ok("token"), link: link(peer, "/d/f") }
    }

    fn revoke(&self, peer: &Peer) {
        peer.ok(&format!("token revoke {}", self.token));
        peer.ok(&format!("link revoke {}", peer.column("link list", "id")[0]));
    }

    fn statuses(&self, peer: &Peer) -> [u16; 2] {
        [peer.bearer(&self.token).get("/d/f").status, peer.client(None).get(&self.link).status]
    }
}

fn alone_with_a_file(bed: &TestBed) -> Peer {
    bed.write("disk/f", "text");
    let ada = bed.found();
    ada.ok("expose disk /d");
    ada
}

#[test]
fn a_restored_backup_revives_no_token_or_link() {
    let bed = TestBed::new();
    let mut ada = alone_with_a_file(&bed);
    let secrets = Secrets::create(&ada);
    ada.ok("backup vo.backup");
    secrets.revoke(&ada);
    ada.stop();
    let mut new = bed.home("new");
    new.ok("restore vo.backup");
    new.up("");
    assert_eq!(secrets.statuses(&new), [401, 401]);
    assert_eq!(Secrets::create(&new).statuses(&new), [200, 200]);
}

#[test]
fn an_older_copy_of_a_home_revives_no_token_or_link_even_with_no_other_peer() {
    for is_written_over_the_home in [false, true] {
        let bed = TestBed::new();
        let mut ada = alone_with_a_file(&bed);
        let secrets = Secrets::create(&ada);
        ada.stop();
        copy_folder(&ada.home, &bed.path("copy"));
        ada.up("");
        assert_eq!(secrets.statuses(&ada), [200, 200]);
        secrets.revoke(&ada);
        ada.stop();
        if is_written_over_the_home {
            copy_folder(&bed.path("copy"), &ada.home);
        } else {
            put_back(&bed.path("copy"), &ada);
        }
        ada.up("");
        assert_eq!(secrets.statuses(&ada), [401, 401]);
        assert!(doctor(&ada).contains("turned out to be a copy"));

        let new = Secrets::create(&ada);
        ada.stop();
        ada.up("");
        assert_eq!((secrets.statuses(&ada), new.statuses(&ada)), ([401, 401], [200, 200]));
    }
}

#[test]
fn a_snapshot_that_was_rolled_back_learns_of_revocations_from_another_peer() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/f", "text");
    let secrets = Secrets::create(&ada);
    ada.stop();
    copy_folder(&ada.home, &bed.path("copy"));
    ada.up("");
    secrets.revoke(&ada);
    // This follows the revocations in ada's log, so it shows that bob has them.
    ada.ok("expose disk /later");
    bob.sync_with(&ada);
    ada.stop();
    bob.stop();

    // A rollback leaves no trace on the disk: the marker is the same file, under its old name.
    for marker in ada.home.join("revocations").read_dir().into_iter().flatten() {
        fs::rename(marker.unwrap().path(), ada.home.join("revocations/0")).unwrap();
    }
    copy_folder(&bed.path("copy"), &ada.home);
    ada.up("");
    let new = Secrets::create(&ada);
    bob.up("");
    eventually("the revoked ones end", || secrets.statuses(&ada) == [401, 401]);
    assert_eq!(new.statuses(&ada), [200, 200]);
}

#[test]
fn revoking_one_token_ends_no_other_across_restarts_and_a_renamed_home() {
    let bed = TestBed::new();
    let mut ada = alone_with_a_file(&bed);
    let kept = Secrets::create(&ada);
    for _ in 0..2 {
        for _ in 0..2 {
            ada.ok(&format!("token revoke {}", ada.ok("token")));
        }
        ada.stop();
        let renamed = ada.home.with_added_extension("renamed");
        fs::rename(&ada.home, &renamed).unwrap();
        ada.home = renamed;
        ada.up("");
        assert_eq!(kept.statuses(&ada), [200, 200]);
    }
}
