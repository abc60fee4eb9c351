//! The namespace against a naive model of its rules, and against owners who lie.

use std::collections::BTreeSet;

use proptest::{
    prelude::*,
    test_runner::{Config, RngSeed, TestRunner},
};
use vofs::namespace::{Below, Exposure, NodeKind, Standing, Tree};
use voms::{Caller, Change, Host, Serial, VoPath};

use crate::harness::memory::MemoryVo;

fn path(text: &str) -> VoPath {
    text.parse().unwrap()
}

/// A folder, placed as an honest peer would place it.
fn place(vo: &MemoryVo, owner: &Caller, at: &str, stamp: u64) -> Exposure {
    let claim = vo
        .change(owner, Change::Place { path: path(at), stamp })
        .unwrap()
        .claim
        .map(|claim| claim.id);
    Exposure {
        peer: owner.peer,
        path: path(at),
        kind: NodeKind::Folder,
        pool: None,
        read_only: false,
        claim,
        stamp,
    }
}

fn tree_of<'a>(exposures: impl IntoIterator<Item = &'a Exposure>) -> Tree {
    let mut tree = Tree::default();
    for exposure in exposures {
        tree.insert(exposure.clone());
    }
    tree
}

/// The rules as the manual states them, by scanning a list of exposures by users with `w` and `i`.
fn naive_layers(live: &[Exposure], at: &[&str]) -> Vec<u64> {
    let names =
        |exposure: &Exposure| exposure.path.segments().map(String::from).collect::<Vec<_>>();
    let leads_down =
        live.iter().map(names).any(|other| other.len() > at.len() && other[..at.len()] == *at);
    let mut above: Vec<_> = live
        .iter()
        .filter(|e| names(e).len() <= at.len() && names(e) == at[..names(e).len()])
        .collect();
    let longest = above.iter().map(|exposure| names(exposure).len()).max();
    above.retain(|exposure| Some(names(exposure).len()) == longest);
    above.sort_by_key(|exposure| std::cmp::Reverse(exposure.stamp));
    match above.first() {
        Some(latest) if latest.kind == NodeKind::File => {
            Vec::from_iter((longest == Some(at.len()) && !leads_down).then_some(latest.stamp))
        }
        _ => above
            .iter()
            .filter(|exposure| exposure.kind == NodeKind::Folder)
            .map(|exposure| exposure.stamp)
            .collect(),
    }
}

fn naive_children(live: &[Exposure], at: &[&str]) -> BTreeSet<String> {
    let paths = live.iter().map(|exposure| exposure.path.segments().collect::<Vec<_>>());
    paths
        .filter(|names| names.starts_with(at))
        .filter_map(|names| names.get(at.len()).map(|name| name.to_string()))
        .collect()
}

#[test]
fn any_history_in_any_order_gives_the_tree_of_the_naive_model() {
    let vo = MemoryVo::new();
    let owners = [vo.ada.clone(), vo.join("bob", &[]), vo.join("carol", &[])];
    let claim = place(&vo, &vo.ada, "/", 0).claim;
    vo.set_acl(&vo.ada, "/", "member rwid", None).unwrap();

    // `a` and `ab` share a prefix that is not a whole segment.
    let names = |depth| prop::collection::vec(prop::sample::select(vec!["a", "ab", "b"]), depth);
    let step = (
        0..3usize,
        names(0..4),
        any::<bool>(),
        prop::option::weighted(0.3, any::<prop::sample::Index>()),
    );
    let strategy = (prop::collection::vec(step, 0..25), prop::collection::vec(names(0..5), 20));
    let config = Config {
        cases: 300,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |(steps, questions)| {
        let mut tree = Tree::default();
        let mut live = Vec::<Exposure>::new();
        for (stamp, (owner, names, is_file, withdraw)) in (1..).zip(steps) {
            if let Some(index) = withdraw
                && !live.is_empty()
            {
                let gone = live.remove(index.index(live.len()));
                tree.remove(gone.peer, &gone.id());
                continue;
            }
            let kind = if is_file && !names.is_empty() { NodeKind::File } else { NodeKind::Folder };
            let path = VoPath::from_segments(names).unwrap();
            live.push(Exposure {
                peer: owners[owner].peer,
                path,
                kind,
                pool: None,
                read_only: false,
                claim,
                stamp,
            });
            tree.insert(live[live.len() - 1].clone());
        }
        // A peer that joins later hears only of what is live, and in another order.
        for tree in [tree, tree_of(live.iter().rev())] {
            for names in &questions {
                let at = VoPath::from_segments(names).unwrap();
                let (resolved, children) = vo.view(&tree, |view| {
                    (view.resolve(&at, &vo.ada.user), view.children(&at, &vo.ada.user))
                });
                let stamps: Vec<_> =
                    resolved.layers.iter().map(|layer| layer.exposure.stamp).collect();
                prop_assert_eq!(stamps, naive_layers(&live, names), "at {}", at);
                let children: BTreeSet<_> =
                    children.iter().map(|child| child.path.name().unwrap().to_owned()).collect();
                prop_assert_eq!(resolved.below == Below::Nothing, children.is_empty());
                prop_assert_eq!(children, naive_children(&live, names));
            }
        }
        Ok(())
    });
    result.unwrap();
}

#[test]
fn no_announcement_gets_a_peer_under_a_claim_without_the_right() {
    let vo = MemoryVo::new();
    let mallory = vo.join("mallory", &[]);
    let adas = place(&vo, &vo.ada, "/vo/kth", 10);
    let above = place(&vo, &mallory, "/vo", 10);
    vo.set_acl(&mallory, "/vo", "user:mallory all", None).unwrap();
    let mut all = vec![adas.clone(), above.clone()];
    for at in ["/", "/vo", "/vo/kth", "/vo/kth/f"] {
        for claim in [None, adas.claim, above.claim, Some(Serial::random())] {
            for (stamp, kind) in [
                (0, NodeKind::Folder),
                (u64::MAX - 99, NodeKind::Folder),
                (u64::MAX - 199, NodeKind::File),
            ] {
                all.push(Exposure {
                    path: path(at),
                    claim,
                    kind,
                    stamp: stamp + all.len() as u64,
                    ..above.clone()
                });
            }
        }
    }
    vo.view(&tree_of(&all), |view| {
        for user in [&vo.ada.user, &mallory.user] {
            for at in ["/vo/kth", "/vo/kth/f"] {
                let resolved = view.resolve(&path(at), user);
                let layers: Vec<_> = resolved.layers.iter().map(|layer| &*layer.exposure).collect();
                assert_eq!((layers, resolved.below), (vec![&adas], Below::Nothing));
            }
            assert!(
                view.resolve(&path("/vo"), user)
                    .layers
                    .iter()
                    .all(|layer| layer.exposure.kind == NodeKind::Folder)
            );
            assert_eq!(view.resolve(&VoPath::root(), user).layers, []);
        }
    });
    assert_eq!(vo.rights(&mallory.user, &path("/vo/kth")).rights.to_string(), "none");
}

#[test]
fn a_false_clock_wins_no_clash_and_no_new_files() {
    let vo = MemoryVo::new();
    let bob = vo.join("bob", &[]);
    let mallory = vo.join("mallory", &[]);
    let now = || {
        vo.now.set(vo.now() + jiff::SignedDuration::from_secs(1));
        vo.now().as_millisecond() as u64
    };
    let mut all = vec![place(&vo, &vo.ada, "/d", now())];
    vo.set_acl(&vo.ada, "/d", "member i", None).unwrap();
    all.push(place(&vo, &bob, "/d", now()));
    now();
    all.extend([0, u64::MAX].map(|stamp| place(&vo, &mallory, "/d", stamp)));
    all.push(Exposure { stamp: 1, ..all[2].clone() });

    let owners = |layers: &[vofs::namespace::Layer]| {
        layers.iter().map(|layer| layer.owner.to_string()).collect::<Vec<_>>()
    };
    let mut layers = vo.view(&tree_of(&all), |view| view.resolve(&path("/d/f"), &bob.user).layers);
    assert_eq!(owners(&layers), ["ada", "bob", "mallory", "mallory", "mallory"]);
    assert!(layers[1..].iter().all(|layer| layer.standing == Standing::Beneath));

    // With `w` she may override, but still does not become the earliest.
    vo.set_acl(&vo.ada, "/d", "member wi", None).unwrap();
    layers = vo.view(&tree_of(&all), |view| view.resolve(&path("/d/f"), &bob.user).layers);
    layers.sort_by_key(|layer| layer.place_in_line());
    assert_eq!(owners(&layers), ["ada", "bob", "mallory", "mallory", "mallory"]);
}

#[test]
fn a_guest_stays_only_where_and_while_they_have_the_right() {
    let vo = MemoryVo::new();
    vo.now.set(vo.now() - jiff::SignedDuration::from_hours(2));
    let bob = vo.join("bob", &["ta"]);
    let lapsed = vo.join("lapsed", &[]);
    let until = Some(vo.now() + jiff::SignedDuration::from_hours(1));
    vo.change(
        &vo.ada,
        Change::GrantRole { user: lapsed.user.clone(), role: "ta".parse().unwrap(), until },
    )
    .unwrap();
    let adas = place(&vo, &vo.ada, "/d", 1);
    vo.set_acl(&vo.ada, "/d", "ta wi", None).unwrap();
    vo.set_acl(&vo.ada, "/d/closed", "-user:bob i", None).unwrap();
    let tree = tree_of(&[adas, place(&vo, &bob, "/d", 2), place(&vo, &lapsed, "/d", 3)]);
    let stamps = |at| {
        vo.view(&tree, |view| {
            view.resolve(&path(at), &bob.user)
                .layers
                .iter()
                .map(|l| l.exposure.stamp)
                .collect::<Vec<_>>()
        })
    };
    assert_eq!([stamps("/d/f"), stamps("/d/closed/f")], [vec![2, 1], vec![1]]);
}

#[test]
fn no_member_can_fill_the_vo_state_or_the_index() {
    let vo = MemoryVo::new();
    let mallory = vo.join("mallory", &[]);
    let long = |n: usize| format!("/{n}/{}", "x".repeat(4000));
    let claim = |n| vo.change(&mallory, Change::Place { path: path(&long(n)), stamp: 0 });
    let refusal = (0..2000).find_map(|n| {
        claim(n).and_then(|_| vo.set_acl(&mallory, &long(n), "member r", None)).err()
    });
    assert!(refusal.unwrap().message.contains("mallory has reached the limit"));
    place(&vo, &vo.join("bob", &[]), "/bobs", 0);

    let deep = Exposure {
        peer: mallory.peer,
        path: path(&"/x".repeat(127)),
        kind: NodeKind::Folder,
        pool: None,
        read_only: false,
        claim: None,
        stamp: 0,
    };
    let mut tree = Tree::default();
    for stamp in 0..5000 {
        tree.insert(Exposure { stamp, ..deep.clone() });
    }
    assert!(
        tree.at(&deep.path).len() < 5000
            && !tree.has_room(mallory.peer, &deep.path)
            && tree.has_room(vo.ada.peer, &deep.path)
    );
    tree.remove(mallory.peer, &deep.id());
    assert!(tree.has_room(mallory.peer, &deep.path));
}
