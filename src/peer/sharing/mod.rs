//! What the peer's user shares from its disks: exposed files and folders, and space lent to pools.

mod audience;
mod claims;
mod exposures;
mod lending;
mod overlap;

pub use exposures::Exposures;
pub use lending::Lending;
pub use overlap::SharedFolders;
