//! `ringfs disk`: lists, drains, removes and replaces the disks of a server.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ringfs_common::admin::Connection;
use ringfs_common::admin::health::DiskReport;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::GiveUp;
use ringfs_common::util::text::printable;
use ringfs_common::util::units::format_size;
use ringfs_common::wire::Error;
use ringfs_common::wire::disks::{ChangeDisk, DiskAction, DiskState, GetDisks};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::ClusterArgs;
use crate::table::columns;

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// Outlasts a disk that hangs, or a server that starts again.
const ANSWER_LIMIT: Duration = Duration::from_secs(60);

/// Show each server's disks, or drain, remove or replace one. A further --data adds one
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the disks of every server that answers
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Move a disk's blocks to the server's other disks
    Drain {
        #[command(flatten)]
        disk: Disk,
        /// Wait until it is drained
        #[arg(long)]
        wait: bool,
    },
    /// Forget a disk that is drained, failed or missing
    Remove {
        #[command(flatten)]
        disk: Disk,
        /// Give up the blocks that no other server has
        #[arg(long)]
        accept_loss: bool,
    },
    /// Use one of the server's --data folders again: with the disk that it had, or with an empty one in its place
    #[command(visible_alias = "replace")]
    Add(Disk),
}

#[derive(clap::Args)]
struct Disk {
    /// The server's name
    server: String,
    /// The folder, as `ringfs disk list` shows it
    path: String,
}

pub fn run(args: Args) -> Result<()> {
    let config = match args.command {
        Command::List { .. } => args.cluster.client()?,
        _ => args.cluster.admin()?.client,
    };
    crate::runtime::run(async {
        let cluster = Connection::dial(&config)?;
        let result = run_on(&cluster, args.command).await;
        cluster.close().await;
        result
    })
}

async fn run_on(cluster: &Connection, command: Command) -> Result<()> {
    match command {
        Command::List { json } => list(cluster, json).await?,
        Command::Drain { disk, wait } => {
            let server = change(cluster, &disk, DiskAction::Drain).await?;
            if !wait {
                println!("It is draining. `ringfs disk list` shows how far it has come.");
                return Ok(());
            }
            loop {
                match state(cluster, server, &disk).await? {
                    Some(DiskState::Drained) => break println!("It is drained."),
                    Some(DiskState::Draining) => sleep(POLL_PERIOD).await,
                    _ => bail!("it is no longer draining: see `ringfs status`"),
                }
            }
        }
        Command::Remove { disk, accept_loss } => {
            let how = if accept_loss { GiveUp::AcceptLoss } else { GiveUp::IfServed };
            change(cluster, &disk, DiskAction::Remove(how)).await?;
            println!(
                "It is forgotten once nothing needs it. Drop its --data before the server's next start."
            );
        }
        Command::Add(disk) => {
            let (server, began) = (change(cluster, &disk, DiskAction::Add).await?, Instant::now());
            while state(cluster, server, &disk).await? != Some(DiskState::Up) {
                if began.elapsed() > Connection::DEFAULT_TIMEOUT {
                    bail!(
                        "the disk is not in service yet: `ringfs status` and the server's log say why"
                    );
                }
                sleep(POLL_PERIOD).await;
            }
            println!("It is in service.");
        }
    }
    Ok(())
}

async fn list(cluster: &Connection, json: bool) -> Result<()> {
    let (status, map) = cluster.snapshot().await?;
    let survey = cluster.survey(&status, &map).await;
    let servers = Vec::from_iter(map.servers.keys().map(|&id| (map.name(id), survey.disks(id))));
    if json {
        let servers = servers.iter().map(|(name, disks)| json!({"name": name, "disks": disks}));
        println!("{:#}", json!({"servers": Vec::from_iter(servers)}));
    } else {
        print!("{}", table(&servers));
    }
    Ok(())
}

pub fn table(servers: &[(String, Vec<DiskReport>)]) -> String {
    let heading = ["server", "disk", "state", "stored", "free", ""].map(String::from).to_vec();
    let rows = servers.iter().flat_map(|(name, disks)| disks.iter().map(move |disk| (name, disk)));
    let row = |(name, disk): (&String, &DiskReport)| {
        let size = |bytes| if disk.total_bytes == 0 { "-".into() } else { format_size(bytes) };
        let note = if disk.has_metadata { "has the metadata" } else { "" };
        let state = format!("{:?}", disk.state).to_lowercase();
        vec![
            name.clone(),
            printable(&disk.path),
            state,
            size(disk.stored_bytes),
            size(disk.free_bytes),
            note.into(),
        ]
    };
    columns(std::iter::once(heading).chain(rows.map(row)))
}

async fn change(cluster: &Connection, disk: &Disk, action: DiskAction) -> Result<ServerId> {
    let (Disk { server: name, path }, (_, map)) = (disk, cluster.snapshot().await?);
    let server = map.find(name).ok_or_else(|| anyhow!("the cluster has no server {name:?}"))?;
    let call = ChangeDisk { path: path.clone(), action };
    let reply = timeout(ANSWER_LIMIT, cluster.client.network().call(server, &call)).await;
    let verdict = reply
        .unwrap_or(Err(Error::Unreachable))
        .with_context(|| format!("cannot ask server {name}"))?;
    verdict.map_err(|why| anyhow!("cannot change the disk {path:?}: {}", printable(&why)))?;
    Ok(server)
}

/// That of the disk in service, if the path has several.
async fn state(cluster: &Connection, server: ServerId, disk: &Disk) -> Result<Option<DiskState>> {
    let ask = async {
        loop {
            match cluster.client.network().call(server, &GetDisks).await {
                Err(error) if error.is_transient() => sleep(POLL_PERIOD).await,
                reply => return reply,
            }
        }
    };
    let disks = timeout(ANSWER_LIMIT, ask).await.unwrap_or(Err(Error::Unreachable));
    let disks = disks.with_context(|| format!("cannot ask server {}", disk.server))?;
    let at_path = disks.iter().filter(|it| std::path::Path::new(&it.path) == &disk.path);
    Ok(at_path.max_by_key(|it| it.space.total_bytes).map(|it| it.state))
}
