//! `ringfs mount`, which is also mount(8)'s helper.

use std::path::PathBuf;

use anyhow::Result;
use ringfs_fs_client::control;
use ringfs_fs_client::options::Options;
use ringfs_fs_client::startup::MountPlan;

use crate::daemon::Daemon;
use crate::helper::GivenOptions;
use crate::runtime;

const OPTIONS_HELP: &str = "Options for -o and fstab:
  mirror_depth=M, reliability=P, min_copies=N, max_copies=N   as the flags above
  timeout=60s        how long a call waits for the servers before it gives EIO
  wait=15s           how long mounting waits for the cluster
  memory=512MiB      for buffers and inodes
  drop_behind        keep long streams out of the page cache
  metrics=HOST:PORT  serve Prometheus metrics there
  ro, noexec, sync, dirsync, suid, dev, lazytime, and their opposites
  relatime, strictatime, nodiratime   keep access times; the default is noatime
  remount            change ro, suid, dev, exec or the access times of a running mount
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

pub fn run(args: Args) -> Result<()> {
    let given = GivenOptions::find(&args.config, &args.mountpoint);
    let mut words: Vec<&str> = given.dropped();
    words.extend(args.options.iter().flat_map(|list| list.split(',')));
    if words.extract_if(.., |word| *word == "remount").count() > 0 {
        return remount(&args, &words);
    }
    let mut options = Options::default();
    options.apply(&words.join(","))?;
    options.mirror_depth = args.mirror_depth.or(options.mirror_depth);
    options.reliability = args.reliability.or(options.reliability);
    options.min_copies = args.min_copies.or(options.min_copies);
    options.max_copies = args.max_copies.or(options.max_copies);
    let plan = MountPlan::new(&args.config, &args.mountpoint, options)?;
    if args.fake {
        return Ok(());
    }
    let (source, mount_point) =
        (std::path::absolute(&args.config)?, args.mountpoint.canonicalize()?);
    let daemon = (!args.foreground).then(|| Daemon::start(args.log.as_deref())).transpose()?;
    runtime::run(async {
        let mount = plan.start(|warning| eprintln!("ringfs: note: {warning}")).await?;
        let stop = runtime::stop_signal()?;
        if let Err(error) = given.register_for_umount(&source, &mount_point) {
            eprintln!(
                "ringfs: note: umount will not wait for this mount ({error}): use `ringfs unmount`"
            );
        }
        daemon.map_or(Ok(()), Daemon::detach)?;
        log::info!("mounted {:?} at {}", args.mountpoint, mount.class());
        Ok(mount.serve(stop).await?)
    })
}

fn remount(args: &Args, words: &[&str]) -> Result<()> {
    let flags = [
        args.mirror_depth.map(|it| format!("mirror_depth={it}")),
        args.reliability.map(|it| format!("reliability={it}")),
        args.min_copies.map(|it| format!("min_copies={it}")),
        args.max_copies.map(|it| format!("max_copies={it}")),
    ];
    let list: Vec<_> =
        words.iter().copied().chain(flags.iter().flatten().map(|it| &**it)).collect();
    if !args.fake {
        control::remount(&args.mountpoint, &list.join(","))?;
    }
    Ok(())
}
