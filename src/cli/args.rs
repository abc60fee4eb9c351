//! The commands and their flags. Scripts rely on these names: add, and never rename.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use jiff::{SignedDuration, Timestamp};
use voms::{Rights, UserName, VoPath};

use super::{
    commands::{
        acl::SetAclArgs, files::FileCommand, mount::MountArgs, offer::OfferArgs, pool::PoolCommand,
        up::UpArgs,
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
    /// The folder that holds this peer's keys and tables [default: the system's data folder]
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
    /// Print a single-use code with which a user's peer joins; makes the user if new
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
        /// Refuse every change, whatever the ACL says
        #[arg(long)]
        read_only: bool,
    },
    /// Take your exposure, and yours below it, out of the tree. No file is touched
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
        /// Whose rights [default: yours]
        #[arg(long)]
        user: Option<UserName>,
        /// When, such as 14:30, "2027-01-31 14:30" or 2027-01-31T13:30Z [default: now]
        #[arg(long, value_name = "TIME", value_parser = input::instant)]
        at: Option<Timestamp>,
    },
    /// Mount the shared tree as a folder, or print how to
    Mount(MountArgs),
    /// Send what the mount still holds, and unmount it
    Unmount { dir: PathBuf },
    #[command(flatten)]
    File(FileCommand),
    /// Print a link that signs you in on this peer's web page
    Web,
    /// Print a link with which anyone can read a file or folder for a while
    Link(Link),
    /// Add, list and remove users
    #[command(subcommand)]
    User(User),
    /// Grant and revoke roles
    #[command(subcommand)]
    Role(Role),
    /// Print a bearer token for scripts, good at this peer only
    Token(Token),
    /// Passwords for single devices, which reach files only
    #[command(subcommand)]
    Password(Password),
    /// XACML policies
    #[command(subcommand)]
    Policy(Policy),
    /// Who holds which path
    #[command(subcommand)]
    Claim(Claim),
    /// The VO's peers
    #[command(subcommand)]
    Peer(Peer),
    /// The peers that this one gossips with
    #[command(subcommand, alias = "neighbor")]
    Neighbour(Neighbour),
    /// Show this peer, its exposures and what is wrong, if anything
    Status,
    /// Show every exposure, with its owner and whether they are online
    Tree,
    /// Fetch a folder whole, keep it fresh, and never evict it
    Pin {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Let a pinned folder be evicted again
    Unpin {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Stop calling owners: work from the cache, and queue all writes
    Offline,
    /// Call owners again
    Online,
    /// Send the queued writes now, and wait until none is left
    Sync,
    /// Show where each losing or refused version is
    Conflicts {
        #[command(subcommand)]
        command: Option<Conflicts>,
    },
    /// The cache of other peers' files
    #[command(subcommand)]
    Cache(Cache),
    /// Lend disk space to pools
    Offer(OfferArgs),
    /// Folders whose files are spread over the space that members offer
    #[command(subcommand)]
    Pool(PoolCommand),
    /// Save this peer's keys and tables, and the authority's if it is here
    Backup { file: PathBuf },
    /// Fill a new home from a backup
    Restore { file: PathBuf },
    /// Replace a damaged database with the peer's own last copy of it
    Repair,
    /// Check that peers reach each other, and the clock, the certificates and the disks
    Doctor,
    /// Print a systemd user unit that runs this peer
    Service,
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Print the manual page
    Man {
        /// Write it here instead, with a page for each command
        dir: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
pub struct Link {
    #[arg(value_name = "VOPATH", required = true)]
    pub path: Option<VoPath>,
    /// How long it works, such as 2h or 30d [default: 7d]
    #[arg(long, value_parser = crate::units::duration)]
    pub ttl: Option<SignedDuration>,
    #[command(subcommand)]
    pub command: Option<LinkCommand>,
}

#[derive(Subcommand)]
pub enum LinkCommand {
    /// List the links that this peer serves
    List,
    /// End a link now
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
        /// A file with the password, or - for standard input [default: make one and print it]
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
    },
    /// List the users and their roles
    List,
    /// Remove a user with their peers and ACL entries. Their claims pass to you
    Remove { name: UserName },
    /// Set a user's password, which signs the old one out everywhere
    Passwd {
        /// Whose [default: yours]
        name: Option<UserName>,
        /// A file with the password, or - for standard input [default: make one and print it]
        #[arg(long, value_name = "FILE")]
        password_file: Option<PathBuf>,
    },
    /// Add everyone in a class list, or nobody. Prints the passwords that it makes, as CSV
    Import {
        /// A table with the column `user`, and if wanted `roles` and `password`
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
        /// The last day, such as 2027-06-30, or the moment at which it lapses
        #[arg(long, value_name = "DATE", value_parser = input::end)]
        until: Option<Timestamp>,
    },
    /// Take a role from a user
    Revoke { user: UserName, role: voms::Role },
}

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Token {
    /// Only for this path and what is below it [default: /]
    #[arg(long, value_name = "VOPATH")]
    pub path: Option<VoPath>,
    /// At most these of your rights [default: all]
    #[arg(long)]
    pub rights: Option<Rights>,
    /// How long it lives, such as 90s or 30d [default: 1h]
    #[arg(long, value_parser = crate::units::duration)]
    pub ttl: Option<SignedDuration>,
    #[command(subcommand)]
    pub command: Option<TokenCommand>,
}

#[derive(Subcommand)]
pub enum TokenCommand {
    /// List your tokens at this peer
    List,
    /// End a token now
    Revoke {
        /// Its id, or the token itself
        token: String,
    },
}

#[derive(Subcommand)]
pub enum Password {
    /// Print a new password
    Create {
        /// What to call it, such as laptop
        name: Option<String>,
    },
    /// List your devices' passwords
    List,
    /// End a device's password at every peer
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
    /// Put a policy in force, in place of any of the same name
    Add {
        file: PathBuf,
        /// What to call it [default: the file's name]
        #[arg(long)]
        name: Option<String>,
    },
    /// Take an admin's policy out of force
    Remove { name: String },
    /// Print a policy's decision on a request. Needs no peer
    Eval { policy: PathBuf, request: PathBuf },
}

#[derive(Subcommand)]
pub enum Claim {
    /// List the claims
    List,
    /// Free a path, and drop its ACL. What is still exposed there becomes private
    Release {
        #[arg(value_name = "VOPATH")]
        path: VoPath,
    },
    /// Hand a claim, with its ACL, to another user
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
    /// Shut a peer out for good
    Remove {
        /// Its id or the start of it, its user, or its address
        peer: String,
    },
}

#[derive(Subcommand)]
pub enum Neighbour {
    /// List the neighbours
    List,
    /// Keep a peer as a neighbour
    Add {
        /// Its id or the start of it, its user, or HOST:PORT
        peer: String,
    },
    /// Stop gossiping with a peer directly, until it is added again
    Remove {
        /// Its id or the start of it, its user, or its address
        peer: String,
    },
}

#[derive(Subcommand)]
pub enum Conflicts {
    /// Empty the list. The conflict copies and refused writes stay
    Clear,
    /// Delete a refused or waiting write for good
    Discard { id: voms::Serial },
}

#[derive(Subcommand)]
pub enum Cache {
    /// Show its size, the pins and the number of waiting writes
    Status,
    /// Drop all that is neither pinned nor waiting to be written
    Clear,
}
