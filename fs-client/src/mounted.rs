//! Reads the layout and the mirror depth of mounted files, and changes the depth of a tree.
//!
//! It works through the mount, by the attributes in [`crate::layout`].

use std::io;
use std::path::{Path, PathBuf};

use crate::layout::{DEPTH, INSPECT, LAYOUT, Layout, get_attribute, set_attribute};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PathError {
    #[error("{0:?} is not on a ringfs mount: give a path that is")]
    NotRingfs(PathBuf),
    #[error("{0:?} is not a regular file, and has no blocks: give a file")]
    NotFile(PathBuf),
    #[error("{0:?} has no blocks: give a file or a directory")]
    NotFileOrDirectory(PathBuf),
    #[error(
        "mirror depth {0} is not possible: use one from 1 to the size of the smallest ring, which `ringfs status` shows"
    )]
    ImpossibleDepth(u16),
    #[error(
        "{0:?}: the cluster has no room for this change of depth: delete files or add a server, and run \
         the command again. A change that has begun goes on once there is room; to undo it, ask for the former depth"
    )]
    NoRoom(PathBuf),
    #[error("{0:?}: the change was cancelled, as someone asked for another depth")]
    Cancelled(PathBuf),
    #[error("{path:?}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

impl PathError {
    fn new(path: &Path, cause: io::Error) -> Self {
        match cause.raw_os_error() {
            Some(libc::EOPNOTSUPP) => Self::NotRingfs(path.into()),
            Some(libc::EISDIR) => Self::NotFile(path.into()),
            _ => Self::Io { path: path.into(), cause },
        }
    }
}

/// All of a file's blocks. With `asks_servers`, also which servers really hold each.
pub fn layout(path: &Path, asks_servers: bool) -> Result<Layout, PathError> {
    let part = |first: u64| {
        let name = format!("{}{first}", if asks_servers { INSPECT } else { LAYOUT });
        let part = get_attribute(path, &name).and_then(|json| Ok(serde_json::from_slice(&json)?));
        part.map_err(|cause| PathError::new(path, cause))
    };
    let mut layout: Layout = part(0)?;
    while let Some(next) = layout.next {
        let more = part(next)?;
        layout.blocks.extend(more.blocks);
        layout.next = more.next;
    }
    Ok(layout)
}

/// How many copies a file has, or a directory gives to new files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Depth {
    Fixed(u16),
    /// A reliability target, in words.
    Target(String),
}

/// `None` for a directory that leaves it to the mount.
pub fn depth(path: &Path) -> Result<Option<Depth>, PathError> {
    let value = match get_attribute(path, DEPTH) {
        Err(cause) if cause.raw_os_error() == Some(libc::ENODATA) => return Ok(None),
        value => value.map_err(|cause| PathError::new(path, cause))?,
    };
    let text = String::from_utf8_lossy(&value);
    Ok(Some(text.parse().map_or_else(|_| Depth::Target(text.to_string()), Depth::Fixed)))
}

/// Changes a file, or a directory and all below it, and calls `file_done` after each file.
pub fn set_depth(root: &Path, depth: u16, mut file_done: impl FnMut()) -> Result<(), PathError> {
    let kind = root.metadata().map_err(|cause| PathError::new(root, cause))?.file_type();
    if !kind.is_dir() && !kind.is_file() {
        return Err(PathError::NotFileOrDirectory(root.into()));
    }
    let mut pending = vec![(root.to_owned(), kind)];
    while let Some((path, kind)) = pending.pop() {
        let explain = |cause| PathError::new(&path, cause);
        // A directory is changed before it is listed, so that no new file is missed.
        if let Err(cause) = set_own_depth(&path, depth) {
            match cause.raw_os_error() {
                // It was removed meanwhile, or is another filesystem's mount point.
                Some(libc::ENOENT | libc::ESTALE | libc::EOPNOTSUPP) if path != root => continue,
                Some(libc::EINVAL) => return Err(PathError::ImpossibleDepth(depth)),
                Some(libc::ENOSPC) => return Err(PathError::NoRoom(path)),
                Some(libc::EBUSY) => return Err(PathError::Cancelled(path)),
                _ => return Err(explain(cause)),
            }
        }
        if kind.is_file() {
            file_done();
            continue;
        }
        for entry in path.read_dir().map_err(explain)? {
            let entry = entry.map_err(explain)?;
            let kind = entry.file_type().map_err(explain)?;
            pending.extend((kind.is_dir() || kind.is_file()).then(|| (entry.path(), kind)));
        }
    }
    Ok(())
}

fn set_own_depth(path: &Path, depth: u16) -> io::Result<()> {
    loop {
        match set_attribute(path, DEPTH, depth.to_string().as_bytes()) {
            // A large file takes longer than one call may.
            Err(cause) if cause.raw_os_error() == Some(libc::EINPROGRESS) => {}
            changed => return changed,
        }
    }
}
