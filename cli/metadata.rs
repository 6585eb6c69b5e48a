//! `ringfs metadata`: backups, and the ways back when a majority of voters is gone.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use ringfs_common::admin::Connection;
use ringfs_common::config::ServerConfig;
use ringfs_common::util::units::format_size;
use ringfs_io_server::data_folder::{DataFolder, Owner};
use ringfs_io_server::metadata::backup;
use ringfs_io_server::metadata::recovery::{self, Plan, Source};

use crate::backups;
use crate::cluster::ClusterArgs;

/// Back up the namespace, or bring a cluster back after it has lost a majority of its voters
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write the namespace and the cluster map, but no file data, to a new file
    Backup {
        file: PathBuf,
        #[command(flatten)]
        cluster: ClusterArgs,
    },
    /// List the backups that the servers have made on their schedule, newest first
    Backups {
        #[command(flatten)]
        cluster: ClusterArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check a backup without a cluster, and say when and of what it was made
    Verify {
        file: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show how new a stopped server's namespace is
    Inspect {
        #[command(flatten)]
        server: Stopped,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Make a stopped voter the only one, with the namespace that it holds
    Recover(Takeover),
    /// Make a stopped server the only voter, with the namespace of a backup
    Restore {
        file: PathBuf,
        #[command(flatten)]
        takeover: Takeover,
    },
    /// Give up a stopped server's metadata, to be rebuilt by a majority or after a recovery on another
    Discard(Stopped),
    /// Give up a restore or a recovery that waits on a stopped server
    Cancel(Stopped),
    /// Write the namespace that a restore has replaced on a stopped server to a new backup file
    Export {
        file: PathBuf,
        #[command(flatten)]
        server: Stopped,
        /// The N of a folder metadata/era-N; by default, the one that was replaced last
        #[arg(long, value_name = "N")]
        era: Option<u32>,
    },
}

#[derive(clap::Args)]
struct Stopped {
    /// The server's configuration file
    config: PathBuf,
    /// Its data folder; of several, the one with the metadata
    #[arg(long, value_name = "PATH")]
    data: PathBuf,
}

#[derive(clap::Args)]
struct Takeover {
    #[command(flatten)]
    server: Stopped,
    /// A server that is gone, and is not to be waited for; repeat it for each
    #[arg(long, value_name = "NAME")]
    lost: Vec<String>,
    /// Give up a newer namespace on another server, as long as it does not change from now on
    #[arg(long)]
    discard_newer: bool,
}

impl Stopped {
    fn owner(&self) -> Result<Owner> {
        let config = ServerConfig::load(&self.config)?;
        Ok(Owner { cluster: config.cluster.0, server: config.id, name: config.name })
    }

    /// No server can start on the folder while the result lives.
    fn lock(&self) -> Result<DataFolder> {
        let folder = DataFolder::open(&self.data, &self.owner()?)?;
        let folder = folder
            .with_context(|| format!("{:?} holds no server's data: check --data", self.data))?;
        folder.check_has_metadata()?;
        Ok(folder)
    }
}

pub fn run(args: Args) -> Result<()> {
    match args.command {
        Command::Backup { file, cluster } => {
            let config = cluster.admin()?.client;
            let bytes = crate::runtime::build()?.block_on(async {
                let cluster = Connection::dial(&config)?;
                cluster.snapshot().await?;
                let saved = backup::save(&cluster.client, config.cluster.0, &file).await;
                cluster.close().await;
                anyhow::Ok(saved?)
            })?;
            println!("Wrote {} to {file:?}.", format_size(bytes));
            backup::verify(&file).with_context(|| format!("{file:?} is not a sound backup"))?;
        }
        Command::Backups { cluster, json } => backups::list(&cluster.admin()?.client, json)?,
        Command::Verify { file, json } => backups::verify(&file, json)?,
        Command::Cancel(server) => match recovery::cancel(&server.lock()?.metadata())? {
            Some(kept) => println!("It is cancelled, and its files are kept in {kept:?}."),
            None => bail!("no restore or recovery waits on this server"),
        },
        Command::Export { file, server, era } => {
            let folder = server.lock()?;
            let exported = backup::export(&folder.metadata(), &server.owner()?, era, &file);
            let era = exported.with_context(|| format!("cannot export to {file:?}"))?;
            println!("Wrote the namespace of {era:?} to {file:?}.");
            backups::verify(&file, false)?;
        }
        Command::Inspect { server, json } => match recovery::inspect(&server.lock()?.metadata())? {
            inspection if json => println!("{}", serde_json::to_string_pretty(&inspection)?),
            None => println!("This server holds no namespace."),
            Some(held) => {
                println!("Term {}, index {}, voters {:?}.", held.term, held.index, held.voters);
                if held.is_recovering {
                    println!("A recovery was made here, and has not ended yet.");
                }
            }
        },
        Command::Recover(takeover) => {
            let folder = takeover.server.lock()?;
            take_over(takeover, &folder, Source::OwnLog)?;
        }
        Command::Restore { file, takeover } => {
            let (owner, data) = (takeover.server.owner()?, &takeover.server.data);
            let folder = DataFolder::open(data, &owner)?;
            let folder = folder.map_or_else(|| DataFolder::create(data, &owner), Ok)?;
            folder.check_has_metadata()?;
            backup::check_restorable(&file, owner.cluster, &folder)?;
            take_over(takeover, &folder, Source::Backup { path: file, cluster: owner.cluster })?;
        }
        Command::Discard(server) => {
            let added = recovery::discard(&server.lock()?.metadata())?;
            println!(
                "This server can start, and will not vote until the others have rebuilt its metadata."
            );
            println!("To undo this before then, remove {added:?}.");
        }
    }
    Ok(())
}

fn take_over(takeover: Takeover, folder: &DataFolder, source: Source) -> Result<()> {
    let recovered = recovery::recover(&Plan {
        me: takeover.server.owner()?.server,
        disk: folder.disk(),
        folder: folder.metadata(),
        source,
        lost: takeover.lost,
        discards_newer: takeover.discard_newer,
    })?;
    println!("This server is now the only voter, with {} inodes.", recovered.inodes);
    match &recovered.awaited[..] {
        [] => println!("Unmount every client, then start it."),
        others => println!("Unmount every client, then start it and {others:?}."),
    }
    println!("It is cancelled if the cluster turns out to run on without it, or after a day.");
    println!("To undo this before you start it, run `ringfs metadata cancel`.");
    Ok(())
}
