//! The UDP sockets of one process.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;

use nix::sys::socket::{setsockopt, sockopt};
use parking_lot::Mutex;
use quinn::Endpoint;
use socket2::{Domain, Socket, Type};

use super::batch::Batching;
use super::{TransportError, tls, tuning};
use crate::config::ServerConfig;

/// Holds a full window while the process waits for a core. Smaller buffers only cost speed.
const SOCKET_BUFFER_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct Endpoints {
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    listener: Option<Endpoint>,
    ipv4: Option<Endpoint>,
    ipv6: Option<Endpoint>,
    is_closed: bool,
}

impl Endpoints {
    /// A server also dials from the socket it listens on, which tells its peers where it is.
    pub fn listening(config: &ServerConfig) -> Result<Self, TransportError> {
        let cannot_listen = |cause| TransportError::CannotListen {
            address: config.listen.as_ref().unwrap_or(&config.address).clone(),
            cause,
        };
        let address = listen_address(config).map_err(cannot_listen)?;
        let socket = bind(address).map_err(|cause| match cause.kind() {
            io::ErrorKind::AddrInUse => TransportError::PortInUse(address),
            _ => cannot_listen(cause),
        })?;
        let keys = tls::persistent_endpoint(&config.credentials)?;
        let server = Some(tls::server(&config.credentials)?);
        let endpoint =
            Endpoint::new(keys, server, socket, Arc::new(Batching)).map_err(cannot_listen)?;
        let takes_ipv4 = address.is_ipv4() || address.ip().is_unspecified();
        let open = Open {
            ipv4: takes_ipv4.then(|| endpoint.clone()),
            ipv6: address.is_ipv6().then(|| endpoint.clone()),
            listener: Some(endpoint),
            is_closed: false,
        };
        Ok(Self { open: Mutex::new(open) })
    }

    pub fn listener(&self) -> Option<Endpoint> {
        self.open.lock().listener.clone()
    }

    /// The endpoint to dial `remote` from.
    pub fn towards(&self, remote: SocketAddr) -> io::Result<Endpoint> {
        let mut open = self.open.lock();
        if open.is_closed {
            return Err(io::ErrorKind::NotConnected.into());
        }
        let (slot, any) = match remote {
            SocketAddr::V4(_) => (&mut open.ipv4, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (&mut open.ipv6, Ipv6Addr::UNSPECIFIED.into()),
        };
        if let Some(endpoint) = slot {
            return Ok(endpoint.clone());
        }
        let socket = bind(SocketAddr::new(any, 0))?;
        let endpoint = Endpoint::new(tuning::endpoint(), None, socket, Arc::new(Batching))?;
        Ok(slot.insert(endpoint).clone())
    }

    /// Returns the endpoints that it closed.
    pub fn close(&self) -> Vec<Endpoint> {
        let open =
            std::mem::replace(&mut *self.open.lock(), Open { is_closed: true, ..Open::default() });
        let endpoints: Vec<_> = open.ipv4.into_iter().chain(open.ipv6).collect();
        endpoints.iter().for_each(|endpoint| endpoint.close(tls::CLOSED, b""));
        endpoints
    }
}

fn listen_address(config: &ServerConfig) -> io::Result<SocketAddr> {
    let address = config.listen.as_ref().unwrap_or(&config.address);
    let (host, port) = address.rsplit_once(':').unwrap_or_default();
    let is_own_name = address.parse::<SocketAddr>().is_err() && host != "localhost";
    // Many systems resolve their own name to a loopback address, which nobody else could reach.
    if config.listen.is_none()
        && is_own_name
        && let Ok(port) = port.parse()
    {
        let has_ipv6 = Socket::new(Domain::IPV6, Type::DGRAM, None).is_ok();
        let any =
            if has_ipv6 { Ipv6Addr::UNSPECIFIED.into() } else { Ipv4Addr::UNSPECIFIED.into() };
        return Ok(SocketAddr::new(any, port));
    }
    let resolved = address.to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
    resolved.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Only a privileged process may pass the system's limit; another gets as much as that allows.
    if setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_recv_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    if setsockopt(&socket, sockopt::SndBufForce, &SOCKET_BUFFER_BYTES).is_err() {
        socket.set_send_buffer_size(SOCKET_BUFFER_BYTES)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}
