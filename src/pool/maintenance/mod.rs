//! A pool's background work.

pub mod audit;
mod chore;
pub mod repair;
pub mod routine;
mod sweep;
