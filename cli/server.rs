//! `ringfs server`.

use std::path::PathBuf;

use anyhow::Result;
use ringfs_common::config::{ServerConfig, UpkeepConfig};
use ringfs_io_server::server::{self, Options};

use crate::runtime;

/// Run one server in the foreground; on SIGTERM it hands over first
#[derive(clap::Args)]
pub struct Args {
    /// This server's file, from `init` or `ring add`
    #[arg(value_name = "NAME.toml")]
    config: PathBuf,
    /// The folder for its blocks and metadata; an empty one is refilled from the other servers
    #[arg(long, value_name = "PATH")]
    data: PathBuf,
    /// Give up the writes that only this server's former disk had; older copies are set aside for `salvage`
    #[arg(long)]
    accept_loss: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = ServerConfig::load(&args.config)?;
    let upkeep = UpkeepConfig::load(&args.config)?;
    let options = Options { data: args.data, accept_loss: args.accept_loss };
    runtime::run(async {
        Ok(server::run_with(config, upkeep, options, runtime::stop_signal()?).await?)
    })
}
