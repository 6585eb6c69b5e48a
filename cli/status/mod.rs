//! `ringfs status`: draws the ring, and says what is wrong.

mod text;

use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use ringfs_common::admin::health::{DiskReport, NoticeReport, OutageReport, Report};
use ringfs_common::admin::upgrade::UpgradeReport;
use ringfs_common::admin::{Connection, ConnectionError};
use ringfs_common::util::units::parse_duration;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::cluster::ClusterArgs;

const POLL_PERIOD: Duration = Duration::from_millis(100);
/// A wait also covers the rise of the level, so that a new cluster has all its features.
const LEVEL_WAIT: Duration = Duration::from_secs(3);
/// A shorter wait for health still leaves time to reach the leader.
const MIN_TIMEOUT: Duration = Duration::from_secs(3);

/// Show the ring and its health; exits 0 only when every server is up, every copy is current and
/// no damage is known
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Wait up to this long for the cluster to be healthy
    #[arg(long, value_name = "SECONDS", value_parser = parse_duration)]
    wait_healthy: Option<Duration>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// All that is shown of a cluster with a leader.
struct Overview {
    report: Report,
    upgrade: UpgradeReport,
    notices: Vec<NoticeReport>,
    /// A date, or "never". `None` if it is not known.
    last_scrub: Option<String>,
    /// Of each server of the report, in its order. None if it did not say.
    disks: Vec<(String, Vec<DiskReport>)>,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.cluster.client()?;
    let mut outage = None;
    let overview = crate::runtime::run(async {
        let mut cluster = Connection::dial(&config)?;
        let overview = watch(&mut cluster, args.wait_healthy).await;
        if let Some(ConnectionError::NoLeader | ConnectionError::NoQuorum(_)) =
            overview.as_ref().err().and_then(anyhow::Error::downcast_ref)
        {
            outage = cluster.outage_report().await;
        }
        cluster.close().await;
        overview
    });
    match &overview {
        Ok(overview) if args.json => println!("{:#}", to_json(overview)?),
        Err(error) if args.json => println!("{:#}", failure_to_json(error, outage.as_ref())?),
        Ok(overview) => text::print(overview),
        Err(_) => outage.iter().for_each(text::print_outage),
    }
    if !overview?.report.healthy {
        bail!("the cluster is not healthy");
    }
    Ok(())
}

async fn watch(cluster: &mut Connection, wait: Option<Duration>) -> Result<Overview> {
    let began = Instant::now();
    let mut healthy_since = None;
    let left = || wait.unwrap_or_default().saturating_sub(began.elapsed());
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{wide_bar} {percent}% {msg}")?);
    loop {
        cluster.timeout = left().max(MIN_TIMEOUT);
        let (status, map) = cluster.snapshot().await?;
        let (mut report, is_last) = (Report::new(&map, &status), left().is_zero());
        // What the servers add can only make it worse.
        if report.healthy || is_last {
            let survey = cluster.survey(&status, &map).await;
            report = Report::with_survey(&map, &status, &survey);
            if report.healthy || is_last {
                let upgrade = cluster.upgrade_report(&status, &map).await?;
                let can_rise =
                    upgrade.servers.iter().all(|it| it.supported_level > Some(upgrade.level));
                if can_rise
                    && !is_last
                    && healthy_since.get_or_insert_with(Instant::now).elapsed() < LEVEL_WAIT
                {
                    sleep(POLL_PERIOD).await;
                    continue;
                }
                bar.finish_and_clear();
                if !report.healthy {
                    report.problems.splice(..0, upgrade.problems());
                }
                report.warnings.extend(upgrade.warning());
                let (notices, last_scrub) = (survey.notices(&map), survey.last_scrub(&map));
                let disks =
                    map.servers.keys().map(|&id| (map.name(id), survey.disks(id))).collect();
                return Ok(Overview { report, upgrade, notices, last_scrub, disks });
            }
        }
        let coverages = || report.classes.iter().map(|class| class.coverage);
        bar.set_length(coverages().map(|c| c.chains as u64).sum());
        bar.set_position(coverages().map(|c| (c.chains - c.below_depth - c.moving) as u64).sum());
        bar.set_message(report.problems[0].what.clone());
        sleep(POLL_PERIOD).await;
    }
}

/// Both reports list the servers of one map, in its order.
fn to_json(Overview { report, upgrade, notices, last_scrub, disks }: &Overview) -> Result<Value> {
    let mut json = serde_json::to_value(report)?;
    json["level"] = json!(upgrade.level);
    json["notices"] = json!(notices);
    json["last_scrub"] = json!(last_scrub);
    for (position, server) in upgrade.servers.iter().enumerate() {
        json["servers"][position]["version"] = json!(server.version);
        json["servers"][position]["supported_level"] = json!(server.supported_level);
        json["servers"][position]["disks"] = json!(disks[position].1);
    }
    Ok(json)
}

fn failure_to_json(error: &anyhow::Error, outage: Option<&OutageReport>) -> Result<Value> {
    let mut json = outage.map_or(Ok(json!({})), serde_json::to_value)?;
    json["healthy"] = json!(false);
    json["error"] = json!(error.to_string());
    Ok(json)
}
