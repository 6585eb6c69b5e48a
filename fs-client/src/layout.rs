//! Extended attributes that a mount computes for its files, and never lists.

use std::io;
use std::path::Path;

use ringfs_common::wire::inode::MAX_XATTR_VALUE_BYTES;
use rustix::fs::{XattrFlags, getxattr, setxattr};
use serde::{Deserialize, Serialize};

#[doc(hidden)]
pub use crate::deprecated::layout::*;

/// Followed by the number of the first block.
pub const LAYOUT: &str = "ringfs.layout.";
/// The same, and every server is asked what it really holds.
pub const INSPECT: &str = "ringfs.inspect.";
/// A file's depth, or the depth that a directory hands down, as text.
pub const DEPTH: &str = "ringfs.depth";

/// As many of a file's blocks as fit in one attribute.
#[derive(Debug, Serialize, Deserialize)]
pub struct Layout {
    pub inode: u64,
    pub size: u64,
    pub block_size: u32,
    /// Absent for a file with a reliability target.
    pub depth: Option<u16>,
    pub reliability: Option<f64>,
    /// Holes are left out.
    pub blocks: Vec<BlockPlace>,
    /// The block to ask from next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<u64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BlockPlace {
    pub index: u64,
    pub home: String,
    /// The current members, head first.
    pub chain: Vec<String>,
    pub available: bool,
    pub joining: Option<String>,
    /// Copies that the ring and the file's least depth do not explain.
    pub extra: Vec<ExtraCopy>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stored_on: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ExtraCopy {
    pub server: String,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Hot,
    Reliability,
    /// It stands in for a bridged server, or has yet to move.
    StandIn,
}

/// Reads one of the attributes above.
pub fn get_attribute(path: &Path, name: &str) -> io::Result<Vec<u8>> {
    // Asking for the length first would have the mount work the answer out twice, and it may grow.
    let mut value = vec![0u8; MAX_XATTR_VALUE_BYTES];
    let len = getxattr(path, name, &mut value[..])?;
    value.truncate(len);
    Ok(value)
}

pub fn set_attribute(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
    Ok(setxattr(path, name, value, XattrFlags::empty())?)
}
