//! Users' stories, told with real peers on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod access_model;
mod authority;
mod cache;
mod commands;
mod confinement;
mod conformance;
mod copying;
mod crashes;
mod credentials;
mod damaged_home;
mod downloads;
mod file_commands;
mod gossip;
pub mod harness;
mod in_process;
mod layers;
mod ledger;
mod limits;
mod links;
mod lost_replies;
mod main_job;
mod misbehaving;
mod mistakes;
#[cfg(target_os = "linux")]
mod mount;
mod namespace;
mod namespace_model;
mod odd_files;
mod offline;
mod operating;
mod owners_disk;
mod page;
mod pins;
mod policy;
mod pools;
mod queue;
mod revocation;
mod rights;
mod saved_files;
mod shared_disk;
mod transfers;
mod webdav;
mod why;
mod windows;
mod writes;
