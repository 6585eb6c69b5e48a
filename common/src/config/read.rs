//! The keys of each file, and the checks on their values.

use std::num::NonZeroU16;
use std::path::Path;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::{Spanned, Value};

use super::source::Source;
use super::values::check_reachable;
use super::*;
use crate::util::units::{format_exact_size, parse_duration, parse_size};

/// Declares a type that is read from a string or a number, so that its error has a line.
macro_rules! checked {
    ($($name:ident($inner:ty) = $parse:expr;)*) => {$(
        struct $name($inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let parse: fn(&str) -> Result<$inner, Box<dyn std::error::Error>> = $parse;
                let text = match Value::deserialize(input)? {
                    Value::String(text) => text,
                    other => other.to_string(),
                };
                parse(text.trim()).map(Self).map_err(D::Error::custom)
            }
        }
    )*};
}

checked! {
    Name(String) = |text| Ok(check_name(text).map(|()| text.into())?);
    Reachable(String) = |text| Ok(check_reachable(text).map(|()| text.into())?);
    Bindable(String) = |text| Ok(check_address(text).map(|()| text.into())?);
    Block(BlockSize) = |text| Ok(parse_size(text)?.try_into()?);
    Memory(u64) = |text| match parse_size(text)? {
        ..MIN_MEMORY => Err(format!("too little memory: give {} or more", format_exact_size(MIN_MEMORY)).into()),
        bytes => Ok(bytes),
    };
    Size(u64) = |text| Ok(parse_size(text)?);
    Interval(Duration) = |text| Ok(parse_duration(text)?);
    Count(NonZeroU16) = |text| Ok(text.parse().map_err(|_| "this is not a count: give a whole number from 1 to 65535")?);
    Rate(u64) = |text| match parse_size(text.trim_end_matches("/s"))? {
        0 => Err("a rate of 0 would never finish: give a higher one, such as \"16MiB/s\"".into()),
        bytes => Ok(bytes),
    };
    DiskTimeout(Duration) = |text| match parse_duration(text)? {
        time if (1..=3600).contains(&time.as_secs()) => Ok(time),
        _ => Err("this is no limit for a disk: give one from \"1s\" to \"1h\"".into()),
    };
    Period(Duration) = |text| match parse_duration(text)? {
        period if period < Duration::from_millis(100) => Err("this period is too short: give a longer one, such as \"10m\"".into()),
        period => Ok(period),
    };
}

#[derive(Deserialize)]
struct Versioned {
    format: Spanned<i64>,
}

/// What every file has. The role in the credentials says which other keys belong.
#[derive(Deserialize)]
struct Header {
    cluster: Spanned<ClusterId>,
    credentials: Credentials,
    servers: Spanned<Vec<SeedTable>>,
}

/// A key that [`Versioned`] or [`Header`] has read.
type Known = serde::de::IgnoredAny;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SeedTable {
    id: Spanned<ServerId>,
    name: Name,
    address: Reachable,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ClientFile {
    #[serde(rename = "format")]
    _format: Known,
    #[serde(rename = "cluster")]
    _cluster: Known,
    #[serde(rename = "credentials")]
    _credentials: Known,
    #[serde(rename = "servers")]
    _servers: Known,
    authority_key: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ServerFile {
    #[serde(rename = "format")]
    _format: Known,
    #[serde(rename = "cluster")]
    _cluster: Known,
    #[serde(rename = "credentials")]
    _credentials: Known,
    #[serde(rename = "servers")]
    _servers: Known,
    id: Spanned<ServerId>,
    name: Name,
    address: Reachable,
    listen: Option<Bindable>,
    memory: Option<Memory>,
    grace_period: Option<Period>,
    scrub_interval: Option<Interval>,
    hot_memory: Option<Size>,
    reliability_period: Option<Period>,
    scrub_rate: Option<Rate>,
    metrics: Option<Bindable>,
    backup_interval: Option<Interval>,
    backup_keep: Option<Count>,
    disk_timeout: Option<DiskTimeout>,
    founding: Option<Spanned<BootstrapTable>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BootstrapTable {
    block_size: Block,
    ring_size: Option<u16>,
    servers: Vec<BootstrapServerTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BootstrapServerTable {
    name: Name,
    address: Reachable,
    zone: Option<Name>,
    weight: u32,
    #[serde(default)]
    witness: bool,
}

/// Reads the part that all files share.
fn open(path: &Path) -> Result<(Source, ClientConfig), ConfigError> {
    let source = Source::read(path)?;
    let Versioned { format } = source.parse()?;
    if *format.get_ref() != FORMAT_VERSION {
        let problem = format!(
            "the file has format version {format}, and this build reads version \
             {FORMAT_VERSION}: use the ringfs release that wrote it"
        );
        return Err(source.invalid(format.span(), problem));
    }
    let Header { cluster, credentials, servers } = source.parse()?;
    let issuer = credentials.identity().cluster;
    if *cluster.get_ref() != issuer {
        let problem = format!("the credentials are those of cluster {issuer}: write that id here");
        return Err(source.invalid(cluster.span(), problem));
    }
    if servers.get_ref().is_empty() {
        return Err(source.invalid(servers.span(), "no server is listed: list at least one"));
    }
    let mut seeds: Vec<Seed> = Vec::new();
    for SeedTable { id, name, address } in servers.into_inner() {
        if seeds.iter().any(|seed| seed.id == *id.get_ref()) {
            return Err(source.invalid(id.span(), "this id is listed twice: remove one entry"));
        }
        seeds.push(Seed { id: id.into_inner(), name: name.0, address: address.0 });
    }
    Ok((source, ClientConfig::new(credentials, seeds)))
}

fn wrong_kind(source: Source, role: Role, wanted: &'static str) -> ConfigError {
    let found = match role {
        Role::Server(_) => "a server's file",
        Role::Client | Role::ReadOnlyClient => "a client's file",
        Role::Admin => "an administrator's file",
    };
    ConfigError::WrongKind { path: source.path, found, wanted }
}

impl super::AnyConfig {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        match open(path)?.1.credentials.role() {
            Role::Client | Role::ReadOnlyClient => ClientConfig::load(path).map(Self::Client),
            Role::Admin => AdminConfig::load(path).map(Self::Admin),
            Role::Server(_) => ServerConfig::load(path).map(|config| Self::Server(config.into())),
        }
    }
}

impl ClientConfig {
    /// Takes an administrator's file too.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (source, config) = open(path)?;
        if let role @ Role::Server(_) = config.credentials.role() {
            return Err(wrong_kind(source, role, "client.toml or admin.toml"));
        }
        source.parse::<ClientFile>()?;
        Ok(config)
    }
}

impl AdminConfig {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (source, client) = open(path)?;
        let role = client.credentials.role();
        if role != Role::Admin {
            return Err(wrong_kind(source, role, "admin.toml"));
        }
        let Some(key) = source.parse::<ClientFile>()?.authority_key else {
            return Err(source.invalid(0..0, "`authority_key` is missing: restore admin.toml"));
        };
        let authority = Authority::of(&client.credentials, key.get_ref())
            .map_err(|error| source.invalid(key.span(), error))?;
        Ok(Self { client, authority })
    }
}

impl ServerConfig {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (source, ClientConfig { cluster, credentials, servers }) = open(path)?;
        let Role::Server(id) = credentials.role() else {
            return Err(wrong_kind(source, credentials.role(), "the server's own NAME.toml"));
        };
        let file: ServerFile = source.parse()?;
        if *file.id.get_ref() != id {
            let problem = format!("the credentials are those of server {id}: write id = {id}");
            return Err(source.invalid(file.id.span(), problem));
        }
        Ok(Self {
            cluster,
            id,
            name: file.name.0,
            address: file.address.0,
            listen: file.listen.map(|address| address.0),
            memory: file.memory.map_or(DEFAULT_MEMORY, |memory| memory.0),
            grace_period: file.grace_period.map_or(DEFAULT_GRACE_PERIOD, |period| period.0),
            scrub_interval: file.scrub_interval.map_or(DEFAULT_SCRUB_INTERVAL, |period| period.0),
            scrub_rate: file.scrub_rate.map_or(DEFAULT_SCRUB_RATE, |rate| rate.0),
            hot_memory: file.hot_memory.map_or(super::DEFAULT_HOT_MEMORY, |size| size.0),
            reliability_period: file
                .reliability_period
                .map_or(super::DEFAULT_RELIABILITY_PERIOD, |period| period.0),
            metrics: file.metrics.map(|address| address.0),
            credentials,
            servers,
            founding: file.founding.map(|table| bootstrap(&source, table)).transpose()?,
        })
    }
}

impl UpkeepConfig {
    /// From a server's file.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let (file, default): (ServerFile, _) = (Source::read(path)?.parse()?, Self::default());
        Ok(Self {
            backup_interval: file.backup_interval.map_or(default.backup_interval, |time| time.0),
            backup_keep: file.backup_keep.map_or(default.backup_keep, |count| count.0),
            disk_timeout: file.disk_timeout.map_or(default.disk_timeout, |time| time.0),
        })
    }
}

fn bootstrap(
    source: &Source,
    table: Spanned<BootstrapTable>,
) -> Result<BootstrapConfig, ConfigError> {
    let place = table.span();
    let BootstrapTable { block_size, ring_size, servers } = table.into_inner();
    let spec = |BootstrapServerTable { name, address, zone, weight, witness }| ServerSpec {
        name: name.0,
        address: address.0,
        zone: zone.map(|zone| zone.0),
        weight,
        witness,
    };
    let servers = servers.into_iter().map(spec).collect();
    let bootstrap = BootstrapConfig { block_size: block_size.0, ring_size, servers };
    bootstrap.map().map_err(|error| source.invalid(place, error))?;
    Ok(bootstrap)
}
