//! The files of a recovery that has not taken effect: when it was asked for, how far it has come,
//! and its cancellation.

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{fs, io};

use super::disk::{NAMESPACE_FILE, SMALL_CACHE_BYTES, numbered, rename_durably};
use super::era::Era;
use super::folder::Folder;
use super::namespace::Header;
use super::raft::log::Log;
use super::rows::Database;
use super::stored::Content;
use crate::data_folder::replace_file;

/// In an era's folder: the time of the command, in milliseconds since 1970.
const REQUESTED_FILE: &str = "requested";
/// In an era's folder: why it must never take effect.
const REASON_FILE: &str = "cancelled";
const CANCELLED_PREFIX: &str = "cancelled-";
/// In an era's folder: other servers may have entered it.
const ANNOUNCED_FILE: &str = "announced";
/// In an era's folder: the other servers have gone on in a history that it gives up.
const OVERRULES_FILE: &str = "overrules";

pub fn note_announced(era: &Path) -> io::Result<()> {
    replace_file(&era.join(ANNOUNCED_FILE), b"")
}

/// In doubt it is.
pub fn is_announced(era: &Path) -> bool {
    era.join(ANNOUNCED_FILE).try_exists().unwrap_or(true)
}

pub fn note_overrules(era: &Path) -> io::Result<()> {
    replace_file(&era.join(OVERRULES_FILE), b"")
}

pub fn overrules(era: &Path) -> io::Result<bool> {
    era.join(OVERRULES_FILE).try_exists()
}

pub fn save_request_time(era: &Path, at: SystemTime) -> io::Result<()> {
    let milliseconds = at.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    replace_file(&era.join(REQUESTED_FILE), format!("{milliseconds}\n").as_bytes())
}

/// 0.1.0 stored none, but numbered its eras by the clock too.
pub fn request_time(path: &Path, era: Era) -> SystemTime {
    let text = fs::read_to_string(path.join(REQUESTED_FILE)).unwrap_or_default();
    let stored = text.trim().parse().ok().map(Duration::from_millis);
    stored.and_then(|since| UNIX_EPOCH.checked_add(since)).unwrap_or_else(|| era.earliest_start())
}

/// `Some` for an era that is cancelled, even if a crash has left it in its place.
pub fn cancellation(era: &Path) -> Option<String> {
    let path = era.join(REASON_FILE);
    path.exists().then(|| fs::read_to_string(path).unwrap_or_default())
}

/// Whether the era was made by a recovery, and has taken no command since.
pub fn is_pending(era: &Path) -> io::Result<bool> {
    let header = Header::of(&Database::open(&era.join(NAMESPACE_FILE), SMALL_CACHE_BYTES)?)?;
    if header.recovery.is_none() {
        return Ok(false);
    }
    Ok(Log::read(era)?.entries.iter().all(|entry| !matches!(entry.content, Content::Command(_))))
}

/// Sets `era` aside for good, with the pending ones that it was made on top of, down to one that was
/// announced. The era before is as it was. Returns where it is kept.
///
/// It is marked first and moved last, so after a crash it is found and cancelled again.
pub fn cancel(folder: &Folder, era: Era, reason: &str) -> io::Result<PathBuf> {
    let path = folder.era_path(era);
    replace_file(&path.join(REASON_FILE), reason.as_bytes())?;
    let eras = numbered(&folder.0, "era-")?;
    let below = eras.iter().rev().filter(|(number, _)| *number < u64::from(era.0));
    let goes_too = |former: &Path| !is_announced(former) && is_pending(former).unwrap_or(false);
    for (number, former) in below.take_while(|(_, former)| goes_too(former)) {
        set_aside(former, *number)?;
    }
    if numbered(&folder.0, "era-")?.len() == 1 {
        // The folder was empty, or its former vote is gone.
        folder.create_era(Era(0).discarded())?;
    }
    let kept = set_aside(&path, era.0.into())?;
    log::warn!(
        "the restore or recovery is cancelled and has changed nothing, because {reason}; its files \
         are kept in {kept:?}"
    );
    Ok(kept)
}

fn set_aside(era: &Path, mut number: u64) -> io::Result<PathBuf> {
    loop {
        let target = era.with_file_name(format!("{CANCELLED_PREFIX}{number}"));
        if !target.try_exists()? {
            return rename_durably(era, &target).map(|()| target);
        }
        number += 1;
    }
}

pub struct Cancelled {
    pub era: Era,
    pub path: PathBuf,
    pub reason: String,
}

pub fn last_cancelled(folder: &Folder) -> Option<Cancelled> {
    numbered(&folder.0, CANCELLED_PREFIX).ok()?.into_iter().rev().find_map(|(number, path)| {
        Some(Cancelled { era: Era(number as u32), reason: cancellation(&path)?, path })
    })
}
