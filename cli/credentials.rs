//! `ringfs credentials`: issues, renews, shows and revokes them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use ringfs_common::admin::Connection;
use ringfs_common::cluster::ids::Serial;
use ringfs_common::cluster::map::AdminChange;
use ringfs_common::config::credentials::{Identity, role_name};
use ringfs_common::config::{AnyConfig, ClientConfig};
use ringfs_common::util::units::parse_duration;
use ringfs_common::wire::cluster::Administer;
use ringfs_common::wire::rpc::Role;

use crate::cluster::ClusterArgs;

/// Issue, renew, show or revoke credentials
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Args)]
struct Validity {
    /// How long the certificate lasts
    #[arg(long, default_value = "3650d", value_parser = parse_duration)]
    valid_for: Duration,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Write a new client's file. One per machine can be revoked on its own
    Issue {
        file: PathBuf,
        /// The servers refuse every change that this client asks for
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        validity: Validity,
    },
    /// Give a server's, a client's or the administrator's file a new key and certificate
    Renew {
        file: PathBuf,
        #[command(flatten)]
        validity: Validity,
    },
    /// Show a file's role, serial number and expiry
    Show { file: PathBuf },
    /// Shut a certificate out at once, and for good
    Revoke {
        /// A file that holds it, or its serial number
        #[arg(value_name = "FILE|SERIAL")]
        which: PathBuf,
    },
}

pub fn run(args: Args) -> Result<()> {
    match &args.action {
        Action::Issue { file, read_only, validity } => {
            let admin = args.cluster.admin()?;
            let role = if *read_only { Role::ReadOnlyClient } else { Role::Client };
            let credentials = admin.authority.issue(role, validity.valid_for)?;
            let client = ClientConfig::new(credentials, admin.client.servers);
            client.save(file)?;
            show(client.credentials.identity(), None, args.json);
        }
        Action::Renew { file, validity } => {
            let (admin, mut config) = (args.cluster.admin()?, AnyConfig::load(file)?);
            let former = of_cluster(&mut config, file, &admin.client)?;
            *config.credentials() = admin.authority.issue(former.peer.role, validity.valid_for)?;
            config.replace(file)?;
            show(config.credentials().identity(), Some(former.peer.serial), args.json);
        }
        Action::Show { file } => {
            show(AnyConfig::load(file)?.credentials().identity(), None, args.json)
        }
        Action::Revoke { which } => revoke(&args, which)?,
    }
    Ok(())
}

fn of_cluster(config: &mut AnyConfig, file: &Path, admin: &ClientConfig) -> Result<Identity> {
    let identity = config.credentials().identity();
    if identity.cluster != admin.cluster {
        bail!("{file:?} belongs to another cluster: give that cluster's admin.toml");
    }
    Ok(identity)
}

fn revoke(args: &Args, which: &Path) -> Result<()> {
    let admin = args.cluster.admin()?.client;
    let serial = match which.to_str().and_then(|text| text.parse().ok()) {
        Some(serial) => Serial(serial),
        None => of_cluster(&mut AnyConfig::load(which)?, which, &admin)?.peer.serial,
    };
    if serial == admin.credentials.serial() {
        bail!("that is the certificate in use here: renew admin.toml first, then revoke {serial}");
    }
    crate::runtime::run(async {
        let cluster = Connection::dial(&admin)?;
        cluster.ask(&Administer { change: AdminChange::Revoke(serial) }).await?;
        cluster.close().await;
        Ok(())
    })?;
    if args.json {
        println!("{:#}", serde_json::json!({ "revoked": serial }));
    } else {
        println!("Revoked certificate {serial}.");
    }
    Ok(())
}

fn show(identity: Identity, former: Option<Serial>, json: bool) {
    let (role, serial, cluster) =
        (role_name(identity.peer.role), identity.peer.serial, identity.cluster);
    let expires = humantime::format_rfc3339_seconds(identity.expires).to_string();
    if json {
        let report = serde_json::json!({
            "role": role, "serial": serial, "cluster": cluster, "expires": expires, "former_serial": former,
        });
        return println!("{report:#}");
    }
    println!("Certificate {serial}: {role} of cluster {cluster}, valid until {expires}.");
    if let Some(former) = former {
        println!(
            "Restart what uses the file. The former one works until `ringfs credentials revoke {former}`."
        );
    }
}
