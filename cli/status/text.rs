//! The status as text for a terminal.

use std::io::IsTerminal;

use ringfs_common::admin::health::{
    ClassReport, Finding, OutageReport, OutageServer, OutageState, RaftRole, ServerReport, State,
};
use ringfs_common::admin::upgrade::UpgradeReport;
use ringfs_common::util::units::format_size;

use super::Overview;
use crate::table::columns;

const GREEN: u8 = 32;
const YELLOW: u8 = 33;
const RED: u8 = 31;

/// One server's line of the table. Its first cell is the server's name.
struct Row {
    colour: u8,
    cells: Vec<String>,
}

fn paint(colour: u8, text: &str) -> String {
    let is_wanted = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    if is_wanted { format!("\x1b[{colour}m{text}\x1b[0m") } else { text.into() }
}

/// Prints the rows ring by ring, and then those that are in none.
fn draw(rings: &[Vec<String>], heading: &[&str], servers: &[Row]) {
    let find = |name: &String| servers.iter().find(|server| server.cells[0] == *name);
    let mut rows = Vec::new();
    for ring in rings {
        let last = ring.len() - 1;
        let arrow = |position| match position {
            _ if last == 0 => " ↻ ",
            0 => "╭─▶",
            _ if position == last => "╰─ ",
            _ => "│ ↓",
        };
        rows.extend(ring.iter().filter_map(find).enumerate().map(|(at, row)| (arrow(at), row)));
    }
    let is_outside = |row: &&Row| !rings.iter().flatten().any(|name| *name == row.cells[0]);
    rows.extend(servers.iter().filter(is_outside).map(|row| ("", row)));

    let heading = [""].iter().chain(heading).map(|&cell| cell.into()).collect();
    let cells = rows.iter().map(|&(arrow, row)| [&[arrow.into()], &row.cells[..]].concat());
    let table = columns(std::iter::once(heading).chain(cells));
    let mut lines = table.lines();
    println!("{}", lines.next().unwrap_or_default());
    lines.zip(rows).for_each(|(line, (_, row))| println!("{}", paint(row.colour, line)));
    println!();
}

fn print_findings(problems: &[Finding], warnings: &[Finding]) {
    for (colour, findings) in [(RED, problems), (YELLOW, warnings)] {
        for finding in findings {
            println!("- {}\n  next: {}", paint(colour, &finding.what), finding.next);
        }
    }
}

pub fn print(Overview { report, upgrade, last_scrub, disks, .. }: &Overview) {
    let heading =
        ["server", "address", "state", "role", "stored", "free", "version", "mirrors", ""];
    let rows: Vec<_> = report.servers.iter().map(|server| row(server, upgrade)).collect();
    draw(&report.rings, &heading, &rows);

    if disks.iter().any(|(_, disks)| disks.len() > 1) {
        println!("{}", crate::disk::table(disks));
    }

    println!("The cluster is at level {}.", upgrade.level);
    let in_use = report.classes.iter().filter(|class| class.files > 0);
    in_use.for_each(|class| println!("{}", describe(class)));
    let hot_blocks = report.servers.iter().flat_map(|server| &server.hot_blocks);
    for hot in hot_blocks.filter(|hot| !hot.holders.is_empty()) {
        println!(
            "Block {} of inode {} is hot, and has extra copies on {}.",
            hot.block,
            hot.inode,
            hot.holders.join(" ")
        );
    }
    let last_scrub = last_scrub.as_deref().unwrap_or("unknown, as a server cannot say");
    println!("Last complete scrub: {last_scrub}.");
    let margin = match report.failures_tolerated {
        None => "Some data cannot be reached.".into(),
        Some(0) => "The next failure can stop service.".into(),
        Some(1) => "Any 1 more server can fail.".into(),
        Some(failures) => format!("Any {failures} more servers can fail at once."),
    };
    let verdict =
        if report.healthy { paint(GREEN, "Healthy.") } else { paint(RED, "Not healthy.") };
    println!("{verdict} {margin}");
    print_findings(&report.problems, &report.warnings);
}

pub fn print_outage(report: &OutageReport) {
    let row = |server: &OutageServer| {
        let (colour, state) = match server.state {
            OutageState::Waiting => (YELLOW, "waiting"),
            OutageState::Unreachable => (RED, "unreachable"),
        };
        let (role, note) =
            (server.role.map_or("?", role), if server.witness { "witness" } else { "" });
        let cells = [&server.name, &server.address, state, role, note];
        Row { colour, cells: cells.map(String::from).to_vec() }
    };
    let rows: Vec<_> = report.servers.iter().map(row).collect();
    if !rows.is_empty() {
        draw(&report.rings, &["server", "address", "state", "role", ""], &rows);
        println!("This is the newest map that a server has, of epoch {}.", report.epoch);
    }
    println!("{} Without a leader, every file waits.", paint(RED, "Not healthy."));
    print_findings(&report.problems, &report.warnings);
}

fn role(role: RaftRole) -> &'static str {
    match role {
        RaftRole::Leader => "leader",
        RaftRole::Voter => "voter",
        RaftRole::NonVoter => "-",
    }
}

fn row(server: &ServerReport, upgrade: &UpgradeReport) -> Row {
    let (colour, state) = match server.state {
        State::Up if server.full => (YELLOW, "full"),
        State::Up => (GREEN, "up"),
        State::CatchingUp => (YELLOW, "catching up"),
        State::Silent => (RED, "silent"),
        State::Down => (RED, "down"),
        State::Bridged => (RED, "bridged"),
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
    let cells = [
        &server.name,
        &server.address,
        state,
        role(server.role),
        &stored,
        &free,
        release.and_then(|release| release.version.as_deref()).unwrap_or("-"),
        &server.mirrors.join(" "),
        &notes.join(", "),
    ]
    .map(String::from);
    Row { colour, cells: cells.to_vec() }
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
