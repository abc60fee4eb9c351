//! `policy`, which manages and evaluates XACML policies.

use std::path::Path;

use voms::{Change, repository::PolicySource};

use crate::{
    api::types::PolicyInfo,
    cli::{
        args::Policy,
        client::{ApiClient, http},
        input, output,
    },
    clock::Clock,
    error::{Kind, Result},
};

pub fn run(client: &ApiClient, command: Policy) -> Result<()> {
    match command {
        Policy::List => client.show("policies", &[], |policies: Vec<PolicyInfo>| {
            output::table(
                ["NAME", "KIND", "ABOUT"],
                policies.into_iter().map(|policy| [policy.name, policy.kind, policy.about]),
            );
        }),
        Policy::Show { name } => client.show(
            &format!("policies/{}", http::encode(&name)),
            &[],
            |policy: PolicySource| {
                output::lines(policy.xml.replace('\t', "    ").lines());
            },
        ),
        Policy::Add { file, name } => {
            let stem = || {
                file.file_stem()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .to_lowercase()
                    .replace([' ', '.'], "-")
            };
            client
                .change(Change::AddPolicy {
                    name: name.unwrap_or_else(stem),
                    xml: input::text(&file)?,
                })
                .map(drop)
        }
        Policy::Remove { name } => client.change(Change::RemovePolicy { name }).map(drop),
        Policy::Eval { policy, request } => eval(&policy, &request),
    }
}

pub fn eval(policy: &Path, request: &Path) -> Result<()> {
    let loaded = xacml::Policy::parse(&input::text(policy)?);
    let loaded = loaded.map_err(|cause| {
        Kind::Invalid.because(format_args!("{} is refused: {cause}", policy.display()))
    })?;
    // XACML answers a malformed request with a decision.
    let (decision, remarks) = match xacml::Request::parse(&input::text(request)?) {
        Err(cause) => {
            (xacml::Decision::Indeterminate, vec![format!("{}: {cause}", request.display())])
        }
        Ok(request) => {
            let outcome = loaded.evaluate(&request.at(Clock::system().now()));
            let obligations = outcome
                .obligations
                .iter()
                .map(|obligation| format!("with the obligation {}", obligation.id));
            (
                outcome.decision,
                outcome.cause().map(Into::into).into_iter().chain(obligations).collect(),
            )
        }
    };
    output::lines([decision.to_string()]);
    for remark in &remarks {
        output::note(remark);
    }
    Ok(())
}
