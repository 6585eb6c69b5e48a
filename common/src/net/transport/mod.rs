//! Calls over QUIC with mutual TLS: one connection per server and lane, one stream per call.

mod batch;
mod budget;
mod dial;
mod frame;
#[cfg(test)]
mod golden;
mod route;
mod serve;
mod socket;
#[cfg(test)]
mod tests;
mod timer;
mod tls;
mod tuning;
mod udp;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::RwLock;

use self::budget::Budgets;
use self::dial::Dialler;
use self::route::Route;
use self::socket::Endpoints;
use self::tls::PeerFilter;
use crate::cluster::ids::ServerId;
use crate::config::credentials::{CredentialError, Credentials};
use crate::config::{Seed, ServerConfig};
use crate::net::client::ClusterClient;
use crate::net::metrics::Timer;
use crate::wire::rpc::{Frame, Handler, Network, Peer, Role};
use crate::wire::{Error, Method};

/// Time for the last packets to leave. Nobody waits for an answer to them.
const CLOSE_WAIT: Duration = Duration::from_millis(20);

#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    #[error(
        "UDP address {0} is in use: stop the process that holds it, or change `address` in the \
         server's file"
    )]
    PortInUse(SocketAddr),
    #[error(
        "cannot listen on {address}: {cause}; set `address` or `listen` in the server's file to \
         an address of this machine"
    )]
    CannotListen { address: String, cause: std::io::Error },
    #[error("these credentials have expired: renew them with `ringfs credentials renew`")]
    Expired,
    #[error(transparent)]
    Credentials(#[from] CredentialError),
    #[error("these credentials cannot be used: {0}; issue new ones")]
    Tls(String),
}

pub struct Quic {
    /// This process, as its certificate names it.
    identity: Peer,
    dialler: Arc<Dialler>,
    /// The addresses of each known server, and the connections to it.
    routes: RwLock<BTreeMap<ServerId, Arc<Route>>>,
    /// Refuses revoked certificates and removed servers.
    peer_filter: PeerFilter,
    /// Bounds the memory of incoming requests.
    budgets: Budgets,
    /// Set while this process serves calls.
    handler: RwLock<Option<Arc<dyn Handler>>>,
}

impl Quic {
    /// For clients and tools. It opens no socket and needs no runtime until the first call.
    pub fn dial(credentials: &Credentials, seeds: &[Seed]) -> Result<Arc<Self>, TransportError> {
        Self::new(credentials, seeds, Endpoints::default(), Budgets::new(0), tls::ALL_VERSIONS)
    }

    /// Binds the server's socket. Callers wait until [`Self::serve`]. Needs a runtime.
    pub fn listen(config: &ServerConfig) -> Result<Arc<Self>, TransportError> {
        let endpoints = Endpoints::listening(config)?;
        let budgets = Budgets::new(config.memory);
        let quic =
            Self::new(&config.credentials, &config.servers, endpoints, budgets, tls::ALL_VERSIONS)?;
        quic.set_address(config.id, &config.address);
        Ok(quic)
    }

    fn new(
        credentials: &Credentials,
        seeds: &[Seed],
        endpoints: Endpoints,
        budgets: Budgets,
        versions: RangeInclusive<u32>,
    ) -> Result<Arc<Self>, TransportError> {
        if credentials.identity().has_expired() {
            return Err(TransportError::Expired);
        }
        let quic = Arc::new(Self {
            identity: credentials.identity().peer,
            dialler: Arc::new(Dialler { endpoints, config: tls::client(credentials, versions)? }),
            routes: RwLock::default(),
            peer_filter: PeerFilter::default(),
            budgets,
            handler: RwLock::default(),
        });
        seeds.iter().for_each(|seed| quic.set_address(seed.id, &seed.address));
        Ok(quic)
    }

    /// Starts answering calls, in the background, until [`Self::close`].
    pub fn serve(self: &Arc<Self>, handler: Arc<dyn Handler>) {
        *self.handler.write() = Some(handler.clone());
        if let Some(endpoint) = self.dialler.endpoints.listener() {
            tokio::spawn(serve::accept_connections(self.clone(), endpoint, handler));
        }
    }

    /// Keeps revoked certificates and removed servers from making a call or answering one. The map
    /// held now counts at once; spawn the future, which never returns, for later ones.
    pub fn follow_revocations(
        self: Arc<Self>,
        cluster: Arc<ClusterClient>,
    ) -> impl Future<Output = ()> {
        let mut map = cluster.map();
        self.peer_filter.follow(map.clone());
        async move {
            loop {
                map = cluster.map_at(map.epoch.next()).await;
                self.peer_filter.follow(map.clone());
            }
        }
    }

    /// Ends every connection, so that peers' calls fail at once instead of timing out.
    pub async fn close(&self) {
        self.handler.write().take();
        let endpoints = self.dialler.endpoints.close();
        let sent = futures::future::join_all(endpoints.iter().map(quinn::Endpoint::wait_idle));
        let _ = tokio::time::timeout(CLOSE_WAIT, sent).await;
    }

    fn route(&self, server: ServerId) -> Option<Arc<Route>> {
        self.routes.read().get(&server).cloned()
    }

    async fn call_self(&self, method: Method, request: Frame) -> Result<Frame, Error> {
        let handler = self.handler.read().clone().ok_or(Error::Unreachable)?;
        let peer = self.identity;
        // In its own task, the handler runs to its end even if the caller gives up.
        let task = tokio::spawn(async move { handler.handle(peer, method, request).await });
        task.await.map_err(|_| Error::Unreachable)
    }
}

#[async_trait]
impl Network for Quic {
    async fn exchange(&self, to: ServerId, method: Method, request: Frame) -> Result<Frame, Error> {
        frame::check_size(request.head.len(), request.payload.len())?;
        if self.identity.role == Role::Server(to) {
            if !method.allows(self.identity.role) {
                return Err(Error::Forbidden);
            }
            return self.call_self(method, request).await;
        }
        let route = self.route(to).ok_or(Error::Unreachable)?;
        let timer = Timer::start("sent", method, &request);
        let channel = route.channel(method.lane(), &self.dialler).await?;
        self.peer_filter.check(&channel.server)?;
        if channel.version < method.since() {
            Timer::cancel(timer);
            return Err(Error::UnknownProtocol(channel.version));
        }
        channel.exchange(method, request).await.inspect(|reply| Timer::stop(timer, reply))
    }

    fn set_address(&self, server: ServerId, address: &str) {
        let mut routes = self.routes.write();
        routes.entry(server).or_insert_with(|| Route::new(server)).set_address(address);
        self.budgets.fit_cluster(routes.len());
    }

    fn servers(&self) -> Vec<ServerId> {
        self.routes.read().keys().copied().collect()
    }
}
