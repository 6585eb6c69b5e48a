//! Why a request cannot be carried out.

use crate::cluster::layout::LayoutError;
use crate::cluster::map::Refusal;
use crate::util::units::format_size;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ResizeError {
    #[error(transparent)]
    Layout(#[from] LayoutError),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the cluster has no server named {0:?}: `ringfs status` lists them")]
    Unknown(String),
    #[error("{0} is named twice")]
    Repeated(String),
    #[error(
        "{0} is in the cluster already, with another address, zone, weight or role: give its name \
         alone to go on adding it, or change it with `ringfs ring set`"
    )]
    Differs(String),
    #[error("{0} is in a ring already, so it cannot be part of a new group")]
    InRing(String),
    #[error(
        "{0} is down, and holds the last current copy of some blocks: start it first. If its disk \
         is gone, start it on an empty folder with --accept-loss"
    )]
    LastCopy(String),
    #[error(
        "too few of the other servers are up to form a majority: start those that are down, or \
         remove them first"
    )]
    NoMajority,
    #[error(
        "{server} would need about {} more, and has {} free: free some space or add a server first",
        format_size(*needed_bytes),
        format_size(*free_bytes)
    )]
    NoRoom { server: String, needed_bytes: u64, free_bytes: u64 },
}
