//! Opens the files that commands write, and never one that holds credentials.
//!
//! What counts is what the opened file holds, so no name, symlink or hard link gets around it.
//! Only [`super::AnyConfig::replace`] and its like change such a file, when they are asked to.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Several times the file of the largest cluster.
const SEARCHED_BYTES: u64 = 1 << 20;
const KEY_MARK: &str = "PRIVATE KEY-----";

/// As [`File::create`].
pub fn create(path: &Path) -> io::Result<File> {
    let file = open(path, OpenOptions::new().write(true))?;
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

/// For a log.
pub fn append(path: &Path) -> io::Result<File> {
    open(path, OpenOptions::new().append(true))
}

/// As [`std::fs::write`].
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> io::Result<()> {
    create(path)?.write_all(contents.as_ref())
}

fn open(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    let file = options.create(true).truncate(false).open(path)?;
    let opened = file.metadata()?;
    if !opened.is_file() || opened.len() == 0 {
        return Ok(file);
    }
    // Opening for both at once would change what a pipe or a terminal does.
    let reader = File::open(path).map_err(|cause| {
        io::Error::new(cause.kind(), format!("it cannot be checked for credentials: {cause}"))
    })?;
    let read = reader.metadata()?;
    if (read.dev(), read.ino()) != (opened.dev(), opened.ino()) {
        return Err(io::Error::other("it was replaced while it was being opened"));
    }
    let mut start = Vec::new();
    reader.take(SEARCHED_BYTES).read_to_end(&mut start)?;
    if holds_key(&String::from_utf8_lossy(&start)) {
        let refusal = "it holds a private key, and is left as it is";
        return Err(io::Error::new(io::ErrorKind::AlreadyExists, refusal));
    }
    Ok(file)
}

/// A file with a typing error counts. A log or a record that quotes a user's file name does not.
fn holds_key(text: &str) -> bool {
    let is_armour = |line: &str| line.trim_start().starts_with("-----") && line.contains(KEY_MARK);
    text.contains(KEY_MARK)
        && !text.contains('\0')
        && (text.lines().any(is_armour) || text.parse::<toml::Table>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_counts_in_any_layout_and_a_mention_of_one_does_not() {
        assert!(holds_key("typo\nkey = '''\n-----BEGIN PRIVATE KEY-----\nAAAA\n"));
        assert!(holds_key("key = \"-----BEGIN PRIVATE KEY-----\\nAAAA\\n\"\n"));
        assert!(!holds_key("[12:00 INFO] create name=\"-----BEGIN PRIVATE KEY-----\"\n"));
        assert!(!holds_key("ringfs-scrub 1\n\0\n-----BEGIN PRIVATE KEY-----\n"));
    }

    #[test]
    fn other_files_are_replaced_or_extended_and_a_device_is_written() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        write(&path, "a long text").and_then(|()| write(&path, "short")).unwrap();
        append(&path).unwrap().write_all(b"er").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"shorter");
        write(Path::new("/dev/null"), "text").unwrap();
    }
}
