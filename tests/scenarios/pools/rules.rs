//! How files are laid out, and how they get to another layout.

use std::collections::BTreeSet;

use super::{Lab, assert_holds, fill, random_text};
use crate::harness::eventually;

#[test]
fn rules_choose_by_name_and_size_and_files_migrate_when_a_rule_or_a_name_changes() {
    let lab = Lab::new(3, "--level single");
    let dav = lab.ada.dav("ada");
    let text = random_text(1, 200_000);
    let wait_for_stored_percent = |percent: u64| {
        lab.wait_until_healthy(0);
        eventually("the shards take what the rules say", || {
            (percent..percent + 3).contains(&(lab.stored_bytes() / 2000))
        });
    };
    dav.put("/p/a.dat", &text).is(201);
    wait_for_stored_percent(100);
    assert_eq!((0..3).filter(|lender| lab.shards(*lender).is_empty()).count(), 2);
    let etag = dav.get("/p/a.dat").header("etag");
    lab.ada.ok("pool rule /p --min-size 100K --level ec:2+1");
    wait_for_stored_percent(150);
    lab.ada.ok("pool rule /p --name *.RAW --level mirror:3");
    dav.transfer("MOVE", "/p/a.dat", "/p/a.raw").is(201);
    wait_for_stored_percent(300);
    lab.ada.ok("pool rule /p --name *.RAW --remove");
    wait_for_stored_percent(150);
    let reply = dav.get("/p/a.raw");
    assert!(reply.header("etag") == etag && reply.text == text);

    // A body of unknown length gets the rule for the size that it turns out to have.
    let body = reqwest::blocking::Body::new(std::io::Cursor::new(text));
    dav.send("PUT", "/p/chunked", &[], body).is(201);
    assert_eq!(lab.status()["to_migrate"], 0);
    wait_for_stored_percent(300);
    lab.ada.ok("pool rule /p --name *.log --compress");
    let log = "the same line again\n".repeat(10_000);
    dav.put("/p/a.log", &log).is(201);
    wait_for_stored_percent(300);
    let part = dav.send("GET", "/p/a.log", &[("range", "bytes=16380-40000")], "").is(206);
    assert!(part.text == log[16_380..=40_000]);

    lab.ada.refuses("pool rule /p --level ec:4+2", "ec:4+2 needs 6 branches");
    lab.ada.refuses("pool rule /p --stripe-size 1K", "from 16K to 4M");
    lab.ada.refuses("pool rule /p --remove", "not removed");
    assert_eq!(lab.ada.column("pool rule /p", "level"), ["single", "ec:2+1", "single"]);
}

#[test]
fn parity_rotates_or_sits_where_it_is_told_and_a_rename_touches_no_shard() {
    let lab = Lab::new(3, "--level ec:2+1");
    let dav = lab.ada.dav("ada");
    let pieces = |lender| {
        let shards = lab.shards(lender);
        let pieces: BTreeSet<_> = shards.iter().map(|path| path.extension().unwrap()).collect();
        pieces.iter().map(|piece| piece.to_str().unwrap()).collect::<String>()
    };
    dav.put("/p/f", &random_text(1, 200_000)).is(201);
    assert_eq!([0, 1, 2].map(pieces), ["012"; 3]);
    lab.ada.ok("pool rule /p --parity-on m1");
    eventually("m1 has the parity", || pieces(1) == "2" && (pieces(0) + &pieces(2)).len() == 2);

    dav.call("DELETE", "/p/f").is(204);
    eventually("its shards are deleted", || lab.all_shards().is_empty());
    dav.put("/p/small", "0123456789").is(201);
    assert!(lab.all_shards().len() == 2 && lab.stored_bytes() < 100);
    dav.call("DELETE", "/p/small").is(204);
    eventually("its shards are deleted", || lab.all_shards().is_empty());

    let files = fill(&dav);
    let before = lab.all_shards();
    dav.transfer("MOVE", "/p/sub", "/p/renamed").is(201);
    assert_eq!(lab.all_shards(), before);
    let renamed = files.into_iter().map(|(path, text)| (path.replace("sub", "renamed"), text));
    assert_holds(&dav, &renamed.collect());
}

#[test]
fn a_tree_moves_into_a_pool_and_out_again_with_its_properties() {
    let lab = Lab::new(2, "--level stripe:2");
    let text = random_text(1, 100_000);
    lab.bed.write("own/tree/deep/f", &text);
    lab.bed.write("own/tree/empty", "");
    lab.bed.mkdir("own/tree/bare");
    lab.lenders[0].ok("expose own /own");
    lab.lenders[0].sync_with(&lab.ada);
    let dav = lab.lenders[0].dav("m0");
    dav.proppatch("/own/tree/deep/f", "<t:run>7</t:run>").is(207);
    dav.transfer("MOVE", "/own/tree", "/p/tree").is(201);
    assert!(lab.bed.names("own").is_empty());
    dav.transfer("COPY", "/p/tree", "/p/copy").is(201);
    dav.call("DELETE", "/p/tree").is(204);
    dav.transfer("MOVE", "/p/copy", "/own/back").is(201);
    assert_eq!(lab.bed.names("own/back"), ["bare", "deep", "empty"]);
    assert!(lab.bed.read("own/back/deep/f") == text && dav.list("/p").is_empty());
    assert_eq!(dav.propfind("/own/back/deep/f", "0").values("run"), ["7"]);
}
