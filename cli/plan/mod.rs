//! `ringfs plan`: how reliable a planned or running cluster is, and which depth a target needs.

mod json;
mod plot;
mod text;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ringfs_common::admin::Connection;
use ringfs_common::admin::reliability::{
    Advice, Estimate, Observations, Probability, Rates, Shape, advise, usable_bytes,
};
use ringfs_common::admin::resize::{files_by_depth, main_depth};
use ringfs_common::cluster::layout::USUAL_DEPTH;
use ringfs_common::config::{ClientConfig, output};
use ringfs_common::util::units::{parse_duration, parse_size};

/// With no depth given, these are shown side by side.
const COMPARED_DEPTHS: [usize; 3] = [1, 2, 3];

/// Work out how reliable a layout is, or which depth and ring size a target needs
#[derive(clap::Args)]
pub struct Args {
    /// How many servers store blocks
    #[arg(long, value_name = "N", conflicts_with = "cluster")]
    servers: Option<usize>,
    /// Copies of each block [default: compare 1, 2 and 3]
    #[arg(long, value_name = "M")]
    mirror_depth: Option<usize>,
    /// Cut the servers into rings of this many [default: one ring]
    #[arg(long, value_name = "K", requires = "servers")]
    ring_size: Option<usize>,
    /// How many servers only vote
    #[arg(long, value_name = "N", default_value_t = 0, requires = "servers")]
    witnesses: usize,
    /// Each server's space, to give the usable capacity in bytes
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "servers")]
    disk_size: Option<u64>,
    /// One server's mean time to failure [default: as observed, or 2160h]
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_hyphen_values = true)]
    mttf: Option<Duration>,
    /// Its mean time to repair, at depth 1 [default: as observed, or 4h]
    #[arg(long, value_name = "TIME", value_parser = parse_time, allow_hyphen_values = true)]
    mttr: Option<Duration>,
    /// The probability that one server is up [default: MTTF / (MTTF + MTTR)]
    #[arg(long, value_name = "P", allow_hyphen_values = true)]
    node_reliability: Option<Probability>,
    /// Find the least depth and the best ring size that give this, such as 0.9999 or 99.99%
    #[arg(long, value_name = "A", allow_hyphen_values = true)]
    #[arg(conflicts_with_all = ["mirror_depth", "node_reliability"])]
    target_availability: Option<Probability>,
    /// Describe this running cluster instead [env: RINGFS_CLUSTER]
    #[arg(long, value_name = "DIR/admin.toml")]
    cluster: Option<PathBuf>,
    /// Also draw reliability and availability against the number of servers
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Print the figures as JSON
    #[arg(long)]
    json: bool,
}

/// A bare number would count seconds, where the user most likely means hours.
fn parse_time(text: &str) -> Result<Duration> {
    let time = parse_duration(text)?;
    if !time.is_zero() && text.trim().parse::<f64>().is_ok() {
        bail!("give a unit, such as {}h", text.trim());
    }
    Ok(time)
}

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Source {
    Given,
    Observed,
    Assumed,
}

/// The cluster that the figures are about.
struct Subject {
    /// One for each depth to show, with the bytes that fit at that depth.
    shapes: Vec<(Shape, Option<u64>)>,
    /// The depth to put first where only one can be.
    main_depth: usize,
    ring_size: Option<usize>,
    running: Option<Running>,
}

#[derive(Clone, Copy)]
struct Running {
    seen: Observations,
    /// The depth that most files have, which decides how long repairs take.
    depth: u16,
}

struct Report {
    subject: Subject,
    rates: Rates,
    /// Of the MTTF and the MTTR. `None` if only the static model was asked for.
    sources: Option<[Source; 2]>,
    up: Probability,
    /// One for each of the subject's shapes.
    estimates: Vec<Estimate>,
    advice: Option<(Probability, Advice)>,
}

impl Report {
    fn main_column(&self) -> usize {
        let is_main = |estimate: &Estimate| estimate.shape.depth() == self.subject.main_depth;
        self.estimates.iter().position(is_main).unwrap_or(0)
    }
}

pub fn run(args: Args) -> Result<()> {
    let from_environment = || std::env::var_os("RINGFS_CLUSTER").map(PathBuf::from);
    let subject = match (args.servers, args.cluster.clone().or_else(from_environment)) {
        (Some(servers), _) => {
            args.planned(servers, args.mirror_depth, args.ring_size, args.witnesses)?
        }
        (None, Some(path)) => args.running(&path)?,
        (None, None) => bail!("give --servers N to plan a cluster, or --cluster for a running one"),
    };
    let report = args.report(subject)?;
    if let Some(path) = &args.plot {
        output::write(path, plot::svg(&report))
            .with_context(|| format!("cannot write {path:?}"))?;
    }
    if args.json {
        println!("{:#}", json::describe(&report));
    } else {
        print!("{}", text::describe(&report));
    }
    Ok(())
}

impl Args {
    fn planned(
        &self,
        servers: usize,
        depth: Option<usize>,
        ring_size: Option<usize>,
        witnesses: usize,
    ) -> Result<Subject> {
        let shape = |depth| {
            let shape = Shape::planned(servers, ring_size, depth, witnesses)?;
            let fits = |bytes| (bytes as f64 * shape.usable_servers()) as u64;
            anyhow::Ok((shape.clone(), self.disk_size.map(fits)))
        };
        let mut shapes = vec![shape(depth.unwrap_or(1))?];
        if depth.is_none() {
            shapes = COMPARED_DEPTHS.into_iter().filter_map(|depth| shape(depth).ok()).collect();
        }
        let main_depth = depth.unwrap_or(USUAL_DEPTH.into());
        Ok(Subject { shapes, main_depth, ring_size, running: None })
    }

    fn running(&self, path: &Path) -> Result<Subject> {
        let config = ClientConfig::load(path)?;
        let (status, map) = crate::runtime::run(async {
            let cluster = Connection::dial(&config)?;
            let snapshot = cluster.snapshot().await;
            cluster.close().await;
            Ok(snapshot?)
        })?;
        let usual = main_depth(&status).min(map.layout.max_depth());
        let mut depths: Vec<_> = files_by_depth(&status).into_keys().map(usize::from).collect();
        if depths.is_empty() || self.mirror_depth.is_some() {
            depths = vec![self.mirror_depth.unwrap_or(usual.into())];
        }
        let shape = |&depth: &usize| {
            let shape = Shape::of_cluster(&map, &status, depth)?;
            Ok((shape, usable_bytes(&map, &status, depth as u16)))
        };
        Ok(Subject {
            shapes: depths.iter().map(shape).collect::<Result<_>>()?,
            // The files with the fewest copies are the first to be lost.
            main_depth: depths[0],
            ring_size: (map.layout.rings.len() > 1).then(|| map.layout.max_depth().into()),
            running: Some(Running { seen: Observations::of(&map), depth: usual }),
        })
    }

    fn report(&self, mut subject: Subject) -> Result<Report> {
        let choose = |given: Option<Duration>, observed: Option<Duration>, assumed| {
            let known = given.map(|time| (time, Source::Given));
            known
                .or(observed.map(|time| (time, Source::Observed)))
                .unwrap_or((assumed, Source::Assumed))
        };
        let running = subject.running;
        let mttf = choose(self.mttf, running.and_then(|r| r.seen.mttf()), Rates::ASSUMED_MTTF);
        let mttr =
            choose(self.mttr, running.and_then(|r| r.seen.mttr(r.depth)), Rates::ASSUMED_MTTR);
        let rates = Rates::new(mttf.0, mttr.0)?;
        let sources = Some([mttf.1, mttr.1])
            .filter(|&sources| self.node_reliability.is_none() || sources != [Source::Assumed; 2]);

        let mut advice = None;
        if let Some(target) = self.target_availability {
            let shape = &subject.shapes[0].0;
            let found = advise(shape.servers(), self.ring_size, shape.witnesses(), rates, target)?;
            if running.is_none() {
                let best = &found.estimate.shape;
                subject = self.planned(
                    best.servers(),
                    Some(best.depth()),
                    found.ring_size,
                    best.witnesses(),
                )?;
            }
            advice = Some((target, found));
        }
        let up = self.node_reliability.unwrap_or(rates.uptime());
        let estimate = |(shape, _): &(Shape, _)| shape.estimate(up, sources.map(|_| rates));
        let estimates = subject.shapes.iter().map(estimate).collect();
        Ok(Report { subject, rates, sources, up, estimates, advice })
    }
}
