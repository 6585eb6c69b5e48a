//! Tests of whole clusters in one process, with real files and an in-process network.

pub mod cluster;
mod consensus;
mod damage;
mod former_members;
mod full;
mod isolation;
mod mount;
mod recovery;
mod services;
mod snapshots;
