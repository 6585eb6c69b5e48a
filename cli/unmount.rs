//! `ringfs unmount`, which is also umount(8)'s helper.

use std::path::PathBuf;

use anyhow::Result;
use ringfs_fs_client::control::{self, ControlError, Unmount};

/// Unmount, and wait until the servers have every change
#[derive(clap::Args)]
pub struct Args {
    mountpoint: PathBuf,
    /// Do not wait: open files go on working, and the client ends after the last
    #[arg(short, long)]
    lazy: bool,
    /// Do not wait: calls that are under way fail
    #[arg(short, long)]
    force: bool,
    /// If it cannot be unmounted, make it read-only
    #[arg(short, hide = true)]
    read_only: bool,
    /// umount(8) passes on what it was given.
    #[arg(short = 't', hide = true)]
    _type: Option<String>,
}

pub fn run(args: Args) -> Result<()> {
    let how = match (args.lazy, args.force) {
        (true, _) => Unmount::Lazy,
        (false, true) => Unmount::Force,
        (false, false) => Unmount::Wait,
    };
    match control::unmount(&args.mountpoint, how) {
        Err(ControlError::Unmount { .. }) if args.read_only => {
            Ok(control::remount(&args.mountpoint, "ro")?)
        }
        unmounted => Ok(unmounted?),
    }
}
