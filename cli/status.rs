//! `ringfs status`: draws the ring, and says what is wrong.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};
use ringfs_common::admin::Connection;
use ringfs_common::admin::health::{
    ClassReport, NoticeReport, RaftRole, Report, ServerReport, State,
};
use ringfs_common::admin::upgrade::UpgradeReport;
use ringfs_common::util::units::{format_size, parse_duration};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use crate::cluster::ClusterArgs;
use crate::table::columns;

const POLL_PERIOD: Duration = Duration::from_millis(100);
/// A shorter wait for health still leaves time to reach the leader.
const MIN_TIMEOUT: Duration = Duration::from_secs(3);
const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const RED: u8 = 31;

/// Show the ring and its health; exits 0 only when every server is up and every copy current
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

pub fn run(args: Args) -> Result<()> {
    let config = args.cluster.client()?;
    let report = crate::runtime::run(async {
        let mut cluster = Connection::dial(&config)?;
        let report = watch(&mut cluster, args.wait_healthy).await;
        cluster.close().await;
        report
    });
    match &report {
        Ok((report, upgrade, notices)) if args.json => {
            println!("{:#}", to_json(report, upgrade, notices)?)
        }
        Err(error) if args.json => {
            println!("{:#}", json!({ "healthy": false, "error": error.to_string() }))
        }
        Ok((report, upgrade, _)) => print(report, upgrade),
        Err(_) => {}
    }
    if !report?.0.healthy {
        bail!("the cluster is not healthy");
    }
    Ok(())
}

async fn watch(
    cluster: &mut Connection,
    wait: Option<Duration>,
) -> Result<(Report, UpgradeReport, Vec<NoticeReport>)> {
    let began = Instant::now();
    let left = || wait.unwrap_or_default().saturating_sub(began.elapsed());
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{wide_bar} {percent}% {msg}")?);
    loop {
        cluster.timeout = left().max(MIN_TIMEOUT);
        let (status, map) = cluster.snapshot().await?;
        let (mut report, mut notices) = (Report::new(&map, &status), Vec::new());
        let is_last = left().is_zero();
        // What the servers add can only make it worse.
        if report.healthy || is_last {
            let survey = cluster.survey(&status, &map).await;
            (report, notices) = (Report::with_survey(&map, &status, &survey), survey.notices(&map));
        }
        if report.healthy || is_last {
            bar.finish_and_clear();
            let upgrade = cluster.upgrade_report(&status, &map).await?;
            if !report.healthy {
                report.problems.splice(..0, upgrade.problems());
            }
            report.warnings.extend(upgrade.warning());
            return Ok((report, upgrade, notices));
        }
        let coverages = || report.classes.iter().map(|class| class.coverage);
        bar.set_length(coverages().map(|c| c.chains as u64).sum());
        bar.set_position(coverages().map(|c| (c.chains - c.below_depth - c.moving) as u64).sum());
        bar.set_message(report.problems[0].what.clone());
        sleep(POLL_PERIOD).await;
    }
}

/// Both reports list the servers of one map, in its order.
fn to_json(report: &Report, upgrade: &UpgradeReport, notices: &[NoticeReport]) -> Result<Value> {
    let mut json = serde_json::to_value(report)?;
    json["level"] = json!(upgrade.level);
    json["notices"] = json!(notices);
    for (position, server) in upgrade.servers.iter().enumerate() {
        json["servers"][position]["version"] = json!(server.version);
        json["servers"][position]["supported_level"] = json!(server.supported_level);
    }
    Ok(json)
}

fn paint(colour: u8, text: &str) -> String {
    let is_wanted = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    if is_wanted { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.into() }
}

fn print(report: &Report, upgrade: &UpgradeReport) {
    let find = |name: &String| report.servers.iter().find(|server| server.name == *name);
    let mut rows = Vec::new();
    for ring in &report.rings {
        let last = ring.len() - 1;
        let arrow = |position| match position {
            _ if last == 0 => " ↻ ",
            0 => "╭─▶",
            _ if position == last => "╰─ ",
            _ => "│ ↓",
        };
        rows.extend(
            ring.iter()
                .filter_map(find)
                .enumerate()
                .map(|(position, server)| (arrow(position), server)),
        );
    }
    let is_outside =
        |server: &&ServerReport| !report.rings.iter().flatten().any(|name| *name == server.name);
    rows.extend(report.servers.iter().filter(is_outside).map(|server| ("", server)));

    let heading =
        ["", "server", "address", "state", "role", "stored", "free", "version", "mirrors", ""]
            .map(String::from);
    let table = columns(
        std::iter::once(heading.to_vec())
            .chain(rows.iter().map(|(arrow, server)| row(arrow, server, upgrade))),
    );
    let colours = rows.iter().map(|(_, server)| match server.state {
        State::Up if !server.full => GREEN,
        State::Up | State::CatchingUp => YELLOW,
        State::Silent | State::Down | State::Bridged => RED,
    });
    let mut lines = table.lines();
    println!("{}", lines.next().unwrap_or_default());
    lines.zip(colours).for_each(|(line, colour)| println!("{}", paint(colour, line)));

    println!();
    println!("The cluster is at level {}.", upgrade.level);
    report
        .classes
        .iter()
        .filter(|class| class.files > 0)
        .for_each(|class| println!("{}", describe(class)));
    for hot in report
        .servers
        .iter()
        .flat_map(|server| &server.hot_blocks)
        .filter(|hot| !hot.holders.is_empty())
    {
        println!(
            "Block {} of inode {} is hot, and has extra copies on {}.",
            hot.block,
            hot.inode,
            hot.holders.join(" ")
        );
    }
    let margin = match report.failures_tolerated {
        None => "Some data cannot be reached.".into(),
        Some(0) => "The next failure can stop service.".into(),
        Some(1) => "Any 1 more server can fail.".into(),
        Some(failures) => format!("Any {failures} more servers can fail at once."),
    };
    let verdict =
        if report.healthy { paint(GREEN, "Healthy.") } else { paint(RED, "Not healthy.") };
    println!("{verdict} {margin}");
    for (colour, findings) in [(RED, &report.problems), (YELLOW, &report.warnings)] {
        findings.iter().for_each(|finding| {
            println!("- {}\n  next: {}", paint(colour, &finding.what), finding.next)
        });
    }
}

fn row(arrow: &str, server: &ServerReport, upgrade: &UpgradeReport) -> Vec<String> {
    let state = match server.state {
        State::Up if server.full => "full",
        State::Up => "up",
        State::CatchingUp => "catching up",
        State::Silent => "silent",
        State::Down => "down",
        State::Bridged => "bridged",
    };
    let role = match server.role {
        RaftRole::Leader => "leader",
        RaftRole::Voter => "voter",
        RaftRole::NonVoter => "-",
    };
    let size = |bytes| {
        if server.witness || server.total_bytes == 0 { "-".into() } else { format_size(bytes) }
    };
    let mut notes = Vec::from_iter(server.witness.then(|| "witness".to_owned()));
    notes.extend(server.zone.iter().map(|zone| format!("zone {zone}")));
    notes.extend((server.weight != 1).then(|| format!("weight {}", server.weight)));
    if server.repair.chains_waiting > 0 {
        let (chains, copied) =
            (server.repair.chains_waiting, format_size(server.repair.bytes_copied));
        notes.push(format!("has {chains} chains to pass on, {copied} sent"));
    }
    let release = upgrade.servers.iter().find(|release| release.name == server.name);
    let (stored, free) = (size(server.stored_bytes), size(server.free_bytes));
    [
        arrow,
        &server.name,
        &server.address,
        state,
        role,
        &stored,
        &free,
        release.and_then(|release| release.version.as_deref()).unwrap_or("-"),
        &server.mirrors.join(" "),
        &notes.join(", "),
    ]
    .map(String::from)
    .to_vec()
}

fn describe(class: &ClassReport) -> String {
    let coverage = class.coverage;
    let complete = coverage.chains - coverage.below_depth;
    let extra = match coverage.extra_copies {
        0 => String::new(),
        copies => format!(", with {copies} added or moved for the target"),
    };
    format!(
        "{} files at {}: {complete} of {} chains have all their copies{extra}.",
        class.files, class.name, coverage.chains
    )
}
