use super::*;
use crate::Device;

const KEY: &str = "user/sam";

/// One branch of a log that has only the row [`KEY`].
#[derive(Clone, Default)]
struct Branch {
    row: Option<(u64, Vec<u8>)>,
    updates: Vec<u64>,
}

impl Branch {
    fn user(&self) -> Option<User> {
        Some(file::decode(&self.row.as_ref()?.1, KEY).unwrap())
    }

    fn write(&mut self, seq: u64, user: Option<User>) {
        let dated = |new| match &self.row {
            Some((at, old)) => keep_dates(KEY, (*at, old), new),
            None => new,
        };
        self.row = user.map(|user| (seq, dated(file::encode(&user))));
        self.updates.push(seq);
    }

    fn version(&self) -> RowVersion<'_> {
        let row = self.row.as_ref().map(|(seq, row)| (*seq, &row[..]));
        RowVersion { row, deleted_at: None, includes: Box::new(|seq| self.updates.contains(&seq)) }
    }

    fn facts(&self) -> Vec<String> {
        self.user().iter().flat_map(facts_of).collect()
    }
}

fn serial(seq: u64) -> Serial {
    Serial(seq.to_be_bytes())
}

/// Makes the change that `choice` picks. Each update grants a different role or password.
fn change(branch: &mut Branch, seq: u64, choice: u8) {
    let Some(mut user) = branch.user() else {
        let name = "sam".parse().unwrap();
        return branch.write(seq, Some(User { id: serial(seq), ..User::new(name) }));
    };
    match choice {
        0 => return branch.write(seq, None),
        1..=3 => _ = user.roles.insert(format!("r{seq}").parse().unwrap(), None),
        4 | 5 => _ = user.roles.pop_first(),
        6 | 7 => user.password = Some(serial(seq)),
        8 | 9 => user.devices.push(Device {
            id: serial(seq),
            name: seq.to_string(),
            created: jiff::Timestamp::UNIX_EPOCH,
        }),
        _ => _ = user.devices.pop(),
    }
    branch.write(seq, Some(user));
}

fn choices() -> impl proptest::strategy::Strategy<Value = Vec<u8>> {
    proptest::collection::vec(0..12u8, 1..8)
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    })]

    #[test]
    fn a_merge_has_nothing_that_a_branch_removed_and_every_other_role(
        shared in choices(), first in choices(), second in choices()
    ) {
        let after = |mut branch: Branch, start: u64, choices: Vec<u8>| {
            for (seq, choice) in (start..).zip(choices) {
                change(&mut branch, seq, choice);
            }
            branch
        };
        let base = after(Branch::default(), 1, shared);
        let branches = [after(base.clone(), 100, first), after(base.clone(), 200, second)];
        let latest = usize::from(branches[1].row.is_some());
        let row = merge_row(KEY, latest, &branches.each_ref().map(Branch::version));
        let merged = Branch { row: row.map(|row| (300, row)), updates: Vec::new() };

        let is_removed = |fact: &String| {
            base.facts().contains(fact) && branches.iter().any(|one| !one.facts().contains(fact))
        };
        assert!(!merged.facts().iter().any(is_removed));
        for branch in &branches {
            let Some(user) = branch.user().filter(|user| !is_removed(&user.existence())) else {
                continue;
            };
            if merged.user().unwrap().id == user.id {
                let facts = branch.facts();
                let mut roles = facts.iter().filter(|fact| fact.starts_with("role"));
                assert!(roles.all(|role| is_removed(role) || merged.facts().contains(role)));
            }
        }
    }
}
