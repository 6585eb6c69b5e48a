//! Accepts connections, and takes each request through its checks to the handler.

use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connection, ConnectionError, Endpoint, Incoming, RecvStream, SendStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::budget::{self, Admission, Shares};
use super::frame::{self, Header, LongMessageLock, Sender};
use super::handshakes::Waiting;
use super::{Quic, tls};
use crate::config::credentials::Identity;
use crate::net::metrics::Timer;
use crate::wire::address::GetAddresses;
use crate::wire::origin::Origin;
use crate::wire::rpc::{Frame, Handler, Lane, Role, answer, refusal};
use crate::wire::{Error, Method, PROTOCOL_VERSION};

/// Two for each of 4,000 mounts and servers.
const MAX_CONNECTIONS: usize = 8192;
/// Handshakes cost memory before anyone has shown a certificate.
const MAX_HANDSHAKES: usize = 512;
/// A caller has given up long before.
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(2);
/// A request that has found no room by then is told to try again.
const ADMISSION_LIMIT: Duration = Duration::from_secs(5);
/// For one message in either direction. The largest takes 7 s at 10 Mbit/s.
pub const TRANSFER_LIMIT: Duration = Duration::from_secs(if cfg!(test) { 2 } else { 20 });
/// Room for the longest request for data, a full `ReadBlocks`. It is read before it is admitted.
const MAX_EARLY_HEAD_BYTES: usize = 2048;
/// A refused peer retries many times a second.
const REFUSAL_LOG_SPACING: Duration = Duration::from_secs(10);

struct Acceptor {
    quic: Arc<Quic>,
    handler: Arc<dyn Handler>,
    last_logged: Mutex<Option<Instant>>,
}

pub async fn accept_connections(quic: Arc<Quic>, endpoint: Endpoint, handler: Arc<dyn Handler>) {
    let acceptor = Arc::new(Acceptor { quic, handler, last_logged: Mutex::default() });
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let workers = tokio::runtime::Handle::current().metrics().num_workers();
    let mut waiting = Waiting::<(Incoming, _)>::new(workers as u32);
    loop {
        while let Some((stale, _)) = waiting.pop_stale() {
            stale.ignore();
        }
        let incoming = tokio::select! {
            biased;
            (incoming, place) = waiting.next() => {
                let began = Instant::now();
                acceptor.start_handshake(incoming, place);
                waiting.note_step(began.elapsed());
                continue;
            }
            incoming = endpoint.accept() => incoming,
        };
        let Some(incoming) = incoming else { return };
        // Under a flood, a caller must first prove that it owns its address.
        if handshakes.available_permits() < MAX_HANDSHAKES / 2
            && incoming.may_retry()
            && !incoming.remote_address_validated()
        {
            let _ = incoming.retry();
            continue;
        }
        let (address, place) = (incoming.remote_address(), handshakes.clone().try_acquire_owned());
        let Some(place) = place.ok().filter(|_| endpoint.open_connections() < MAX_CONNECTIONS)
        else {
            acceptor.log_refusal(address, "there are too many connections");
            incoming.refuse();
            continue;
        };
        // Servers are few, and leases and elections wait for them.
        let is_server = acceptor.quic.routes.read().values().any(|route| route.is_at(address));
        if is_server {
            acceptor.start_handshake(incoming, place);
        } else {
            waiting.push((incoming, place));
        }
    }
}

impl Acceptor {
    fn start_handshake(self: &Arc<Self>, incoming: Incoming, place: OwnedSemaphorePermit) {
        let (acceptor, address) = (self.clone(), incoming.remote_address());
        let connecting = incoming.accept();
        tokio::spawn(async move {
            let handshake = timeout(HANDSHAKE_LIMIT, async { connecting?.await }).await;
            drop(place);
            match handshake.unwrap_or(Err(ConnectionError::TimedOut)) {
                Ok(connection) => acceptor.serve_connection(connection).await,
                Err(error) if tls::explain(&error) == Error::Untrusted => {
                    acceptor.log_refusal(address, Error::Untrusted);
                }
                Err(_) => {}
            }
        });
    }

    fn log_refusal(&self, address: SocketAddr, reason: impl Display) {
        let mut last = self.last_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= REFUSAL_LOG_SPACING) {
            *last = Some(Instant::now());
            log::warn!("refused a connection from {address}: {reason}");
        }
    }

    async fn serve_connection(self: Arc<Self>, connection: Connection) {
        let address = connection.remote_address();
        let Some(version) = tls::agreed_version(&connection) else {
            self.log_refusal(
                address,
                format!("it speaks no protocol version up to {PROTOCOL_VERSION}"),
            );
            return connection.close(tls::OUR_VERSION, b"");
        };
        let identity = tls::identity(&connection);
        let Some(identity) =
            identity.filter(|identity| self.quic.peer_filter.check(identity).is_ok())
        else {
            self.log_refusal(address, Error::Untrusted);
            return connection.close(tls::UNTRUSTED, b"");
        };
        if let Role::Server(id) = identity.peer.role
            && let Some(route) = self.quic.route(id)
        {
            route.saw_at(address);
        }
        let inbound = Arc::new(Inbound {
            shares: self.quic.budgets.shares(),
            acceptor: self,
            connection,
            identity,
            version,
            long_messages: LongMessageLock::default(),
            stream_limit_raised: Once::new(),
        });
        while let Ok((send, receive)) = inbound.connection.accept_bi().await {
            tokio::spawn(inbound.clone().serve_call(send, receive));
        }
    }
}

/// One accepted connection.
struct Inbound {
    acceptor: Arc<Acceptor>,
    connection: Connection,
    identity: Identity,
    /// Of the protocol.
    version: u32,
    /// This connection's part of the request budgets.
    shares: Shares,
    /// Lets one long reply at a time enter the connection.
    long_messages: LongMessageLock,
    /// Another server's data connection gets more streams, at its first call.
    stream_limit_raised: Once,
}

impl Inbound {
    async fn serve_call(self: Arc<Self>, send: SendStream, mut receive: RecvStream) {
        let sender = Sender::new(send, self.version);
        let received = self.receive(&mut receive).await;
        // Tells a refused caller to stop sending.
        drop(receive);
        let (mut reply, _admission) = match received {
            Ok((method, request, admission)) => {
                let timer = Timer::start("served", method, &request);
                let reply = self.answer(method, request).await;
                Timer::stop(timer, &reply);
                (reply, Some(admission))
            }
            Err(error) => (refusal(error), None),
        };
        if let Err(error) = frame::check_size(reply.head.len(), reply.payload.len()) {
            reply = refusal(error);
        }
        // If this fails, the caller has gone or stalled, and sees the stream reset.
        let origin = self.acceptor.quic.origins.own();
        let _ = in_time(sender.send(frame::REPLY, origin, reply, &self.long_messages)).await;
    }

    async fn answer(&self, method: Method, request: Frame) -> Frame {
        let Acceptor { quic, handler, .. } = &*self.acceptor;
        if method == Method::GetAddresses {
            return answer(request, |_: GetAddresses| async { Ok(quic.known_addresses()) }).await;
        }
        handler.handle(self.identity.peer, method, request).await
    }

    /// To a caller of another bootstrap, this server is as good as down.
    fn check_origin(&self, method: Method, origin: Origin) -> Result<(), Error> {
        let (origins, role) = (&self.acceptor.quic.origins, self.identity.peer.role);
        let passes = match (self.version, role) {
            (1, Role::Server(_)) => origins.allows_protocol_1(method),
            (1, _) => true,
            _ if origin == origins.own() => true,
            _ if matches!(method, Method::GetOrigin | Method::GetAddresses) => true,
            _ => {
                origins.note_stranger(origin, role, self.connection.remote_address());
                false
            }
        };
        passes.then_some(()).ok_or(Error::Unreachable)
    }

    async fn receive(
        &self,
        stream: &mut RecvStream,
    ) -> Result<(Method, Frame, Admission<'_>), Error> {
        let (quic, role) = (&self.acceptor.quic, self.identity.peer.role);
        let header = in_time(Header::read(stream, self.version)).await?;
        quic.peer_filter.check(&self.identity)?;
        let method =
            Method::from_number(header.method).filter(|method| method.since() <= self.version);
        let method = method.ok_or(Error::Malformed)?;
        if !method.allows(role) {
            return Err(Error::Forbidden);
        }
        self.check_origin(method, header.origin)?;
        if matches!((role, method.lane()), (Role::Server(_), Lane::Data)) {
            let streams = quic.budgets.server_data_streams().into();
            self.stream_limit_raised
                .call_once(|| self.connection.set_max_concurrent_bi_streams(streams));
        }

        let mut bytes = header.head_bytes + header.payload_bytes;
        let mut early_head = None;
        if budget::asks_for_data(method) {
            if header.head_bytes > MAX_EARLY_HEAD_BYTES {
                return Err(Error::Malformed);
            }
            let head = early_head.insert(in_time(header.read_head(stream)).await?);
            bytes += budget::reply_bytes(method, head);
        }
        let admission = quic.budgets.admit(&self.shares, role, method, bytes);
        let admission = timeout(ADMISSION_LIMIT, admission).await.map_err(|_| Error::NotReady)?;
        let body = async {
            let head = match early_head {
                Some(head) => head,
                None => header.read_head(stream).await?,
            };
            Ok(Frame { head, payload: header.read_payload(stream).await? })
        };
        Ok((method, in_time(body).await?, admission))
    }
}

async fn in_time<T>(transfer: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    timeout(TRANSFER_LIMIT, transfer).await.unwrap_or(Err(Error::Unreachable))
}
