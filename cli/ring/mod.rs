//! `ringfs ring`: adds, removes and rearranges the servers of a running cluster.

mod show;

use std::cell::RefCell;
use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Result, bail};
use ringfs_common::admin::Connection;
use ringfs_common::admin::resize::{
    ConfigFiles, NewServer, Outcome, Proposal, Request, Resizer, Rings,
};
use ringfs_common::cluster::layout::MAX_WEIGHT;
use ringfs_common::cluster::map::ServerSpec;
use ringfs_common::config::{ValueError, check_name, parse_server};
use serde_json::json;

use crate::cluster::ClusterArgs;

/// Add, remove and rearrange servers while the cluster runs
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    flags: ApplyFlags,
}

#[derive(clap::Args)]
struct ApplyFlags {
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
#[command(group = clap::ArgGroup::new("new_servers").required(true).multiple(true))]
struct Add {
    /// NAME=HOST:PORT[,zone=ZONE][,weight=NUMBER], or the NAME of a server that is half added
    #[arg(value_name = "SERVER", group = "new_servers", value_parser = parse_new_server)]
    servers: Vec<NewServer>,
    /// The same, in the form that `init` takes
    #[arg(long, value_name = "SERVER", group = "new_servers", value_parser = parse_new_server)]
    server: Vec<NewServer>,
    /// A server that votes and stores no blocks
    #[arg(long, value_name = "NAME=HOST:PORT", group = "new_servers", value_parser = parse_server)]
    witness: Vec<ServerSpec>,
    /// Make the servers a ring of their own, so that no other server's mirrors change
    #[arg(long = "group")]
    as_group: bool,
    /// Where to write each NAME.toml [default: beside admin.toml]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

fn parse_new_server(text: &str) -> Result<NewServer, ValueError> {
    match check_name(text) {
        Ok(()) => Ok(NewServer::Named(text.into())),
        Err(_) => parse_server(text).map(NewServer::Described),
    }
}

fn parse_zone(text: &str) -> Result<String, ValueError> {
    check_name(text).map(|()| text.into())
}

impl Action {
    fn into_request(self) -> Option<Request> {
        Some(match self {
            Self::Add(Add { mut servers, server, witness, as_group, .. }) => {
                let as_witness = |spec| NewServer::Described(ServerSpec { witness: true, ..spec });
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

pub fn run(args: Args) -> Result<()> {
    let out = match &args.action {
        Action::Add(add) => add.out.clone(),
        _ => None,
    };
    let admin = args.cluster.admin()?;
    let (flags, meter) = (&args.flags, RefCell::new(None));
    crate::runtime::run(async {
        let connection = Connection::dial(&admin.client)?;
        let resizer = Resizer {
            connection: &connection,
            files: ConfigFiles::new(admin, args.cluster.path()?, out),
            waits: !flags.no_wait,
            report: &|event| show::event(event, &mut meter.borrow_mut()),
        };
        let result = match args.action.into_request() {
            Some(request) => change(&resizer, &request, flags).await,
            None => watch(&resizer, flags).await,
        };
        connection.close().await;
        result
    })
}

async fn change(resizer: &Resizer<'_>, request: &Request, flags: &ApplyFlags) -> Result<()> {
    let mut proposal = resizer.propose(request).await?;
    let paths = resizer.files.paths_for(&proposal)?;
    if !flags.json {
        print!("{}", show::proposal(&proposal));
    }
    let outcome = if flags.dry_run {
        Outcome::Planned
    } else {
        confirm(&proposal, flags)?;
        resizer.apply(request, &mut proposal).await?
    };
    if flags.json {
        println!("{:#}", json!({"outcome": outcome, "plan": proposal.preview, "files": paths}));
    } else {
        println!("{}", show::outcome(outcome, &proposal));
    }
    Ok(())
}

async fn watch(resizer: &Resizer<'_>, flags: &ApplyFlags) -> Result<()> {
    let chains_left = if flags.no_wait || flags.dry_run {
        resizer.progress().await?.chains_left
    } else {
        resizer.await_move().await.map(|_| 0)?
    };
    match chains_left {
        _ if flags.json => println!("{:#}", json!({"chains_left": chains_left})),
        0 => println!("Every copy is where it belongs."),
        _ => println!("{chains_left} chains have yet to move."),
    }
    Ok(())
}

fn confirm(proposal: &Proposal, flags: &ApplyFlags) -> Result<()> {
    if flags.yes || proposal.changes_nothing() || !io::stdin().is_terminal() {
        return Ok(());
    }
    if flags.json {
        eprint!("{}", show::proposal(proposal));
    }
    eprint!("Go ahead? [y/N] ");
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    if !matches!(&*answer.trim().to_lowercase(), "y" | "yes") {
        bail!("nothing was changed");
    }
    Ok(())
}
