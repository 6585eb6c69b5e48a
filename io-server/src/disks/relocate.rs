//! Moves files to another disk while the server starts.

use std::fs::{self, File};
use std::io;
use std::path::Path;

fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.with_file_name("."))?.sync_all()
}

fn copy_durably(from: &Path, to: &Path) -> io::Result<()> {
    if from.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            copy_durably(&from.join(&name), &to.join(&name))?;
        }
    } else {
        fs::copy(from, to)?;
    }
    File::open(to)?.sync_all()
}

fn remove(path: &Path) -> io::Result<()> {
    match if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

fn with_suffix(path: &Path, suffix: &str) -> std::path::PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Renames a file or a tree that must not be used again, in place of any that was renamed before.
pub(super) fn retire(path: &Path) -> io::Result<()> {
    if path.try_exists()? {
        let former = with_suffix(path, ".former");
        remove(&former)?;
        fs::rename(path, former)?;
        sync_parent(path)?;
    }
    Ok(())
}

/// Moves a file or a tree, if there is one. Until that is done it is whole where it was, so a move
/// that was cut short starts again.
pub(super) fn relocate(from: &Path, to: &Path) -> io::Result<()> {
    if !from.try_exists()? {
        return Ok(());
    }
    log::info!("moving {from:?} to {to:?}");
    let draft = with_suffix(to, ".moving");
    remove(&draft)?;
    copy_durably(from, &draft)?;
    retire(to)?;
    fs::rename(draft, to)?;
    sync_parent(to)?;
    retire(from)?;
    remove(&with_suffix(from, ".former"))
}

/// Moves the files that `to` lacks there, and removes the others.
pub(super) fn merge(from: &Path, to: &Path) -> io::Result<()> {
    if !to.try_exists()? {
        return relocate(from, to);
    }
    if from.is_dir() {
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            merge(&from.join(&name), &to.join(&name))?;
        }
    }
    remove(from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merge_keeps_the_files_of_both_trees() {
        let scratch = tempfile::tempdir().unwrap();
        let path = |name: &str| scratch.path().join(name);
        for name in ["from/a/1", "from/a/2", "from/b/1", "to/a/2", "to/a/3"] {
            fs::create_dir_all(path(name).parent().unwrap()).unwrap();
            fs::write(path(name), name).unwrap();
        }
        merge(&path("from"), &path("to")).unwrap();
        let read = |name| fs::read_to_string(path("to").join(name)).unwrap();
        assert_eq!(
            ["a/1", "a/2", "a/3", "b/1"].map(read),
            ["from/a/1", "to/a/2", "to/a/3", "from/b/1"]
        );
        assert!(!path("from").exists());
    }
}
