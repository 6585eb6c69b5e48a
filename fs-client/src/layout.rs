//! Questions that a mount answers about its files, through attributes that it never lists.

use std::ffi::CString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ringfs_common::wire::inode::MAX_XATTR_VALUE_BYTES;
use serde::{Deserialize, Serialize};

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

fn c_strings(path: &Path, name: &str) -> io::Result<(CString, CString)> {
    Ok((CString::new(path.as_os_str().as_bytes())?, CString::new(name)?))
}

/// Puts one of the questions above to the mount that holds `path`.
pub fn ask(path: &Path, name: &str) -> io::Result<Vec<u8>> {
    let (path, name) = c_strings(path, name)?;
    let mut value = vec![0u8; MAX_XATTR_VALUE_BYTES];
    // SAFETY: both strings end with a zero byte, and the buffer is as long as the call is told.
    let len = unsafe {
        libc::getxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
    };
    value.truncate(usize::try_from(len).map_err(|_| io::Error::last_os_error())?);
    Ok(value)
}

pub fn tell(path: &Path, name: &str, value: &[u8]) -> io::Result<()> {
    let (path, name) = c_strings(path, name)?;
    // SAFETY: both strings end with a zero byte, and the value is as long as the call is told.
    let status = unsafe {
        libc::setxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
