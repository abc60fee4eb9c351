use std::fs;

use super::*;

fn row(n: usize) -> Batch {
    let mut batch = Batch::default();
    batch.put(Table::Properties, format!("{n:05}"), &"x".repeat(100 + n * 37 % 3000));
    batch
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[test]
fn a_newer_or_missing_database_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let old = folder.path().join("db");
    assert!(Store::open(&old, false).err().unwrap().message.contains("it is missing"));
    assert!(!old.exists());

    Store::restore(&old, [Ok((FORMAT_KEY.into(), b"2".into()))]).unwrap();
    assert!(Store::open(&old, false).err().unwrap().message.contains("upgrade VOFS"));
}

#[test]
fn damage_anywhere_is_reported_or_costs_no_row() {
    let folder = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    let store = Store::open(&folder.path().join("good"), true).unwrap();
    for n in 0..300 {
        store.commit(row(n)).unwrap();
    }
    let rows = store.dump().unwrap();
    let mut reported = 0;
    for round in 0..200 {
        let path = folder.path().join(round.to_string());
        copy(&store.path, &path);
        let mut bytes = fs::read(path.join("tables")).unwrap();
        let offset = random.usize(..bytes.len() - 4096);
        match round % 4 {
            0 => bytes.truncate(offset),
            1 => bytes[offset] ^= 1,
            2 => bytes[offset..offset + 4096].fill(0),
            _ => random.fill(&mut bytes[offset..offset + 4096]),
        }
        fs::write(path.join("tables"), bytes).unwrap();
        match Store::open(&path, false) {
            Ok(opened) => assert!(opened.dump().unwrap() == rows, "round {round}"),
            Err(error) => {
                assert!(error.message.contains("vofs repair"), "round {round}: {error}");
                reported += 1;
            }
        }
    }
    assert!(reported >= 50, "{reported}");
}

#[test]
fn after_a_failure_it_opens_again_with_what_was_not_yet_on_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let [path, synced] = ["db", "synced"].map(|name| folder.path().join(name));
    let store = Store::open(&path, true).unwrap();
    store.commit(row(0)).unwrap();
    copy(&path, &synced);
    store.apply(row(1)).unwrap();
    fs::rename(&path, folder.path().join("failed")).unwrap();
    fs::rename(&synced, &path).unwrap();
    store.write_state.lock().failed = true;

    store.commit(row(2)).unwrap();
    assert_eq!(store.scan(Table::Properties, "").count(), 3);
    assert!(integrity::verify(store.dump().unwrap().into_iter().map(Ok)).is_ok());
}

#[test]
fn deferred_rows_outlive_a_crash_once_synced_and_an_old_log_undoes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(&folder.path().join("db"), true).unwrap();
    let mut random = fastrand::Rng::with_seed(13);
    let mut expected = BTreeMap::new();
    for round in 0..150 {
        // Some rounds are large enough to start a generation, or to fill the log.
        for _ in 0..[1, 3, 3, 900][random.usize(..4)] {
            let key = random.u32(..1500).to_string();
            let value = random.bool().then(|| vec![round; random.usize(..4000)]);
            let mut batch = Batch::default();
            batch.set(Table::Versions, &key, value.clone());
            store.defer(batch);
            expected.insert(key.into_bytes(), value);
        }
        if round % 7 == 0 { store.sync() } else { store.sync_deferred() }.unwrap();
        if round % 5 == 0 {
            let crashed = folder.path().join(round.to_string());
            copy(&store.path, &crashed);
            let crashed = Store::open(&crashed, false).unwrap();
            let found = crashed.scan(Table::Versions, "").map(Result::unwrap);
            let rows =
                expected.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
            assert!(found.eq(rows), "round {round}");
        }
    }
}
