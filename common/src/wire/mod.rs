//! Every message. Variant and field order is the wire format, which golden bytes freeze.

pub mod acl;
pub mod address;
pub mod backup;
pub mod block;
pub mod cluster;
pub mod copies;
pub mod demand;
pub mod disks;
mod error;
#[doc(hidden)]
pub mod exercise;
pub mod health;
pub mod inode;
pub mod lease;
pub mod locks;
mod method;
pub mod namespace;
pub mod notice;
pub mod origin;
mod peer;
pub mod room;
pub mod rpc;
pub mod salvage;
pub mod scrub;
pub mod upgrade;

pub use self::error::Error;
pub use self::method::{Method, PROTOCOL_VERSION};
