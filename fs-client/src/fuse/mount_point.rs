//! The mount as programs see it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tokio::sync::watch;

#[derive(Clone)]
pub struct MountPoint {
    pub path: PathBuf,
    pub device: String,
}

impl MountPoint {
    /// In another process: with a call of its own unanswered, this one could not be killed.
    pub fn look_up(&self, path: &Path, walker: &watch::Sender<Option<u32>>) -> bool {
        if top_mount(&self.path).is_none_or(|(device, _)| device != self.device) {
            return false;
        }
        let mut stat = Command::new("stat");
        stat.arg(self.path.join(path)).stdout(Stdio::null()).stderr(Stdio::null());
        let status = stat.spawn().and_then(|mut child| {
            walker.send_replace(Some(child.id()));
            let status = child.wait();
            walker.send_modify(|pid| _ = pid.take_if(|pid| *pid == child.id()));
            status
        });
        if let Err(error) = &status {
            log::warn!("cannot run stat, to follow a directory that has moved: {error}");
        }
        status.is_ok_and(|status| status.success())
    }
}

/// The device number and the type of what is mounted at exactly this path.
pub fn top_mount(path: &Path) -> Option<(String, String)> {
    mount_entry(path).map(|entry| (entry.device, entry.kind))
}

pub struct MountEntry {
    device: String,
    pub kind: String,
    /// Such as `rw,nosuid`.
    pub options: String,
}

pub fn mount_entry(path: &Path) -> Option<MountEntry> {
    let escape =
        |c: char| if " \t\n\\".contains(c) { format!("\\{:03o}", c as u32) } else { c.into() };
    let escaped: String = path.to_string_lossy().chars().map(escape).collect();
    let mounts = std::fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().rev().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let kind = fields.iter().skip_while(|&&field| field != "-").nth(1)?;
        (*fields.get(4)? == escaped).then(|| MountEntry {
            device: fields[2].into(),
            kind: (*kind).into(),
            options: fields[5].into(),
        })
    })
}
