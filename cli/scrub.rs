//! `ringfs scrub`: has every server check its copies, and shows what they find.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use ringfs_common::admin::Connection;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::util::units::{format_size, parse_size};
use ringfs_common::wire::Error;
use ringfs_common::wire::scrub::{Findings, Pass, PassId, Scrub};
use serde::Serialize;
use tokio::time::{sleep, timeout};

use crate::cluster::ClusterArgs;

const POLL_PERIOD: Duration = Duration::from_millis(200);
/// A server that is up answers from memory.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);

/// Read every copy, repair what is bad, free what no file owns, and name the damaged files
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Wait for the end, and fail if a file is damaged or some copies could not be checked
    #[arg(long)]
    wait: bool,
    /// Start nothing: show the latest scrub
    #[arg(long, conflicts_with = "rate")]
    show: bool,
    /// Bytes per second for each server, such as 50MiB [default: whatever clients leave]
    #[arg(long, value_parser = parse_size)]
    rate: Option<u64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    running: bool,
    chains: usize,
    chains_checked: usize,
    /// Their copies were not checked.
    servers_missing: Vec<String>,
    blocks: u64,
    bytes: u64,
    pages_mended: u64,
    copies_replaced: u64,
    blocks_freed: u64,
    blocks_damaged: u64,
    damaged_files: Vec<DamagedFile>,
}

#[derive(Serialize)]
struct DamagedFile {
    inode: u64,
    /// Bytes that are not UTF-8 are replaced. Empty for an unlinked file.
    path: String,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.cluster.admin()?;
    let report = crate::runtime::run(async {
        let cluster = Connection::dial(&config.client)?;
        cluster.snapshot().await?;
        let report = watch(&cluster.client, &args).await;
        cluster.close().await;
        report
    })?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    } else {
        print(&report);
    }
    if report.blocks_damaged > 0 {
        bail!("some files are damaged beyond repair: restore them from a backup, or delete them");
    }
    if args.wait && (report.chains_checked < report.chains || !report.servers_missing.is_empty()) {
        bail!("some copies were not checked: scrub again once `ringfs status` is healthy");
    }
    Ok(())
}

async fn watch(cluster: &ClusterClient, args: &Args) -> Result<Report> {
    let start = Scrub::Start { pass: PassId(rand::random()), rate: args.rate };
    let mut passes: BTreeMap<ServerId, Pass> = BTreeMap::new();
    let style = ProgressStyle::with_template("{wide_bar} {percent}% {msg}, {eta} left")?;
    let bar = ProgressBar::no_length().with_style(style);
    loop {
        let map = cluster.map();
        let mut missing = Vec::new();
        for (&id, server) in map.servers.iter().filter(|(_, server)| !server.spec.witness) {
            // Starting twice would undo a scrub that somebody else has started since.
            let order = if args.show || passes.contains_key(&id) { &Scrub::Look } else { &start };
            let asked =
                async { timeout(ANSWER_LIMIT, cluster.network().call(id, order)).await.ok() };
            match if server.is_up() { asked.await } else { None } {
                Some(Ok(pass)) => drop(passes.insert(id, pass)),
                Some(Err(error @ Error::Forbidden)) => bail!(error),
                _ => missing.push(id),
            }
        }
        let running = passes.iter().any(|(id, pass)| pass.is_running && !missing.contains(id));
        let missing = missing.into_iter().map(|id| map.name(id)).collect();
        let report = summarise(&passes, running, map.chains().count(), missing);
        if !args.wait || !running {
            bar.finish_and_clear();
            return Ok(report);
        }
        bar.set_length(report.chains as u64);
        bar.set_position(report.chains_checked as u64);
        bar.set_message(format_size(report.bytes));
        sleep(POLL_PERIOD).await;
    }
}

fn summarise(
    passes: &BTreeMap<ServerId, Pass>,
    running: bool,
    chains: usize,
    servers_missing: Vec<String>,
) -> Report {
    let checked: BTreeSet<_> = passes.values().flat_map(|pass| &pass.chains_checked).collect();
    let mut all = Findings::default();
    passes.values().for_each(|pass| all.add(pass.findings.clone()));
    let damaged = all.damaged_files.iter();
    Report {
        running,
        chains,
        chains_checked: checked.len(),
        servers_missing,
        blocks: all.blocks,
        bytes: all.bytes,
        pages_mended: all.pages_mended,
        copies_replaced: all.copies_replaced,
        blocks_freed: all.blocks_freed,
        blocks_damaged: all.blocks_damaged,
        damaged_files: damaged
            .map(|(ino, path)| DamagedFile {
                inode: ino.0,
                path: String::from_utf8_lossy(path).into(),
            })
            .collect(),
    }
}

fn print(report: &Report) {
    let Report { chains, chains_checked, blocks, .. } = report;
    let bytes = format_size(report.bytes);
    println!("Checked {chains_checked} of {chains} chains: {blocks} blocks, {bytes} read.");
    println!(
        "Repaired {} pages, replaced {} copies, and freed {} blocks that no file owned.",
        report.pages_mended, report.copies_replaced, report.blocks_freed
    );
    for name in &report.servers_missing {
        println!("Server {name} does not answer.");
    }
    for file in &report.damaged_files {
        println!("Damaged: {:?} (inode {})", file.path, file.inode);
    }
    if report.damaged_files.len() >= Findings::MAX_FILES {
        println!("The servers' logs name any further damaged files.");
    }
    if report.running {
        println!("The scrub is running. Follow it with `ringfs scrub --show --wait`.");
    }
}
