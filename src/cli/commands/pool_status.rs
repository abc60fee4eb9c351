//! Prints a pool's health and its rules.

use crate::{
    cli::output,
    pool::{BranchState, PoolStatus, Rule, TaskProgress},
    units::{Size, bytes},
};

pub fn job(job: &TaskProgress) -> String {
    let kind = format!("{:?}", job.kind).to_lowercase();
    format!("{kind}, {} of {} files, {} so far", job.files, job.files_total, bytes(job.bytes))
}

pub fn print_rules(rules: &[Rule]) {
    let rest = if rules.len() > 1 { "any other" } else { "all" };
    let row = |Rule { selector, layout }: &Rule| {
        let size = |size: u64| if size == 0 { "0".into() } else { String::from(Size(size)) };
        let sizes = [
            selector.min_size.map(|least| format!("from {}", size(least))),
            selector.max_size.map(|most| format!("up to {}", size(most))),
        ];
        let files =
            output::joined(selector.name.iter().cloned().chain(sizes.into_iter().flatten()));
        let parity = (!layout.parity_on.is_empty())
            .then(|| format!("parity on {}", output::joined(&layout.parity_on)));
        [
            if files.is_empty() { rest.into() } else { files },
            layout.level.to_string(),
            size(layout.unit.into()),
            output::joined(layout.compress.then(|| "compressed".into()).into_iter().chain(parity)),
        ]
    };
    output::table(["FILES", "LEVEL", "STRIPE SIZE", ""], rules.iter().map(row));
}

pub fn print(status: PoolStatus) {
    let named = |user: &str, peer: voms::PeerId| format!("{user} ({peer:.8})");
    let standbys = status.standbys.iter().map(|standby| named(&standby.user, standby.peer));
    let invited =
        status.invited.iter().map(|one| format!("{} once accepted", named(&one.user, one.peer)));
    let standbys = output::joined(standbys.chain(invited));
    let away = if status.from_keeper { "" } else { "; a standby answers for it" };
    output::lines([
        format!("keeper:      {}{away}", named(&status.keeper.user, status.keeper.peer)),
        format!("standbys:    {}", if standbys.is_empty() { "none" } else { &standbys }),
        format!("files:       {}, {}", status.files, bytes(status.bytes)),
        format!("room for:    {}", bytes(status.free_bytes)),
        format!("at risk:     {}, of which unreadable: {}", status.at_risk, status.unreadable),
    ]);
    output::lines(status.at_risk_paths.iter().map(|path| format!("             {path}")));
    output::lines((status.to_migrate > 0).then(|| format!("to migrate:  {}", status.to_migrate)));
    output::lines(status.jobs.iter().map(|running| format!("under way:   {}", job(running))));
    output::lines(status.obstacle.map(|cause| format!("stuck:       {cause}")));
    output::lines([
        format!(
            "last audit:  {}, every {:#}",
            status.last_audit.map_or("none yet".into(), output::time),
            status.maintenance.audit_every
        ),
        format!(
            "repairs:     after a branch is unreachable for {:#}, at {} a second",
            status.maintenance.grace,
            bytes(status.maintenance.rate.0)
        ),
        String::new(),
    ]);
    print_rules(&status.rules);
    output::lines([""]);
    let rows = status.branches.into_iter().map(|branch| {
        let state = match (branch.state, &branch.problem) {
            (BranchState::Active, None) => "up".into(),
            (BranchState::Active, Some(_)) => "silent".into(),
            (state, _) => format!("{state:?}").to_lowercase(),
        };
        [
            branch.number.to_string(),
            branch.name,
            state,
            bytes(branch.stored_bytes),
            branch.free_bytes.map(bytes).unwrap_or_default(),
            branch.latency_ms.map(|ms| format!("{ms} ms")).unwrap_or_default(),
            branch.problem.unwrap_or_default(),
        ]
    });
    output::table(["#", "BRANCH", "STATE", "HOLDS", "FREE", "PER MiB", ""], rows);
}
