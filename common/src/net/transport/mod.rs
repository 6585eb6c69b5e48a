//! Calls over QUIC with mutual TLS: one connection per server and lane, one stream per call.

mod batch;
mod budget;
mod choice;
mod dial;
mod discovery;
mod frame;
#[cfg(test)]
mod golden;
mod handshakes;
mod origins;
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
use tokio::time::Instant;

use self::budget::Budgets;
use self::dial::Dialler;
use self::discovery::Discovery;
pub use self::origins::OriginFilter;
use self::route::Route;
use self::socket::Endpoints;
use self::tls::PeerFilter;
use crate::cluster::ids::ServerId;
use crate::config::credentials::{CredentialError, Credentials};
use crate::config::{Seed, ServerConfig};
use crate::net::client::ClusterClient;
use crate::net::metrics::Timer;
use crate::wire::origin::Origin;
use crate::wire::rpc::{Frame, Handler, Network, Peer, Role, decode, refusal};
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
    /// Asks the servers in reach where the others are.
    discovery: Discovery,
    /// Refuses revoked certificates and removed servers.
    peer_filter: PeerFilter,
    /// Refuses the calls and the replies of another bootstrap.
    origins: OriginFilter,
    /// When a client last looked for its origin. Held while it does, so that its calls share that.
    last_choice: tokio::sync::Mutex<Option<Instant>>,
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
            dialler: Arc::new(Dialler::new(endpoints, tls::client(credentials, versions)?)),
            routes: RwLock::default(),
            discovery: Discovery::default(),
            peer_filter: PeerFilter::default(),
            origins: OriginFilter::default(),
            last_choice: tokio::sync::Mutex::default(),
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
        // Their connections would keep the port, which a server that starts again needs.
        self.routes.write().clear();
        let sent = futures::future::join_all(endpoints.iter().map(quinn::Endpoint::wait_idle));
        let _ = tokio::time::timeout(CLOSE_WAIT, sent).await;
    }

    /// A server sets its own origin here. A client's is chosen for it.
    pub fn origins(&self) -> &OriginFilter {
        &self.origins
    }

    fn is_server(&self) -> bool {
        matches!(self.identity.role, Role::Server(_))
    }

    /// Also tells whether the server turned the call away for its origin.
    async fn send(
        &self,
        to: ServerId,
        method: Method,
        request: Frame,
    ) -> Result<(Frame, bool), Error> {
        let timer = Timer::start("sent", method, &request);
        let channel = self.channel(to, method.lane()).await?;
        if channel.version < method.since() {
            Timer::cancel(timer);
            return Err(Error::UnknownProtocol(channel.version));
        }
        if channel.version == 1 && !self.is_server() {
            self.origins.meet_protocol_1();
        } else if channel.version == 1 && !self.origins.allows_protocol_1(method) {
            return Err(Error::Unreachable);
        }
        let own = self.origins.own();
        let (theirs, mut reply) = channel.exchange(method, own, request).await?;
        let foreign = theirs.filter(|&theirs| theirs != own && method != Method::GetOrigin);
        let is_turned_away = foreign.is_some()
            && decode::<Result<(), Error>>(&reply.head) == Ok(Err(Error::Unreachable));
        if let Some(theirs) = foreign {
            let (role, address) = (channel.server.peer.role, channel.connection.remote_address());
            if self.origins.note_stranger(theirs, role, address) && own.id().is_some() {
                log::warn!(
                    "the server at {address} is of {theirs}, and this process of {own}: not using it"
                );
            }
            if let Some(route) = self.route(to).filter(|_| self.origins.is_of_another_start(theirs))
            {
                route.look_elsewhere(&channel, &self.dialler);
            }
            if !reply.is_refusal() {
                reply = refusal(Error::Unreachable);
            }
        }
        Timer::stop(timer, &reply);
        Ok((reply, is_turned_away))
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
        log::trace!("calling {method:?} on server {to}");
        frame::check_size(request.head.len(), request.payload.len())?;
        if self.identity.role == Role::Server(to) {
            if !method.allows(self.identity.role) {
                return Err(Error::Forbidden);
            }
            return self.call_self(method, request).await;
        }
        let may_choose = !self.is_server() && self.origins.own().id().is_none();
        let spare = may_choose.then(|| request.clone());
        let (reply, is_turned_away) = self.send(to, method, request).await?;
        match spare.filter(|_| is_turned_away) {
            // Boxed, so that the usual call's future stays small.
            Some(request) => Box::pin(self.choose_and_repeat(to, method, request)).await,
            None => Ok(reply),
        }
    }

    fn set_address(&self, server: ServerId, address: &str) {
        let mut routes = self.routes.write();
        routes.entry(server).or_insert_with(|| Route::new(server)).set_address(address);
        self.budgets.fit_cluster(routes.len());
    }

    fn servers(&self) -> Vec<ServerId> {
        self.routes.read().keys().copied().collect()
    }

    fn origin(&self) -> Option<Origin> {
        self.origins.given()
    }
}
