//! `ringfs upgrade`: tells whether an upgrade is complete.

use std::time::Duration;

use anyhow::Result;
use ringfs_common::admin::Connection;
use ringfs_common::admin::upgrade::UpgradeReport;
use ringfs_common::cluster::level::Level;
use ringfs_common::util::units::parse_duration;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::cluster::ClusterArgs;

const POLL_PERIOD: Duration = Duration::from_millis(100);

/// Check that the cluster is at this release's level, or name the servers that hold it back
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Wait up to this long. The level rises by itself once every server supports it
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.cluster.client()?;
    let report = crate::runtime::run(async {
        let cluster = Connection::dial(&config)?;
        let report = watch(&cluster, args.wait.unwrap_or_default()).await;
        cluster.close().await;
        report
    })?;
    let verdict = report.require(Level::LATEST);
    if args.json {
        let held_by: Vec<_> = report.holding_back(Level::LATEST).map(|s| &s.name).collect();
        let (level, servers) = (report.level, &report.servers);
        let report = json!({"level": level, "latest_level": Level::LATEST, "held_back_by": held_by, "servers": servers});
        println!("{report:#}");
    } else if verdict.is_ok() {
        println!("The cluster is at level {}.", report.level);
    }
    Ok(verdict?)
}

async fn watch(cluster: &Connection, wait: Duration) -> Result<UpgradeReport> {
    let began = Instant::now();
    loop {
        let (status, map) = cluster.snapshot().await?;
        let report = cluster.upgrade_report(&status, &map).await?;
        if report.level >= Level::LATEST || began.elapsed() >= wait {
            return Ok(report);
        }
        sleep(POLL_PERIOD).await;
    }
}
