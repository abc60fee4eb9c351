//! Clients that keep a ledger of what was acknowledged to them, and check the files against it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use crate::harness::{Dav, Reply, eventually};

/// The contents of each file by its path. A folder's path ends in a slash.
pub type Tree = BTreeMap<String, String>;

#[derive(Default)]
pub struct Activity {
    /// The requests that have been answered, or have failed.
    pub requests: AtomicUsize,
    pub acknowledged: AtomicUsize,
    pub reads: AtomicUsize,
}

pub struct Client<'a> {
    pub dav: Dav,
    pub activity: &'a Activity,
    pub stop: &'a AtomicBool,
}

/// What a client was told, and what it has found wrong so far.
#[derive(Default)]
pub struct Ledger {
    /// For each folder that only this client changes, the states that it may be in. There are two if
    /// the last request failed, since that may have taken effect.
    folders: Vec<(String, Vec<Tree>)>,
    /// The lines that were added to a file which others change too, and those that were refused.
    added_lines: Vec<String>,
    refused_lines: Vec<String>,
    problems: Vec<String>,
}

fn has_failed(reply: &Reply) -> bool {
    !(200..500).contains(&reply.status)
}

/// A request, and the tree that it leaves.
struct Change {
    method: &'static str,
    path: String,
    /// The contents of a PUT, or the target of a MOVE.
    argument: String,
    after: Tree,
}

impl Change {
    /// Picks a change that must succeed. `folder` holds up to three files and one subfolder.
    fn random(random: &mut fastrand::Rng, folder: &str, tree: &Tree, version: usize) -> Self {
        let subfolder = tree.keys().find(|path| path.ends_with('/')).cloned();
        let mut any_file = || {
            let parent = subfolder.as_deref().filter(|_| random.bool()).unwrap_or(folder);
            format!("{parent}{}", random.char('a'..='c'))
        };
        let (file, other) = (any_file(), any_file());
        let free_folder = ["x/", "y/"]
            .map(|name| format!("{folder}{name}"))
            .into_iter()
            .find(|path| !tree.contains_key(path))
            .unwrap();
        let exists = tree.contains_key(&file);
        let (method, path, argument) = match (random.u8(..12), subfolder) {
            (0..2, _) if exists => ("DELETE", file, String::new()),
            (2..5, _) if exists && file != other => ("MOVE", file, other),
            (5..8, None) => ("MKCOL", free_folder, String::new()),
            (5..7, Some(subfolder)) => ("MOVE", subfolder, free_folder),
            (7, Some(subfolder)) => ("DELETE", subfolder, String::new()),
            _ => ("PUT", file, format!("version {version}")),
        };
        let mut after = tree.clone();
        let removed: Vec<_> = after.extract_if(.., |other, _| other.starts_with(&path)).collect();
        match method {
            "MOVE" => after.extend(
                removed.into_iter().map(|(old, text)| (old.replacen(&path, &argument, 1), text)),
            ),
            "DELETE" => {}
            _ => _ = after.insert(path.clone(), argument.clone()),
        }
        Self { method, path, argument, after }
    }

    fn send(&self, dav: &Dav) -> Reply {
        match self.method {
            "MOVE" => dav.transfer("MOVE", &self.path, &self.argument),
            method => dav.send(method, &self.path, &[], self.argument.clone()),
        }
    }
}

impl Client<'_> {
    fn is_stopped(&self) -> bool {
        self.stop.load(SeqCst)
    }

    fn counted(&self, reply: Reply) -> Reply {
        self.activity.requests.fetch_add(1, SeqCst);
        reply
    }

    /// Changes and reads files in folders whose names start with `prefix`. After a change that has
    /// failed, it leaves that folder alone and begins another.
    pub fn work_alone(&self, prefix: &str, seed: u64) -> Ledger {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut ledger = Ledger::default();
        let mut version = 0;
        loop {
            let folder = format!("{prefix}-{}/", ledger.folders.len());
            eventually("a folder is made", || {
                self.is_stopped()
                    || [201, 405].contains(&self.counted(self.dav.call("MKCOL", &folder)).status)
            });
            if self.is_stopped() {
                return ledger;
            }
            let mut states = vec![Tree::new()];
            while !self.is_stopped()
                && let [tree] = &states[..]
            {
                version += 1;
                let change = Change::random(&mut random, &folder, tree, version);
                let reply = self.counted(change.send(&self.dav));
                if reply.status / 100 == 2 {
                    self.activity.acknowledged.fetch_add(1, SeqCst);
                    ledger.problems.extend(self.check_read(&change.path, &change.after));
                    let path = format!("{folder}{}", random.char('a'..='c'));
                    ledger.problems.extend(self.check_read(&path, &change.after));
                    states = vec![change.after];
                    continue;
                }
                if !has_failed(&reply) {
                    let Change { method, path, .. } = &change;
                    let Reply { status, text, .. } = reply;
                    ledger.problems.push(format!("refused: {method} {path}: {status} {text}"));
                }
                states.push(change.after);
            }
            ledger.folders.push((folder, states));
        }
    }

    fn check_read(&self, path: &str, tree: &Tree) -> Option<String> {
        if path.ends_with('/') {
            return None;
        }
        let reply = self.dav.get(path);
        let expected = tree.get(path);
        let is_right = match expected {
            Some(contents) => reply.status == 200 && reply.text == *contents,
            None => reply.status == 404,
        };
        self.activity.reads.fetch_add(usize::from(is_right), SeqCst);
        (!is_right && !has_failed(&reply)).then(|| {
            format!("stale: {path} is {expected:?}, and gave {} {}", reply.status, reply.text)
        })
    }

    /// Adds lines to each of `paths` in turn, on the condition that nobody else has done so since it
    /// was read.
    pub fn add_lines(&self, paths: &[&str], user: &str) -> Ledger {
        let mut ledger = Ledger::default();
        for (number, path) in paths.iter().cycle().enumerate() {
            let mut old = None;
            eventually("a shared file is read", || {
                old = Some(self.counted(self.dav.get(path))).filter(|reply| !has_failed(reply));
                old.is_some() || self.is_stopped()
            });
            let Some(old) = old.filter(|_| !self.is_stopped()) else { break };
            if old.status != 200 {
                ledger.problems.push(format!("stale: {path} gave {} {}", old.status, old.text));
                continue;
            }
            let line = format!("{user} {number}");
            let condition = [("if-match", &*old.header("etag"))];
            let reply = self.dav.send("PUT", path, &condition, format!("{}{line}\n", old.text));
            match reply.status {
                204 => {
                    self.activity.acknowledged.fetch_add(1, SeqCst);
                    ledger.added_lines.push(line);
                }
                412 => ledger.refused_lines.push(line),
                _ if has_failed(&reply) => {}
                status => ledger.problems.push(format!("refused: PUT {path}: {status}")),
            }
        }
        ledger
    }
}

/// Reads everything below `folder`, which ends in a slash.
pub fn read_tree(dav: &Dav, folder: &str) -> Tree {
    let mut tree = Tree::new();
    for name in dav.list(folder) {
        let path = format!("{folder}{name}");
        if name.ends_with('/') {
            tree.extend(read_tree(dav, &path));
            tree.insert(path, String::new());
        } else {
            tree.insert(path.clone(), dav.read(&path));
        }
    }
    tree
}

impl Ledger {
    /// Each problem starts with its kind. `tree` is what the owners have in the end.
    pub fn problems(mut self, tree: &Tree) -> Vec<String> {
        for (folder, states) in &self.folders {
            let inside =
                tree.iter().filter(|(path, _)| path.starts_with(folder) && *path != folder);
            let found: Tree = inside.map(|(path, text)| (path.clone(), text.clone())).collect();
            if states.contains(&found) {
                continue;
            }
            let expected = &states[0];
            for (path, contents) in expected {
                if found.get(path) != Some(contents) {
                    let found = found.get(path);
                    self.problems.push(format!("lost: {path} is {found:?}, and not {contents:?}"));
                }
            }
            let extra = found.iter().filter(|(path, _)| !expected.contains_key(*path));
            self.problems.extend(extra.map(|(path, text)| format!("back: {path} is {text:?}")));
        }
        // A line is in the shared file, or in one of its conflict copies.
        let lines: BTreeSet<_> = tree.values().flat_map(|text| text.lines()).collect();
        let lost = self.added_lines.iter().filter(|line| !lines.contains(line.as_str()));
        self.problems.extend(lost.map(|line| format!("lost: the line {line:?}")));
        let applied = self.refused_lines.iter().filter(|line| lines.contains(line.as_str()));
        self.problems.extend(applied.map(|line| format!("back: the refused line {line:?}")));
        self.problems
    }
}
