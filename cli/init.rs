//! `ringfs init`: writes the files of a new cluster.

use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use ringfs_common::admin::health::quorum_warning;
use ringfs_common::cluster::ids::ServerId;
use ringfs_common::cluster::layout::USUAL_DEPTH;
use ringfs_common::cluster::map::ServerSpec;
use ringfs_common::config::credentials::DEFAULT_VALIDITY;
use ringfs_common::config::{self, AdminConfig, BootstrapConfig, ClientConfig, parse_server};
use ringfs_common::util::units::parse_size;
use ringfs_common::wire::rpc::Role;

/// Write the configuration and credentials of a new cluster
#[derive(clap::Args)]
pub struct Args {
    /// Where to write NAME.toml for each server, client.toml and admin.toml
    dir: PathBuf,
    /// A server that stores data, in ring order
    #[arg(long, required = true, value_name = "NAME=HOST:PORT[,zone=Z][,weight=W]")]
    server: Vec<String>,
    /// A server that only votes
    #[arg(long, value_name = "NAME=HOST:PORT")]
    witness: Vec<String>,
    /// Make mirror groups: rings of this many servers
    #[arg(long, value_name = "K")]
    ring_size: Option<u16>,
    /// How much of a file goes to one server before the next
    #[arg(long, default_value = "1MiB")]
    block_size: String,
}

pub fn run(args: Args) -> Result<()> {
    let described = args
        .server
        .iter()
        .map(|text| (text, false))
        .chain(args.witness.iter().map(|text| (text, true)));
    let servers =
        described.map(|(text, witness)| Ok(ServerSpec { witness, ..parse_server(text)? }));
    let bootstrap = BootstrapConfig {
        block_size: parse_size(&args.block_size)?.try_into()?,
        ring_size: args.ring_size,
        servers: servers.collect::<Result<_>>()?,
    };
    let map = bootstrap.map()?;
    let path = |name: &str| args.dir.join(format!("{name}.toml"));
    let names = bootstrap.servers.iter().map(|spec| &*spec.name).chain(["client", "admin"]);
    if let Some(taken) = names.map(path).find(|path| path.symlink_metadata().is_ok()) {
        bail!("{taken:?} exists, and may be another cluster's only key: give an empty folder");
    }
    let made = DirBuilder::new().recursive(true).mode(0o700).create(&args.dir);
    made.map_err(|cause| anyhow!("cannot make {:?}: {cause}; give another folder", args.dir))?;

    let seeds = config::seeds(&map);
    let admin = AdminConfig::generate(seeds.clone())?;
    for (id, spec) in (0..).map(ServerId).zip(&bootstrap.servers) {
        let mut server = admin.server_config(id, spec, seeds.clone())?;
        server.founding = Some(bootstrap.clone());
        server.save(&path(&spec.name))?;
    }
    ClientConfig::new(admin.authority.issue(Role::Client, DEFAULT_VALIDITY)?, seeds)
        .save(&path("client"))?;
    admin.save(&path("admin"))?;

    let dir = args.dir.display();
    println!(
        "Wrote the files of {} servers to {dir}. Copy each to its machine, and run there:",
        map.servers.len()
    );
    println!("  ringfs server NAME.toml --data FOLDER\nOnce all have started, on each client:");
    println!(
        "  ringfs mount client.toml MOUNTPOINT\nKeep {dir}/admin.toml safe: it alone can issue credentials."
    );
    let depth = USUAL_DEPTH.min(map.layout.max_depth());
    quorum_warning(&map, depth)
        .into_iter()
        .for_each(|warning| eprintln!("ringfs: note: {warning}"));
    Ok(())
}
