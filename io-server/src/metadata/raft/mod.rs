//! What openraft needs from us: its types, its log, its state machine and its network.

pub mod config;
mod convert_messages;
mod convert_stored;
pub mod inbound;
pub mod lease;
pub mod log;
pub mod machine;
pub mod messages;
pub mod outbound;
pub mod retention;
mod runtime;
pub mod snapshot;
mod snapshot_sender;
pub mod types;
