//! Writes each file with comments, for the person who will edit it.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use super::*;
use crate::config::credentials::role_name;
use crate::util::units::{format_duration, format_exact_size};

macro_rules! files {
    ($($config:ty),*) => {$(
        impl $config {
            /// Writes a new file that only its owner can read. It never overwrites one.
            pub fn save(&self, path: &Path) -> Result<(), ConfigError> {
                create(path, &self.text()).map_err(|cause| unwritable(path, cause))
            }

            /// Replaces a file in one step, and keeps its owner and mode.
            pub fn replace(&self, path: &Path) -> Result<(), ConfigError> {
                let text = UpkeepConfig::load(path).unwrap_or_default().set_in(&self.text());
                replace(path, &text).map_err(|cause| unwritable(path, cause))
            }
        }
    )*};
}

files!(ClientConfig, AdminConfig, ServerConfig);

fn unwritable(path: &Path, cause: io::Error) -> ConfigError {
    ConfigError::Unwritable { path: path.into(), cause }
}

fn create(path: &Path, text: &str) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(path)))?;
    sync_folder_of(path)
}

fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = fs::canonicalize(path)?;
    let former = fs::metadata(&path)?;
    let draft = path.with_extension(format!("{:08x}.new", rand::random::<u32>()));
    create(&draft, text)?;
    let swap = || {
        let file = File::open(&draft)?;
        fchown(&file, Some(former.uid()), Some(former.gid()))?;
        file.set_permissions(former.permissions())?;
        fs::rename(&draft, &path)
    };
    swap().inspect_err(|_| drop(fs::remove_file(&draft)))?;
    sync_folder_of(&path)
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
}

fn quoted(text: &str) -> toml::Value {
    text.into()
}

/// A whole file. `settings` are the keys outside any table.
fn document(credentials: &Credentials, servers: &[Seed], settings: &str) -> String {
    let identity = credentials.identity();
    let pems = &credentials.pems;
    let seed = |Seed { id, name, address }: &Seed| {
        format!("  {{ id = {id}, name = {}, address = {} }},\n", quoted(name), quoted(address))
    };
    format!(
        "# ringfs: {role}. This file holds a private key: keep it at mode 0600.\n\
         format = {FORMAT_VERSION}\n\
         cluster = \"{cluster}\"\n\
         {settings}\n\
         # Asked first. One that answers is enough: it names the others.\n\
         servers = [\n{servers}]\n\n\
         # Serial {serial}, valid until {expires}.\n\
         [credentials]\n\
         authority = '''\n{authority}'''\n\
         certificate = '''\n{certificate}'''\n\
         key = '''\n{key}'''\n",
        role = role_name(identity.peer.role),
        cluster = identity.cluster,
        servers = servers.iter().map(seed).collect::<String>(),
        serial = identity.peer.serial,
        expires = humantime::format_rfc3339_seconds(identity.expires),
        authority = pems.authority,
        certificate = pems.certificate,
        key = pems.key,
    )
}

impl ClientConfig {
    fn text(&self) -> String {
        document(&self.credentials, &self.servers, "")
    }
}

impl AdminConfig {
    fn text(&self) -> String {
        let settings = format!(
            "\n# Signs every credential of the cluster. No other file has it: keep a copy.\n\
             authority_key = '''\n{}'''\n",
            self.authority.key
        );
        document(&self.client.credentials, &self.client.servers, &settings)
    }
}

impl ServerConfig {
    fn text(&self) -> String {
        let optional = |key: &str, value: &Option<String>, example: &str| match value {
            Some(value) => format!("{key} = {}", quoted(value)),
            None => format!("# {key} = \"{example}\""),
        };
        let settings = format!(
            "id = {id}\n\
             name = {name}\n\n\
             # Where others reach this server, over UDP.\n\
             address = {address}\n\
             # What to bind, where that is not the address above.\n\
             {listen}\n\
             # Where to serve Prometheus metrics.\n\
             {metrics}\n\n\
             memory = \"{memory}\"\n\
             # How long a server may be down before its copies are rebuilt on others.\n\
             grace_period = \"{grace_period}\"\n\
             # How often, and how fast, every stored block is read and checked.\n\
             scrub_interval = \"{scrub_interval}\"\n\
             scrub_rate = \"{scrub_rate}/s\"\n\
             # For extra copies of much-read blocks. 0 turns them off.\n\
             hot_memory = \"{hot_memory}\"\n\
             # How often files with a reliability target are reviewed.\n\
             reliability_period = \"{reliability_period}\"\n",
            hot_memory = format_exact_size(self.hot_memory),
            reliability_period = format_duration(self.reliability_period),
            id = self.id,
            name = quoted(&self.name),
            address = quoted(&self.address),
            listen = optional("listen", &self.listen, "[::]:7400"),
            metrics = optional("metrics", &self.metrics, "127.0.0.1:9740"),
            memory = format_exact_size(self.memory),
            grace_period = format_duration(self.grace_period),
            scrub_interval = format_duration(self.scrub_interval),
            scrub_rate = format_exact_size(self.scrub_rate),
        );
        let settings = settings + &UpkeepConfig::comments();
        let bootstrap = self.founding.as_ref().map(BootstrapConfig::text).unwrap_or_default();
        document(&self.credentials, &self.servers, &settings) + &bootstrap
    }
}

impl BootstrapConfig {
    fn text(&self) -> String {
        let server = |ServerSpec { name, address, zone, weight, witness }: &ServerSpec| {
            format!(
                "  {{ name = {}, address = {}, weight = {weight}{}{} }},\n",
                quoted(name),
                quoted(address),
                zone.as_ref().map(|zone| format!(", zone = {}", quoted(zone))).unwrap_or_default(),
                if *witness { ", witness = true" } else { "" },
            )
        };
        format!(
            "\n# The cluster as it began, the same in every file that `init` wrote. Do not edit it.\n\
             [founding]\n\
             block_size = \"{}\"\n\
             {}servers = [\n{}]\n",
            format_exact_size(self.block_size.into()),
            self.ring_size.map(|size| format!("ring_size = {size}\n")).unwrap_or_default(),
            self.servers.iter().map(server).collect::<String>(),
        )
    }
}
