//! `ringfs mount`, which is also mount(8)'s helper.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use ringfs_fs_client::options::Options;
use ringfs_fs_client::startup::MountPlan;

use crate::daemon::Daemon;
use crate::runtime;

const OPTIONS_HELP: &str = "Options for -o and fstab:
  mirror_depth=M, reliability=P, min_copies=N, max_copies=N   as the flags above
  timeout=60s        how long a call waits for the servers before it gives EIO
  wait=15s           how long mounting waits for the cluster
  memory=512MiB      for buffers and inodes
  metrics=HOST:PORT  serve Prometheus metrics there
  ro, noexec, noatime, sync, dirsync, suid, dev, and their opposites
  allow_other        let other users in; the default for root, whose opposite is noallow_other";

/// Mount the filesystem; returns once it is usable
#[derive(clap::Args)]
#[command(after_help = OPTIONS_HELP)]
pub struct Args {
    #[arg(value_name = "client.toml")]
    config: PathBuf,
    mountpoint: PathBuf,
    /// How many copies new files get, where their directory does not say [default: 2]
    #[arg(long, value_name = "M")]
    mirror_depth: Option<u16>,
    /// In place of a depth: keep as many copies as make a block this likely to be readable
    #[arg(long, value_name = "P")]
    reliability: Option<f64>,
    /// The fewest copies under --reliability [default: 2]
    #[arg(long, value_name = "N")]
    min_copies: Option<u8>,
    /// The most copies under --reliability [default: 3]
    #[arg(long, value_name = "N")]
    max_copies: Option<u8>,
    /// Stay in the foreground, and log to standard error
    #[arg(long)]
    foreground: bool,
    /// In the background, log to this file and not to syslog
    #[arg(long, value_name = "FILE", conflicts_with = "foreground")]
    log: Option<PathBuf>,
    /// Mount options, with commas between them
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Check the arguments, and mount nothing
    #[arg(short = 'f', long, hide = true)]
    fake: bool,
}

/// Turns `mount.ringfs SOURCE DIR [-sfnv] [-o OPTIONS]` into `ringfs mount`, and leaves others alone.
pub fn arguments_of_helper(arguments: Vec<OsString>) -> Vec<OsString> {
    let name = arguments.first().and_then(|program| Path::new(program).file_name());
    if name.is_none_or(|name| name != "mount.ringfs") {
        return arguments;
    }
    let is_ours = |argument: &OsString| !["-s", "-n", "-v"].iter().any(|flag| argument == flag);
    ["ringfs".into(), "mount".into()]
        .into_iter()
        .chain(arguments.into_iter().skip(1).filter(is_ours))
        .collect()
}

pub fn run(args: Args) -> Result<()> {
    let mut options = Options::default();
    args.options.iter().try_for_each(|list| options.apply(list))?;
    options.mirror_depth = args.mirror_depth.or(options.mirror_depth);
    options.reliability = args.reliability.or(options.reliability);
    options.min_copies = args.min_copies.or(options.min_copies);
    options.max_copies = args.max_copies.or(options.max_copies);
    let plan = MountPlan::new(&args.config, &args.mountpoint, options)?;
    if args.fake {
        return Ok(());
    }
    let daemon = (!args.foreground).then(|| Daemon::start(args.log.as_deref())).transpose()?;
    runtime::run(async {
        let mount = plan.start(|warning| eprintln!("ringfs: note: {warning}")).await?;
        let stop = runtime::stop_signal()?;
        daemon.map_or(Ok(()), Daemon::detach)?;
        log::info!("mounted {:?} at {}", args.mountpoint, mount.class());
        Ok(mount.serve(stop).await?)
    })
}
