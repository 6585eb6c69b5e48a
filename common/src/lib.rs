//! What ringfs clients and servers share.

pub mod buffer;
pub mod clock;
pub mod config;
pub mod credentials;
pub mod errand;
pub mod health;
pub mod ids;
pub mod layout;
pub mod link;
pub mod map;
pub mod metrics;
pub mod placement;
pub mod policy;
pub mod reach;
pub mod reliability;
pub mod resize;
pub mod rpc;
pub mod transport;
pub mod units;
pub mod wire;
