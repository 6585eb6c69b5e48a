//! The ringfs I/O server.

pub mod chain;
pub mod consensus;
pub mod data_folder;
pub mod demand;
mod deprecated;
mod disks;
#[doc(hidden)]
pub mod exercise;
#[cfg(test)]
mod golden;
mod health;
pub mod membership;
pub mod metadata;
pub mod node;
mod notices;
mod origin;
pub mod repair;
mod restore_file;
pub mod server;
mod set_aside;
pub mod store;
mod target_controller;
