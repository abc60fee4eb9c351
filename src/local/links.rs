//! Symbolic links on a disk. To the layers above, a link is a small file that holds its target as
//! text. Nothing here follows one.

use std::{io, sync::Arc};

use bytes::Bytes;
use jiff::Timestamp;

use super::{
    At,
    resolve::{DiskNode, OpenFolder},
    staging::{Journal, Temporary},
};
use crate::{error::Result, platform};

pub fn target(link: &DiskNode) -> Result<Bytes> {
    let entry = &link.handle;
    let target = entry.folder.dir.read_link_contents(&entry.name).at(&link.path)?;
    Ok(target.into_os_string().into_encoded_bytes().into())
}

/// Makes a link under a temporary name.
pub fn draft(
    journal: &Journal,
    folder: &Arc<OpenFolder>,
    target: &[u8],
    modified: Timestamp,
) -> io::Result<Temporary> {
    let temporary = journal.temporary(folder, None)?;
    platform::make_link(&folder.dir, &temporary.name, target)?;
    platform::set_link_modified(&folder.dir, &temporary.name, modified)?;
    Ok(temporary)
}
