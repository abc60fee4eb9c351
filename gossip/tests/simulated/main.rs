//! The production core, run in the simulator or wired up by hand. A failure prints its seed.

mod broadcast;
mod chaos;
mod forks;
mod misbehaviour;
mod neighbours;
mod oracle;
mod pair;
mod sim;
mod starvation;
mod storage;
mod work;
