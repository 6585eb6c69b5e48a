//! What ringfs clients and servers share.

pub mod buffer;
pub mod ids;
pub mod layout;
pub mod link;
pub mod map;
pub mod placement;
pub mod policy;
pub mod reach;
pub mod reliability;
pub mod rpc;
pub mod wire;
