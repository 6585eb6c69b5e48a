//! Which servers may serve: each one's lease, and the leader's decisions about them.

mod chronicle;
pub mod heartbeat;
pub mod lease;
pub mod office;
mod warden;
