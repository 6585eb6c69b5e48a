//! `ringfs server`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::{SigHandler, Signal, signal};
use ringfs_common::config::{ServerConfig, UpkeepConfig};
use ringfs_io_server::server::{self, Folders};

use crate::runtime;

const TASKS_END_WITHIN: Duration = Duration::from_secs(2);

/// Run one server in the foreground; on SIGTERM it hands over first
#[derive(clap::Args)]
pub struct Args {
    /// This server's file, from `init` or `ring add`
    #[arg(value_name = "NAME.toml")]
    config: PathBuf,
    /// The folder for its blocks and metadata; an empty one is refilled from the other servers. Repeat it for each disk
    #[arg(long, value_name = "PATH", required = true)]
    data: Vec<PathBuf>,
    /// A folder on a faster disk, for the namespace and the indexes. The server cannot start without it afterwards
    #[arg(long, value_name = "PATH")]
    metadata: Option<PathBuf>,
    /// Give up the writes that only this server's former disk had; older copies are set aside for `salvage`
    #[arg(long)]
    accept_loss: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = ServerConfig::load(&args.config)?;
    let upkeep = UpkeepConfig::load(&args.config)?;
    // Under `ulimit -f`, a file that may not grow is then an error and not the end of the process.
    // SAFETY: no handler is installed.
    unsafe { signal(Signal::SIGXFSZ, SigHandler::SigIgn) }?;
    // It outlasts each start, so that no signal falls between two.
    let signals = runtime::build_small()?;
    let stop = signals.block_on(async { runtime::stop_signal().map(tokio::spawn) })?;
    let stop = futures::FutureExt::shared(async { drop(stop.await) });
    let mut next = Some(Folders::new(args.data, args.metadata));
    while let Some(folders) = next {
        let run =
            server::run_on(config.clone(), upkeep.clone(), folders, args.accept_loss, stop.clone());
        let runtime = runtime::build()?;
        let ended = runtime.block_on(run);
        // The tasks hold the port and the folders. A thread may be stuck in a disk for good.
        let starts_again = matches!(ended, Ok(Some(_)));
        runtime.shutdown_timeout(if starts_again { TASKS_END_WITHIN } else { Duration::ZERO });
        next = ended?;
    }
    Ok(())
}
