//! Striping, mirroring and failover, on real servers and real mounts.

mod costs;
mod depth;
mod failover;
mod fixture;
mod garbage;
mod refusals;
mod striping;
