//! The authority of a virtual organization (VO), and the types that it shares with every peer:
//! paths, names, rights and the VO state.
//!
//! [`Authority`] is the membership service (VOMS), the certificate authority (CA) and the policy
//! administration point (PAP). It publishes its decisions as [`Edit`]s to one signed log, from
//! which every peer builds the same [`VoState`]. Password hashes and invitation secrets never enter
//! that log.

mod acl;
mod authority;
pub mod ca;
pub mod classlist;
mod error;
pub mod file;
pub mod fork;
mod invitation;
mod keys;
mod names;
pub mod password;
mod path;
pub mod repository;
mod rights;
mod state;
pub mod text;
mod token;
mod window;
pub mod zone;

pub use acl::{AclEntry, ReservedRights, Scope, Who};
pub use authority::{
    Authority, Caller, Change, Enrolled, Enrolment, Host, Lifetimes, NewUser, Outcome, SetAcl,
    acl_scope,
};
pub use error::{Error, ErrorKind, Result};
pub use invitation::Invitation;
pub use keys::{PrivateKey, PublicKey, Secret, random, sha256};
pub use names::{PeerId, Role, Serial, UserName};
pub use path::{KeysBelow, VoPath};
pub use rights::{Grant, Right, Rights};
pub use state::{Claim, Device, Edit, PeerRecord, Placement, User, VoState};
pub use token::{Token, TokenClaims};
pub use window::{Days, Window};
