//! The servers that a layout is planned for, and why a plan can be impossible.

use std::collections::BTreeMap;

use crate::cluster::ids::ServerId;
use crate::cluster::placement::MAX_SERVERS;

/// Enough to give a disk's size in GiB as its weight.
pub const MAX_WEIGHT: u32 = 1_000_000;

/// What planning needs to know of a storing server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    pub id: ServerId,
    /// A server without one shares a zone with no other.
    pub zone: Option<String>,
    pub weight: u32,
}

pub(super) type Members<'a> = BTreeMap<ServerId, &'a Member>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LayoutError {
    #[error("a cluster needs at least one server that stores blocks")]
    NoServers,
    #[error("a cluster has at most {MAX_SERVERS} servers")]
    TooManyServers,
    #[error(
        "a ring size of {ring_size} is not possible with {servers} servers: use one from 1 to \
         {servers}"
    )]
    BadRingSize { ring_size: usize, servers: usize },
    #[error("a weight of {0} is not possible: use one from 1 to {MAX_WEIGHT}")]
    BadWeight(u32),
    #[error("server #{0} would be in the rings twice")]
    Repeated(ServerId),
    #[error("server #{0} is not a storing server of the cluster")]
    Unknown(ServerId),
}

/// The descriptions of exactly `ids`, checked.
pub(super) fn index<'a>(
    members: &'a [Member],
    ids: &[ServerId],
) -> Result<Members<'a>, LayoutError> {
    if ids.is_empty() {
        return Err(LayoutError::NoServers);
    }
    if ids.len() > MAX_SERVERS {
        return Err(LayoutError::TooManyServers);
    }
    let mut index = Members::new();
    for &id in ids {
        let member = members.iter().find(|m| m.id == id).ok_or(LayoutError::Unknown(id))?;
        if !(1..=MAX_WEIGHT).contains(&member.weight) {
            return Err(LayoutError::BadWeight(member.weight));
        }
        if index.insert(id, member).is_some() {
            return Err(LayoutError::Repeated(id));
        }
    }
    Ok(index)
}
