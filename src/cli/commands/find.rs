//! `find`, which searches the shared tree.

use jiff::Timestamp;
use voms::VoPath;

use crate::{
    api::types::{Found, SearchResults},
    backend::Tag,
    cli::{
        client::{FileClient, LoginArgs},
        input, output,
    },
    error::Result,
    namespace::NodeKind,
    units::Size,
};

#[derive(clap::Args)]
pub struct FindArgs {
    /// Search below this folder
    #[arg(value_name = "VOPATH", default_value = "/")]
    path: VoPath,
    /// A name pattern with * and ?, which ignores case
    #[arg(long, value_name = "PATTERN")]
    name: Option<String>,
    /// Only files of at least this size, such as 10M
    #[arg(long, value_name = "SIZE", value_parser = input::bytes)]
    min_size: Option<Size>,
    /// Only files of at most this size
    #[arg(long, value_name = "SIZE", value_parser = input::bytes)]
    max_size: Option<Size>,
    /// Only files modified at or after this time, such as 2027-01-31 or "2027-01-31 14:30"
    #[arg(long, value_name = "TIME", value_parser = input::instant)]
    after: Option<Timestamp>,
    /// Only files modified at or before this time
    #[arg(long, value_name = "TIME", value_parser = input::instant)]
    before: Option<Timestamp>,
    /// Only files with the tag NAME, or NAME=VALUE; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    #[command(flatten)]
    pub login: LoginArgs,
}

/// A tag's name must be a valid XML element name.
pub fn parse_tag(text: &str) -> Result<Tag, &'static str> {
    let tag = Tag::parse(text);
    let is_name = tag.name.starts_with(char::is_alphabetic)
        && tag.name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    is_name
        .then_some(tag)
        .ok_or("a tag's name starts with a letter, and has only letters, digits and _-.")
}

pub async fn run(client: &FileClient, args: FindArgs, json: bool) -> Result<()> {
    let given = [
        ("path", Some(args.path.to_string())),
        ("name", args.name),
        ("min_size", args.min_size.map(|size| size.0.to_string())),
        ("max_size", args.max_size.map(|size| size.0.to_string())),
        ("after", args.after.map(|time| time.to_string())),
        ("before", args.before.map(|time| time.to_string())),
    ];
    let given = given.into_iter().filter_map(|(name, value)| Some((name, value?)));
    let query: Vec<_> = given.chain(args.tags.into_iter().map(|tag| ("tag", tag))).collect();
    let SearchResults { found, gaps } = client.http.get("find", &query).await?;
    let line = |Found { path, info }: &Found| {
        format!("{path}{}", if info.kind == NodeKind::Folder { "/" } else { "" })
    };
    if json {
        output::json(&found)
    } else {
        output::lines(found.iter().map(line))
    }
    output::gaps(gaps, "the search is not complete")
}
