//! `offer`, which lends disk space to pools.

use std::path::PathBuf;

use voms::Role;

use crate::{
    api::types::{NewOffer, OfferInfo},
    cli::{client::ApiClient, input::absolute, output},
    error::Result,
    units::{self, Size},
};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct OfferArgs {
    /// The folder that will hold encrypted shards. Offer it again to change the size or the roles
    #[arg(required = true)]
    dir: Option<PathBuf>,
    /// The most space that the shards may use, such as 50G
    #[arg(long, required = true)]
    size: Option<Size>,
    /// A role whose pools may use the offer; may be repeated [default: member]
    #[arg(long, value_name = "ROLE")]
    to: Vec<Role>,
    #[command(subcommand)]
    command: Option<OfferCommand>,
}

#[derive(clap::Subcommand)]
enum OfferCommand {
    /// List the VO's offers and their free space
    List,
    /// Withdraw an offer once its pools have moved their shards elsewhere
    Withdraw {
        dir: PathBuf,
        /// Delete the shards at once. Files with no other copy are lost
        #[arg(long)]
        now: bool,
    },
}

pub fn run(client: &ApiClient, OfferArgs { dir, size, to, command }: OfferArgs) -> Result<()> {
    match (dir.zip(size), command) {
        (_, Some(OfferCommand::Withdraw { dir, now })) => {
            let query =
                [("local", absolute(&dir)?.to_string_lossy().into()), ("now", now.to_string())];
            client.delete("offers", &query).map(output::notes)
        }
        (Some((dir, size)), None) => client
            .post(
                "offers",
                &NewOffer { local: absolute(&dir)?, size, to: to.into_iter().collect() },
            )
            .map(output::notes),
        _ => client.show("offers", &[], |offers: Vec<OfferInfo>| {
            let row = |OfferInfo { user, card, open, local, .. }| {
                let state = if card.withdrawn {
                    Some("being withdrawn")
                } else {
                    (!open).then_some("closed to you")
                };
                let remarks = local
                    .iter()
                    .map(|path| path.display().to_string())
                    .chain(state.map(Into::into));
                let is_private = card.to.is_empty();
                let size = if is_private { String::new() } else { units::bytes(card.size) };
                let to = if is_private { "its own pools".into() } else { output::joined(card.to) };
                [
                    format!("{:.6}", card.id),
                    user,
                    size,
                    units::bytes(card.free),
                    to,
                    output::joined(remarks),
                ]
            };
            output::table(["OFFER", "USER", "SIZE", "FREE", "TO", ""], offers.into_iter().map(row));
        }),
    }
}
