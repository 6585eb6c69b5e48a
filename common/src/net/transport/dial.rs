//! Makes a connection to one server, and gives it up when the server falls silent.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use quinn::Connection;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::frame::{self, LongMessageLock, Sender};
use super::socket::Endpoints;
use super::{tls, tuning};
use crate::cluster::ids::ServerId;
use crate::config::credentials::{Identity, SERVER_NAME};
use crate::util::clock::{BootClock, Clock, TICK_INTERVAL};
use crate::wire::origin::Origin;
use crate::wire::rpc::{Frame, Role};
use crate::wire::{Error, Method};

/// A handshake doubles its pauses. A fresh one this often finds a returning server promptly.
pub const ATTEMPT_SPACING: Duration = Duration::from_millis(250);
/// Then the waiting callers hear that the server is unreachable. The next call dials again.
const DIAL_LIMIT: Duration = Duration::from_secs(1);
/// A connection doubles its pauses too, so after a longer silence a new one resumes sooner.
const SILENCE_LIMIT: Duration = Duration::from_millis(700);

pub struct Dialler {
    pub endpoints: Endpoints,
    config: quinn::ClientConfig,
    /// Where each server last showed its certificate, whichever one was being dialled.
    met_at: Mutex<BTreeMap<ServerId, SocketAddr>>,
}

impl Dialler {
    pub fn new(endpoints: Endpoints, config: quinn::ClientConfig) -> Self {
        Self { endpoints, config, met_at: Mutex::default() }
    }

    pub fn met_at(&self, server: ServerId) -> Option<SocketAddr> {
        self.met_at.lock().get(&server).copied()
    }

    /// Tries all of the server's addresses, which `candidates` gives afresh for each attempt.
    pub async fn connect<F: Future<Output = Vec<SocketAddr>>>(
        &self,
        server: ServerId,
        candidates: impl Fn() -> F,
    ) -> Result<Arc<Channel>, Error> {
        let mut failure = Error::Unreachable;
        let attempts = async {
            let mut handshakes = FuturesUnordered::new();
            loop {
                handshakes
                    .extend(candidates().await.into_iter().map(|at| self.attempt(server, at)));
                let mut pause = std::pin::pin!(sleep(ATTEMPT_SPACING));
                loop {
                    tokio::select! {
                        Some(outcome) = handshakes.next() => match outcome {
                            Ok(channel) => return Some(channel),
                            Err(Error::Unreachable) => {}
                            Err(refusal) => failure = refusal,
                        },
                        () = &mut pause => break,
                    }
                    if handshakes.is_empty() && failure != Error::Unreachable {
                        return None;
                    }
                }
            }
        };
        timeout(DIAL_LIMIT, attempts).await.ok().flatten().ok_or(failure)
    }

    /// Once any server has proved to be of our cluster, one that cannot is a stranger at a former
    /// address. Until then it is as likely that this process has another cluster's file.
    fn blame(&self, error: Error) -> Error {
        if self.met_at.lock().is_empty() { error } else { Error::Unreachable }
    }

    async fn attempt(&self, wanted: ServerId, address: SocketAddr) -> Result<Arc<Channel>, Error> {
        let endpoint = self.endpoints.towards(address).map_err(|_| Error::Unreachable)?;
        let handshake = endpoint
            .connect_with(self.config.clone(), address, SERVER_NAME)
            .map_err(|_| Error::Unreachable)?;
        let connection = handshake.await.map_err(|error| self.blame(tls::explain(&error)))?;
        let server = tls::identity(&connection).ok_or_else(|| self.blame(Error::Untrusted))?;
        if let Role::Server(found) = server.peer.role {
            self.met_at.lock().insert(found, address);
        }
        if server.peer.role != Role::Server(wanted) {
            log::debug!("{address} is {:?}, not server {wanted}", server.peer.role);
            return Err(Error::Unreachable);
        }
        let Some(version) = tls::agreed_version(&connection) else {
            return Err(tls::explain(&connection.closed().await));
        };
        let waits = Semaphore::new(tuning::MAX_STREAMS as usize / 2);
        Ok(Arc::new(Channel {
            connection,
            server,
            version,
            long_messages: LongMessageLock::default(),
            waits,
        }))
    }
}

/// An open connection to a server.
pub struct Channel {
    pub connection: Connection,
    pub server: Identity,
    /// Of the protocol.
    pub version: u32,
    /// Lets one long request at a time enter the connection.
    long_messages: LongMessageLock,
    /// Any number of programs may wait on inodes. They leave half the streams to other calls.
    waits: Semaphore,
}

impl Channel {
    pub fn close(&self) {
        self.connection.close(tls::CLOSED, b"");
    }

    /// The reply comes with the server's origin, if the protocol carries one.
    pub async fn exchange(
        &self,
        method: Method,
        origin: Origin,
        request: Frame,
    ) -> Result<(Option<Origin>, Frame), Error> {
        let mut _wait = None;
        if method == Method::AwaitInode {
            _wait = self.waits.acquire().await.ok();
        }
        let (send, mut receive) =
            self.connection.open_bi().await.map_err(|error| tls::explain(&error))?;
        let sender = Sender::new(send, self.version);
        sender.send(method as u8, origin, request, &self.long_messages).await?;
        frame::read(&mut receive, self.version).await
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.close();
    }
}

/// Returns once the connection has ended, and ends it if the server stops acknowledging.
pub async fn watch(connection: &Connection) {
    tokio::select! {
        _ = connection.closed() => {}
        () = silence(connection) => connection.close(tls::CLOSED, b""),
    }
}

/// Counts ticks, not time, so that a pause of this process is not blamed on the server.
async fn silence(connection: &Connection) {
    let (mut last_acks, mut sent_by_then) = (0, 0);
    let mut silence = Duration::ZERO;
    loop {
        sleep(BootClock.until_next(TICK_INTERVAL)).await;
        let stats = connection.stats();
        let sent = stats.frame_tx.stream + stats.frame_tx.ping + stats.frame_tx.immediate_ack;
        if stats.frame_rx.acks != last_acks {
            (last_acks, sent_by_then, silence) = (stats.frame_rx.acks, sent, Duration::ZERO);
        } else if sent != sent_by_then {
            silence += TICK_INTERVAL;
        }
        if silence >= SILENCE_LIMIT + 2 * stats.path.rtt {
            return;
        }
    }
}
