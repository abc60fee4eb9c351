//! The commands and their flags. Scripts rely on these names: add, and never rename.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use jiff::{SignedDuration, Timestamp};
use voms::{Rights, UserName, VoPath};

use super::{
    commands::{
        acl::SetAclArgs, files::FileCommand, locks::LocksArgs, mount::MountArgs, offer::OfferArgs,
        pool::PoolCommand, up::UpArgs,
    },
    input,
};

/// A peer-to-peer file system for a lab, a course or a project
#[derive(Parser)]
#[command(
    name = "vofs",
    version,
    after_help = "\
Examples:
  vofs up --expose ~/results=/vo/results      found a VO and share a folder
  vofs invite bob --role teacher              bob runs: vofs up --join CODE
  vofs setacl -dir /vo/results -acl teacher rwid
  vofs mount ~/shared                         or open the peer's URL in a browser

`vofs COMMAND --help` has examples of each."
)]
pub struct Args {
    /// The folder that holds this peer's keys, settings and database [default: the system's data
    /// folder]
    #[arg(long, global = true, env = "VOFS_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print a listing as JSON
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the peer. Its first run founds a VO, or joins one with --join
    Up(UpArgs),
    /// Print a single-use code for a user's peer to join with. Creates the user if needed
    Invite {
        user: UserName,
        /// A role to give the user; may be repeated
        #[arg(long = "role", value_name = "ROLE")]
        roles: Vec<voms::Role>,
    },
    /// Give a local file or folder a path in the shared tree
    Expose {
        local: PathBuf,
        #[arg(value_name = "VOPATH")]
        path: VoPath,
        /// Refuse every change, even if the ACL allows it
        #[arg(long)]
        read_only: bool,
    },
    /// Remove your exposures at and below a path from the shared tree. No files are deleted
    Unexpose {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Give or deny rights on a folder and everything below it
    Setacl(SetAclArgs),
    /// List the ACL entries that govern a path
    Listacl {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Show each right at a path, with the entry that grants or denies it
    Why {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
        /// The user whose rights to show [default: yours]
        #[arg(long)]
        user: Option<UserName>,
        /// The time to check, such as 14:30, "2027-01-31 14:30" or 2027-01-31T13:30Z [default: now]
        #[arg(long, value_name = "TIME", value_parser = input::instant)]
        at: Option<Timestamp>,
    },
    /// Mount the shared tree as a folder, or print the steps to do so
    Mount(MountArgs),
    /// Send a mount's pending changes, and unmount it
    Unmount { dir: PathBuf },
    #[command(flatten)]
    File(FileCommand),
    /// List who has locked which of the files that you own or administer
    Locks(LocksArgs),
    /// Print a link that signs you in on this peer's web page
    Web,
    /// Print a temporary link that lets anyone read a file or folder
    Link(Link),
    /// Add, list and remove users
    #[command(subcommand)]
    User(User),
    /// Grant and revoke roles
    #[command(subcommand)]
    Role(Role),
    /// Print a bearer token for scripts. It works only at this peer
    Token(Token),
    /// Manage device passwords, which give access only to files
    #[command(subcommand)]
    Password(Password),
    /// Manage XACML policies
    #[command(subcommand)]
    Policy(Policy),
    /// Manage claims, which record who controls each path
    #[command(subcommand)]
    Claim(Claim),
    /// List and remove the VO's peers
    #[command(subcommand)]
    Peer(Peer),
    /// Manage the peers that this one gossips with
    #[command(subcommand, alias = "neighbor")]
    Neighbour(Neighbour),
    /// Show this peer's state, its exposures and any problems
    Status,
    /// Show every exposure, with its owner and whether they are online
    Tree,
    /// Download a whole folder into the cache, keep it up to date, and never evict it
    Pin {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Let a pinned folder be evicted again
    Unpin {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Work offline: read from the cache, and queue all writes
    Offline,
    /// Go back online after `vofs offline`
    Online,
    /// Send the queued writes now, and wait until none is left
    Sync,
    /// List conflict copies and refused writes
    Conflicts {
        #[command(subcommand)]
        command: Option<Conflicts>,
    },
    /// Show or clear the cache of other peers' files
    #[command(subcommand)]
    Cache(Cache),
    /// Lend disk space to pools
    Offer(OfferArgs),
    /// Manage pools: folders whose files are spread over the space that members offer
    #[command(subcommand)]
    Pool(PoolCommand),
    /// Back up this peer's keys and database, and the authority if this peer hosts it
    Backup { file: PathBuf },
    /// Restore a backup into a new home
    Restore { file: PathBuf },
    /// Rebuild a damaged database or file of the home from the peer's spare copy
    Repair,
    /// Check connections to other peers, the clock, certificates and disks
    Doctor,
    /// Print a systemd user unit that runs this peer
    Service,
    /// Print a shell completion script
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write the manual pages of all commands into this folder instead
        dir: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Link {
    #[arg(value_name = "VOPATH", required = true)]
    pub path: Option<VoPath>,
    /// How long the link is valid, such as 2h or 30d [default: 7d]
    #[arg(long, value_parser = crate::units::duration)]
    pub ttl: Option<SignedDuration>,
    #[command(subcommand)]
    pub command: Option<LinkCommand>,
}

#[derive(Subcommand)]
pub enum LinkCommand {
    /// List the links that this peer serves
    List,
    /// Revoke a link
    Revoke { id: voms::Serial },
}

#[derive(Subcommand)]
pub enum User {
    /// Add a user, who needs no peer of their own
    Add {
        name: UserName,
        /// A role to give the user; may be repeated
        #[arg(long = "role", value_name = "ROLE")]
        roles: Vec<voms::Role>,
        /// A file with the password, or - for standard input [default: generate one and print it]
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
    },
    /// List the users and their roles
    List,
    /// Remove a user with their peers and ACL entries. Their claims pass to you
    Remove {
        name: UserName,
        /// Remove the user even if a pool needs their peers. The pool's files may become unreadable
        #[arg(long)]
        force: bool,
    },
    /// Set a user's password. The old one stops working at every peer
    Passwd {
        /// The user [default: you]
        name: Option<UserName>,
        /// A file with the password, or - for standard input [default: generate one and print it]
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
    },
    /// List a user's passwords, peers, invitations, tokens, links and browser sessions, or end them
    Credentials {
        name: UserName,
        /// End all of them except the peers, and print a new password
        #[arg(long)]
        revoke: bool,
        /// Also remove the user's peers for good, except the founder and this one
        #[arg(long, requires = "revoke")]
        peers: bool,
        /// Remove the peers even if a pool needs one of them
        #[arg(long, requires = "peers")]
        force: bool,
    },
    /// Add all users in a class list, or none if it has errors. Prints generated passwords as CSV
    Import {
        /// A CSV file with the column `user`, and optionally `roles` and `password`
        file: PathBuf,
        /// A role to give everyone; may be repeated
        #[arg(long = "role", value_name = "ROLE")]
        roles: Vec<voms::Role>,
        /// The file's code page, such as windows-1252, if it is neither UTF-8 nor UTF-16
        #[arg(long)]
        encoding: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum Role {
    /// Give a user a role
    Grant {
        user: UserName,
        role: voms::Role,
        /// The last day, such as 2027-06-30, or the time at which the role expires
        #[arg(long, value_name = "DATE", value_parser = input::end)]
        until: Option<Timestamp>,
    },
    /// Revoke a user's role
    Revoke { user: UserName, role: voms::Role },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Token {
    /// Limit the token to this path and everything below it [default: /]
    #[arg(long, value_name = "VOPATH")]
    pub path: Option<VoPath>,
    /// Limit the token to these of your rights [default: all]
    #[arg(long)]
    pub rights: Option<Rights>,
    /// How long the token is valid, such as 90s or 30d [default: 1h]
    #[arg(long, value_parser = crate::units::duration)]
    pub ttl: Option<SignedDuration>,
    #[command(subcommand)]
    pub command: Option<TokenCommand>,
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// List your tokens at this peer
    List,
    /// Revoke a token
    Revoke {
        /// Its id, or the token itself
        token: String,
    },
}

#[derive(Subcommand)]
pub enum Password {
    /// Create a device password and print it
    Create {
        /// A name for the password, such as laptop
        name: Option<String>,
    },
    /// List your device passwords
    List,
    /// Revoke a device password at every peer
    Revoke {
        /// Its name or id
        name: String,
    },
}

#[derive(Subcommand)]
pub enum Policy {
    /// List the policies in force
    List,
    /// Print a policy's XACML
    Show { name: String },
    /// Add a policy, or replace the one with the same name
    Add {
        file: PathBuf,
        /// A name for the policy [default: the file's name]
        #[arg(long)]
        name: Option<String>,
    },
    /// Remove a policy that an admin added
    Remove { name: String },
    /// Print a policy's decision on a request. Needs no peer
    Eval { policy: PathBuf, request: PathBuf },
}

#[derive(Subcommand)]
pub enum Claim {
    /// List the claims
    List,
    /// Release a claim and delete its ACL. Anything still exposed there becomes private
    Release {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Transfer a claim, with its ACL, to another user
    Transfer {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
        user: UserName,
    },
}

#[derive(Subcommand)]
pub enum Peer {
    /// List each peer's user, address, version and free space, and when it was last seen
    List,
    /// Remove a peer from the VO permanently
    Remove {
        /// The peer's id or a prefix of it, its user, or its address
        peer: String,
        /// Remove it even if a pool needs it. The pool's files may become unreadable
        #[arg(long)]
        force: bool,
    },
}

#[derive(Subcommand)]
pub enum Neighbour {
    /// List the neighbours
    List,
    /// Keep a peer as a neighbour
    Add {
        /// The peer's id or a prefix of it, its user, or HOST:PORT
        peer: String,
    },
    /// Stop gossiping with a peer directly, until it is added again
    Remove {
        /// The peer's id or a prefix of it, its user, or its address
        peer: String,
    },
}

#[derive(Subcommand)]
pub enum Conflicts {
    /// Clear the list. Conflict copies and refused writes are not deleted
    Clear,
    /// Permanently delete a refused or waiting write
    Discard { id: voms::Serial },
}

#[derive(Subcommand)]
pub enum Cache {
    /// Show the cache's size, the pins and the number of waiting writes
    Status,
    /// Delete all cached files, except pinned files and waiting writes
    Clear,
}
