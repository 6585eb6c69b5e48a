//! Names, addresses and server descriptions, from a file or from the command line.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use crate::cluster::layout::MAX_WEIGHT;
use crate::cluster::map::ServerSpec;
use crate::cluster::placement::MAX_SERVERS;

/// As for a DNS label, since servers tend to be named after their hosts.
const MAX_NAME_BYTES: usize = 63;
const MAX_HOST_BYTES: usize = 253;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error(
        "{0:?} is not a usable name: start with a letter or digit, and use up to \
         {MAX_NAME_BYTES} letters, digits, dots, dashes and underscores"
    )]
    Name(String),
    #[error("a server cannot be called {0}, as {0}.toml is taken: choose another name")]
    ReservedName(String),
    #[error("{0:?} is not an address: write HOST:PORT, such as nas1:7400 or [fd00::1]:7400")]
    Address(String),
    #[error("nobody can reach a server at {0}: give its own address, and bind this with `listen`")]
    Wildcard(String),
    #[error("{0:?} does not describe a server: write NAME=HOST:PORT[,zone=ZONE][,weight=NUMBER]")]
    Server(String),
    #[error("{0:?} is not a weight: use a whole number from 1 to {MAX_WEIGHT}")]
    Weight(String),
    #[error("two servers share {0}: give each its own name and address")]
    Duplicate(String),
    #[error("a cluster needs one server that stores data, and has at most {MAX_SERVERS} in all")]
    ServerCount,
    #[error("{0}")]
    Layout(String),
}

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"._-".contains(&byte)
}

/// For servers and zones. A name is safe in a path, a log line and a shell command.
pub fn check_name(name: &str) -> Result<(), ValueError> {
    let is_usable = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= MAX_NAME_BYTES
        && name.bytes().all(is_name_byte);
    is_usable.then_some(()).ok_or_else(|| ValueError::Name(name.into()))
}

/// Checks the form `HOST:PORT`, and looks nothing up.
pub fn check_address(address: &str) -> Result<(), ValueError> {
    let is_host = |host: &str| {
        // The resolver would take "10.1" or "010.0.0.1" for some other address.
        let is_numeric = host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.');
        host.len() <= MAX_HOST_BYTES
            && host.bytes().all(is_name_byte)
            && (!is_numeric || host.parse::<Ipv4Addr>().is_ok())
    };
    let port = match (address.parse::<SocketAddr>(), address.split_once(':')) {
        (Ok(socket), _) => Some(socket.port()),
        (_, Some((host, port))) if is_host(host) => port.parse().ok(),
        _ => None,
    };
    port.filter(|&port| port != 0).map(drop).ok_or_else(|| ValueError::Address(address.into()))
}

/// For an address that others will dial.
pub(super) fn check_reachable(address: &str) -> Result<(), ValueError> {
    if address.parse::<SocketAddr>().is_ok_and(|socket| socket.ip().is_unspecified()) {
        return Err(ValueError::Wildcard(address.into()));
    }
    check_address(address)
}

/// Reads `NAME=HOST:PORT[,zone=ZONE][,weight=NUMBER]`.
pub fn parse_server(text: &str) -> Result<ServerSpec, ValueError> {
    let invalid = || ValueError::Server(text.into());
    let mut pairs = text.split(',').map(|pair| pair.trim().split_once('='));
    let (name, address) = pairs.next().flatten().ok_or_else(invalid)?;
    let (name, address) = (name.to_owned(), address.to_owned());
    let mut spec = ServerSpec { name, address, zone: None, weight: 1, witness: false };
    for pair in pairs {
        match pair {
            Some(("zone", zone)) => spec.zone = Some(zone.into()),
            Some(("weight", weight)) => {
                spec.weight = weight.parse().map_err(|_| ValueError::Weight(weight.into()))?;
            }
            _ => return Err(invalid()),
        }
    }
    check_server(&spec)?;
    Ok(spec)
}

fn check_server(spec: &ServerSpec) -> Result<(), ValueError> {
    check_name(&spec.name)?;
    if matches!(&*spec.name, "client" | "admin") {
        return Err(ValueError::ReservedName(spec.name.clone()));
    }
    if !(1..=MAX_WEIGHT).contains(&spec.weight) {
        return Err(ValueError::Weight(spec.weight.to_string()));
    }
    spec.zone.as_deref().map_or(Ok(()), check_name)?;
    check_reachable(&spec.address)
}

/// Whether these servers can make a cluster.
pub fn check_servers(servers: &[ServerSpec]) -> Result<(), ValueError> {
    if servers.len() > MAX_SERVERS || servers.iter().all(|spec| spec.witness) {
        return Err(ValueError::ServerCount);
    }
    servers.iter().try_for_each(check_server)?;
    let mut seen = BTreeSet::new();
    let mut labels = servers.iter().flat_map(|spec| [&spec.name, &spec.address]);
    labels
        .find(|&label| !seen.insert(label))
        .cloned()
        .map(ValueError::Duplicate)
        .map_or(Ok(()), Err)
}
