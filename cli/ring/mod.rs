//! `ringfs ring`: adds, removes and rearranges the servers of a running cluster.

mod apply;
mod files;
mod show;

use std::path::PathBuf;

use ringfs_common::config::{ValueError, check_name, parse_server};
use ringfs_common::layout::MAX_WEIGHT;
use ringfs_common::map::ServerSpec;
use ringfs_common::resize::{Newcomer, Request, Rings};

use self::apply::Job;
use self::files::Files;
use crate::cluster::{Cluster, ClusterArgs};

/// Add, remove and rearrange servers while the cluster runs
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    manner: Manner,
}

#[derive(clap::Args)]
struct Manner {
    /// Show what would move, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,
    /// Do not ask for confirmation (it is asked only on a terminal)
    #[arg(long, short, global = true)]
    yes: bool,
    /// Do what can be done at once, and return; run the command again to finish
    #[arg(long, global = true)]
    no_wait: bool,
    /// Print the plan and its outcome as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add servers: write their files, wait for them to start, and move their share to them
    Add(Add),
    /// Move the data off servers, up or dead, and take them out of the cluster for good
    Remove {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Cut the servers into other rings; with no option, only follow their zones and weights
    Reshape {
        /// Make rings of this many servers
        #[arg(long, value_name = "K")]
        ring_size: Option<usize>,
        /// Make one ring of all servers
        #[arg(long, conflicts_with = "ring_size")]
        one_ring: bool,
    },
    /// Change a server's weight or zone
    #[command(group = clap::ArgGroup::new("property").required(true).multiple(true))]
    Set {
        name: String,
        /// Its share of the data, relative to the others
        #[arg(long, group = "property")]
        #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_WEIGHT)))]
        weight: Option<u32>,
        /// What it can fail together with, such as its rack
        #[arg(long, group = "property", value_parser = parse_zone)]
        zone: Option<String>,
        /// Take its zone away
        #[arg(long, group = "property", conflicts_with = "zone")]
        no_zone: bool,
    },
    /// Show the progress of a move until every copy is where it belongs
    Wait,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("newcomers").required(true).multiple(true))]
struct Add {
    /// NAME=HOST:PORT[,zone=ZONE][,weight=NUMBER], or the NAME of a server that is half added
    #[arg(value_name = "SERVER", group = "newcomers", value_parser = parse_newcomer)]
    servers: Vec<Newcomer>,
    /// The same, in the form that `init` takes
    #[arg(long, value_name = "SERVER", group = "newcomers", value_parser = parse_newcomer)]
    server: Vec<Newcomer>,
    /// A server that votes and stores no blocks
    #[arg(long, value_name = "NAME=HOST:PORT", group = "newcomers", value_parser = parse_server)]
    witness: Vec<ServerSpec>,
    /// Make the servers a ring of their own, so that no other server's mirrors change
    #[arg(long = "group")]
    as_group: bool,
    /// Where to write each NAME.toml [default: beside admin.toml]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn parse_newcomer(text: &str) -> Result<Newcomer, ValueError> {
    match check_name(text) {
        Ok(()) => Ok(Newcomer::Named(text.into())),
        Err(_) => parse_server(text).map(Newcomer::Described),
    }
}

fn parse_zone(text: &str) -> Result<String, ValueError> {
    check_name(text).map(|()| text.into())
}

impl Action {
    fn into_request(self) -> Option<Request> {
        Some(match self {
            Self::Add(Add { mut servers, server, witness, as_group, .. }) => {
                let as_witness = |spec| Newcomer::Described(ServerSpec { witness: true, ..spec });
                servers.extend(server.into_iter().chain(witness.into_iter().map(as_witness)));
                Request::Add { servers, as_group }
            }
            Self::Remove { names } => Request::Remove(names),
            Self::Reshape { ring_size: Some(size), .. } => Request::Reshape(Rings::OfSize(size)),
            Self::Reshape { one_ring: true, .. } => Request::Reshape(Rings::One),
            Self::Reshape { .. } => Request::Reshape(Rings::AsNow),
            Self::Set { name, weight, zone, no_zone } => {
                Request::Set { name, weight, zone: (no_zone || zone.is_some()).then_some(zone) }
            }
            Self::Wait => return None,
        })
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let out = match &args.action {
        Action::Add(add) => add.out.clone(),
        _ => None,
    };
    let admin = args.cluster.admin()?;
    crate::runtime::run(async {
        let cluster = Cluster::dial(&admin.client)?;
        let files = Files::new(admin, args.cluster.path()?, out);
        let job = Job { cluster: &cluster, files, manner: args.manner };
        let result = match args.action.into_request() {
            Some(request) => job.carry_out(&request).await,
            None => job.watch().await,
        };
        cluster.close().await;
        result
    })
}
