//! What ringfs clients and servers share. Each folder uses only those above it:
//!
//! | Folder | Holds |
//! |---|---|
//! | [`util`] | Buffers, the clock, units, inline tasks |
//! | [`cluster`] | The cluster's shape: ids, placement, layout, the map and its policies |
//! | [`wire`] | Every message, and the traits that carry them |
//! | [`config`] | Configuration files and credentials |
//! | [`net`] | QUIC, finding the leader, metrics |
//! | [`admin`] | What the administrator's commands do: health, resizing, reliability, upgrades |

pub mod admin;
pub mod cluster;
pub mod config;
mod deprecated;
pub mod net;
#[doc(hidden)]
pub mod planted;
pub mod util;
pub mod wire;

#[doc(hidden)]
pub use self::deprecated::root::*;
