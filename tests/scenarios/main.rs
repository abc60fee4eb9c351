//! Users' stories, told with real peers on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod authority;
mod cache;
mod commands;
mod confinement;
mod conformance;
mod crashes;
mod credentials;
mod damaged_home;
mod file_commands;
mod gossip;
pub mod harness;
mod in_process;
mod layers;
mod limits;
mod links;
mod main_job;
mod misbehaving;
mod namespace;
mod namespace_model;
mod odd_files;
mod offline;
mod operating;
mod owners_disk;
mod page;
mod policy;
mod pools;
mod revocation;
mod rights;
mod saved_files;
mod transfers;
mod webdav;
mod windows;
mod writes;
