//! Connects the protocol core to the rules by which a forked authority's log is merged.

use ::gossip::{Change, Id, Keys, Node, Version};
use bytes::Bytes;
use voms::{
    Edit,
    fork::{self, RowVersion},
};

/// The [`Resolver`](::gossip::Resolver) of the authority's log.
pub fn merge_row(key: &str, latest: usize, versions: &[Version<'_>]) -> Option<Bytes> {
    let versions: Vec<_> = versions
        .iter()
        .map(|version| RowVersion {
            row: version.entry.map(|(seq, value)| (seq, &value[..])),
            deleted_at: version.deleted_at,
            includes: Box::new(move |seq| version.includes(seq)),
        })
        .collect();
    fork::merge_row(key, latest, &versions).map(Into::into)
}

/// The change that makes `edit` in the log of `authority`, with the dates that a merge needs.
pub fn dated_change(node: &Node<impl Keys>, authority: Id, Edit { key, value }: Edit) -> Change {
    let old = node.written_at(authority, &key).zip(node.get(authority, &key));
    let value = value.map(|new| match old {
        Some((seq, old)) => fork::keep_dates(&key, (seq, old), new).into(),
        None => new.into(),
    });
    Change { key, value }
}
