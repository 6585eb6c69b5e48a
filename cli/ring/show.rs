//! What `ring` prints.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use ringfs_common::admin::resize::{Event, Outcome, Progress, Proposal, ServerPreview};
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::map::{AdminChange, ClusterMap};
use ringfs_common::util::units::format_size;

use crate::table::columns;

/// Without a terminal, progress is a line this often.
const LINE_PERIOD: Duration = Duration::from_secs(10);

pub fn outcome(outcome: Outcome, proposal: &Proposal) -> String {
    let leavers = names(&proposal.next, &proposal.leavers);
    match (outcome, leavers.is_empty()) {
        (Outcome::Planned, _) => "Nothing was changed.".into(),
        (Outcome::AwaitingServers, _) => {
            "Once every new server runs, run this command again to finish.".into()
        }
        (Outcome::Moving, true) => "The data is moving. `ringfs ring wait` shows how far.".into(),
        (Outcome::Moving, false) => {
            format!("The data is moving. Run this command again to finish removing {leavers}.")
        }
        (Outcome::Done, true) => "Done: every copy is where it belongs.".into(),
        (Outcome::Done, false) => {
            format!("Done: the cluster no longer needs {leavers}. Stop what still runs there.")
        }
    }
}

pub fn event(event: Event, meter: &mut Option<Meter>) {
    match event {
        Event::ServerFile(path, spec) => eprintln!(
            "Copy {} to the host of {}, and run there:\n    ringfs server {}.toml --data DIR",
            path.display(),
            spec.address,
            spec.name
        ),
        Event::SeedsReplaced(path, Ok(())) => {
            eprintln!("Updated the list of servers in {}.", path.display());
        }
        Event::SeedsReplaced(_, Err(error)) => {
            eprintln!("Warning: a list of servers is out of date: {error}");
        }
        Event::AwaitingStart(map, servers) => {
            let names = names(map, servers);
            eprintln!("Waiting for {names} to start. You can interrupt this and run it again.");
        }
        Event::Moving(map, progress) => meter.get_or_insert_with(Meter::new).show(progress, map),
        Event::Moved => *meter = None,
    }
}

fn names<'a>(map: &ClusterMap, servers: impl IntoIterator<Item = &'a ServerId>) -> String {
    servers.into_iter().map(|&id| map.name(id)).collect::<Vec<_>>().join(", ")
}

pub fn proposal(proposal: &Proposal) -> String {
    let preview = &proposal.preview;
    let mut text = String::new();
    for change in &proposal.preparations {
        if let AdminChange::AddServer { spec, .. } = change {
            let role = if spec.witness { "witness" } else { "server" };
            text += &format!("Add {role} {} at {}\n", spec.name, spec.address);
        }
    }
    if !proposal.leavers.is_empty() {
        text += &format!("Remove {}\n", names(&proposal.next, &proposal.leavers));
    }
    let rings = |rings: &[Vec<String>]| {
        rings.iter().map(|ring| format!("({})", ring.join(" → "))).collect::<Vec<_>>().join(" ")
    };
    if preview.rings_before != preview.rings_after {
        text += &format!("Rings now:   {}\n", rings(&preview.rings_before));
    }
    text += &format!("Rings after: {}\n\n", rings(&preview.rings_after));

    let heading = ["server", "zone", "weight", "holds", "will hold", "receives", "frees"];
    let rows = preview.servers.iter().map(row);
    text += &columns([heading.map(String::from).to_vec()].into_iter().chain(rows));
    text += &match preview.moved_bytes {
        0 => "\nNo data has to move.\n".into(),
        bytes => format!(
            "\nAbout {} will move, {} of what is stored.\n",
            format_size(bytes),
            percent(preview.moved_share)
        ),
    };
    preview.warnings.iter().fold(text, |text, warning| text + &format!("Warning: {warning}.\n"))
}

fn row(server: &ServerPreview) -> Vec<String> {
    let size = |bytes| if bytes == 0 { "-".into() } else { format_size(bytes) };
    vec![
        server.name.clone(),
        server.zone.clone().unwrap_or("-".into()),
        server.weight.to_string(),
        percent(server.share_before),
        percent(server.share_after),
        size(server.gained_bytes),
        size(server.dropped_bytes),
    ]
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

/// A progress bar on a terminal, and a line now and then elsewhere.
pub struct Meter {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Meter {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} chains, {eta} left{msg}");
        let bar = ProgressBar::new(0).with_style(style.expect("the template is valid"));
        Self { bar: bar.with_finish(indicatif::ProgressFinish::AndClear), last_line: None }
    }

    fn show(&mut self, progress: &Progress, map: &ClusterMap) {
        let left = progress.chains_left as u64;
        // A failure on the way adds work.
        let total = self.bar.length().unwrap_or(0).max(left);
        let hindrances = [("down", &progress.down), ("full", &progress.full)];
        let hindrances: String = (hindrances.into_iter())
            .filter(|(_, servers)| !servers.is_empty())
            .map(|(state, servers)| format!("; waiting for {} ({state})", names(map, servers)))
            .collect();
        let is_due = self.last_line.is_none_or(|at| at.elapsed() >= LINE_PERIOD);
        if self.bar.is_hidden() && (is_due || hindrances != self.bar.message()) {
            eprintln!("Moved {} of {total} chains{hindrances}", total - left);
            self.last_line = Some(Instant::now());
        }
        self.bar.set_length(total);
        self.bar.set_position(total - left);
        self.bar.set_message(hindrances);
    }
}
