//! Being the helper of mount(8) and umount(8).

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use nix::unistd::getuid;

const UMOUNT_HELPER: &str = "/sbin/umount.fuse.ringfs";
/// They are mount(8)'s defaults, so it passes on only their opposites.
const DROPPED_OPTIONS: [&str; 7] =
    ["suid", "dev", "exec", "async", "atime", "diratime", "nolazytime"];

/// Turns `mount.ringfs SOURCE DIR [-sfnv] [-o OPTIONS]` into `ringfs mount`, and likewise for
/// `umount.fuse.ringfs`. Others are left alone.
pub fn arguments(arguments: Vec<OsString>) -> Vec<OsString> {
    let name = arguments.first().and_then(|program| Path::new(program).file_name()?.to_str());
    let command = match name {
        Some("mount.ringfs" | "mount.fuse.ringfs") => "mount",
        Some("umount.fuse.ringfs") => "unmount",
        _ => return arguments,
    };
    let is_ours = |argument: &OsString| !["-s", "-n", "-v"].iter().any(|flag| argument == flag);
    ["ringfs".into(), command.into()]
        .into_iter()
        .chain(arguments.into_iter().skip(1).filter(is_ours))
        .collect()
}

/// The options that mount(8) was given, if it is the caller.
#[derive(Default)]
pub struct GivenOptions(String);

impl GivenOptions {
    pub fn find(source: &Path, mount_point: &Path) -> Self {
        let parent = std::os::unix::process::parent_id();
        let is_mount = std::fs::read_link(format!("/proc/{parent}/exe"))
            .is_ok_and(|program| program.file_name() == Some("mount".as_ref()));
        // For other users, fstab's `user` has the last word.
        if !is_mount || !getuid().is_root() {
            return Self::default();
        }
        let line = std::fs::read(format!("/proc/{parent}/cmdline")).unwrap_or_default();
        let call =
            MountCall::parse(line.split(|&byte| byte == 0).skip(1).filter(|it| !it.is_empty()));
        let mut lists = call.options.join(&b","[..]);
        // Given both the source and the mount point, it does not read fstab.
        if call.operands < 2 {
            let mut find = Command::new("findmnt");
            find.args(["--fstab", "--first-only", "--noheadings", "--output", "OPTIONS"]);
            find.args(
                call.fstab.iter().flat_map(|file| ["--tab-file".as_ref(), OsStr::from_bytes(file)]),
            );
            find.arg("--source").arg(source).arg("--mountpoint").arg(mount_point);
            lists.push(b',');
            lists.extend(find.output().map(|output| output.stdout).unwrap_or_default());
        }
        Self(String::from_utf8_lossy(&lists).into_owned())
    }

    fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.split(',').map(str::trim)
    }

    /// Those that it has not passed on. Any opposite that came later is among those that it has.
    pub fn dropped(&self) -> Vec<&'static str> {
        DROPPED_OPTIONS.into_iter().filter(|&it| self.iter().any(|given| given == it)).collect()
    }

    /// For a mount that its table of options lacks, umount(8) goes by `statfs`, which says only
    /// "fuse", and so finds no helper.
    pub fn register_for_umount(&self, source: &Path, mount_point: &Path) -> io::Result<()> {
        let is_left_to_mount = self.iter().any(|it| it == "_netdev" || it.starts_with("x-"));
        if is_left_to_mount || !Path::new(UMOUNT_HELPER).exists() || !getuid().is_root() {
            return Ok(());
        }
        let (source, mount_point) = (escaped(source), escaped(mount_point));
        let line =
            [b"SRC=", &source[..], b" TARGET=", &mount_point, b" ROOT=/ OPTS=_netdev\n"].concat();
        std::fs::create_dir_all("/run/mount")?;
        let open =
            |path| File::options().read(true).append(true).create(true).mode(0o644).open(path);
        let lock = open("/run/mount/utab.lock")?;
        lock.lock()?;
        let (mut table, mut lines) = (open("/run/mount/utab")?, Vec::new());
        table.read_to_end(&mut lines)?;
        // Only umount(8) removes it.
        let is_there = lines.split_inclusive(|&byte| byte == b'\n').any(|it| it == line);
        if is_there { Ok(()) } else { table.write_all(&line) }
    }
}

fn escaped(path: &Path) -> Vec<u8> {
    let escape = |&byte: &u8| match b" \t\n\\".contains(&byte) {
        true => format!("\\{byte:03o}").into_bytes(),
        false => vec![byte],
    };
    path.as_os_str().as_bytes().iter().flat_map(escape).collect()
}

/// What matters here of mount(8)'s command line.
#[derive(Debug, Default, PartialEq)]
struct MountCall<'a> {
    options: Vec<&'a [u8]>,
    fstab: Option<&'a [u8]>,
    operands: usize,
}

impl<'a> MountCall<'a> {
    fn parse(mut arguments: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut call = Self::default();
        while let Some(argument) = arguments.next() {
            let Some((flag, value)) = flag_with_value(argument) else {
                call.operands += usize::from(!argument.starts_with(b"-"));
                continue;
            };
            let value = if value.is_empty() { arguments.next() } else { Some(value) };
            match flag {
                b"o" | b"options" => call.options.extend(value),
                b"T" | b"fstab" => call.fstab = value,
                b"source" | b"target" => call.operands += 1,
                _ => {}
            }
        }
        call
    }
}

/// The value is empty if it is the next argument.
fn flag_with_value(argument: &[u8]) -> Option<(&[u8], &[u8])> {
    const LONG: [&str; 7] =
        ["options", "fstab", "source", "target", "types", "test-opts", "namespace"];
    if let Some(long) = argument.strip_prefix(b"--") {
        let mut parts = long.splitn(2, |&byte| byte == b'=');
        let flag = parts.next().filter(|flag| LONG.iter().any(|it| it.as_bytes() == *flag))?;
        return Some((flag, parts.next().unwrap_or_default()));
    }
    let short = argument.strip_prefix(b"-")?;
    let at = short.iter().position(|letter| b"oTtON".contains(letter))?;
    Some((&short[at..=at], &short[at + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_are_found_however_they_are_spelt() {
        let line = "-t ringfs -osuid -vo dev --options=exec --options ro -O suid -T tab -r /mnt";
        let options = ["suid", "dev", "exec", "ro"].map(str::as_bytes).into();
        assert_eq!(
            MountCall::parse(line.split(' ').map(str::as_bytes)),
            MountCall { options, fstab: Some(b"tab"), operands: 1 }
        );
    }
}
