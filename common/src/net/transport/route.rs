//! The way to one server: its addresses, and a connection per lane that all callers share.

use std::collections::{BTreeSet, VecDeque};
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::dial::{Channel, Dialler};
use crate::cluster::ids::ServerId;
use crate::wire::Error;
use crate::wire::rpc::Lane;

/// Past this, a dial goes on with the name's former addresses while the look-up continues.
const LOOKUP_WAIT: Duration = Duration::from_millis(100);
/// Spares the name server while a server stays down.
const LOOKUP_SPACING: Duration = Duration::from_millis(500);
/// Every attempt tries them all at once.
const MAX_ADDRESSES: usize = 12;
/// The latest are kept.
const MAX_HINTS: usize = 4;
/// Callers that repeat a refused call would otherwise cost a handshake each.
const REFUSAL_MEMORY: Duration = Duration::from_millis(50);
/// Two attempts at the other addresses.
const AVOID_TIME: Duration = Duration::from_millis(500);
/// Between those, `status` can still ask the other server which first start it is of.
const AVOID_SPACING: Duration = Duration::from_secs(3);

type Outcome = Option<Result<Arc<Channel>, Error>>;

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Dialling(watch::Receiver<Outcome>),
    Open(Arc<Channel>),
}

#[derive(Default)]
struct PeerAddresses {
    address: String,
    /// From the configuration file. If every server has moved, no map can be made that says so.
    first_address: String,
    /// From other servers, newest first.
    hints: VecDeque<String>,
    resolved: Vec<SocketAddr>,
    /// Where the last connection with the server was. It may have moved before the map can say so.
    seen_at: Option<SocketAddr>,
    /// Where a server of another first start has answered in its place, and when.
    avoided: Option<(SocketAddr, Instant)>,
    is_looking_up: bool,
}

impl PeerAddresses {
    fn configured(&self) -> Vec<String> {
        let mut addresses = vec![self.address.clone(), self.first_address.clone()];
        addresses.dedup();
        addresses
    }

    fn all(&self, met_at: Option<SocketAddr>) -> BTreeSet<SocketAddr> {
        let hinted = self.hints.iter().flat_map(|text| text.parse());
        self.resolved
            .iter()
            .copied()
            .chain(hinted)
            .chain(self.seen_at)
            .chain(met_at)
            .map(canonical)
            .collect()
    }

    fn addresses(&self) -> Vec<String> {
        self.configured().into_iter().chain(self.hints.iter().cloned()).collect()
    }
}

pub struct Route {
    server: ServerId,
    peer: Mutex<PeerAddresses>,
    /// Indexed by lane.
    states: [Mutex<State>; 2],
}

impl Route {
    pub fn new(server: ServerId) -> Arc<Self> {
        Arc::new(Self { server, peer: Mutex::default(), states: Default::default() })
    }

    /// An open connection stays: it is to the right server, whatever that is now called.
    pub fn set_address(&self, address: &str) {
        let mut peer = self.peer.lock();
        if peer.address != address {
            peer.address = address.into();
            peer.hints.clear();
            if peer.first_address.is_empty() {
                peer.first_address = address.into();
            }
            peer.resolved = peer.addresses().iter().flat_map(|text| text.parse()).collect();
        }
    }

    pub fn saw_at(&self, address: SocketAddr) {
        self.peer.lock().seen_at = Some(canonical(address));
    }

    pub fn is_at(&self, address: SocketAddr) -> bool {
        self.peer.lock().all(None).contains(&canonical(address))
    }

    /// Gives the server's other addresses a turn, if it has any. The right folder may also come back
    /// to this one, so it is not given up.
    pub fn look_elsewhere(&self, channel: &Channel, dialler: &Dialler) {
        let (mut peer, address) =
            (self.peer.lock(), canonical(channel.connection.remote_address()));
        peer.seen_at.take_if(|seen_at| *seen_at == address);
        let has_other = peer.all(dialler.met_at(self.server)).iter().any(|&other| other != address);
        if has_other && peer.avoided.is_none_or(|(_, since)| since.elapsed() >= AVOID_SPACING) {
            peer.avoided = Some((address, Instant::now()));
            channel.close();
        }
    }

    pub fn add_hint(&self, address: &str) {
        let mut peer = self.peer.lock();
        if !peer.addresses().iter().any(|known| known == address) {
            peer.hints.push_front(address.into());
            peer.hints.truncate(MAX_HINTS);
        }
    }

    /// Leaves out the hints, so that a wrong one does not go round for ever.
    pub fn known_addresses(&self) -> Vec<String> {
        let peer = self.peer.lock();
        let mut addresses = peer.configured();
        addresses
            .extend(peer.seen_at.map(|at| at.to_string()).filter(|at| !addresses.contains(at)));
        addresses
    }

    pub fn open_channel(&self, lane: Lane) -> Option<Arc<Channel>> {
        match &*self.states[lane as usize].lock() {
            State::Open(open) if open.connection.close_reason().is_none() => Some(open.clone()),
            _ => None,
        }
    }

    pub async fn channel(
        self: &Arc<Self>,
        lane: Lane,
        dialler: &Arc<Dialler>,
    ) -> Result<Arc<Channel>, Error> {
        let mut dial = {
            let mut state = self.states[lane as usize].lock();
            match &*state {
                State::Open(channel) if channel.connection.close_reason().is_none() => {
                    return Ok(channel.clone());
                }
                State::Dialling(dial) => dial.clone(),
                State::Idle | State::Open(_) => {
                    let (report, dial) = watch::channel(None);
                    *state = State::Dialling(dial.clone());
                    // In its own task, the dial outlasts callers that give up sooner.
                    tokio::spawn(self.clone().dial(lane, dialler.clone(), report));
                    dial
                }
            }
        };
        let outcome = dial.wait_for(Option::is_some).await.map_err(|_| Error::Unreachable)?;
        outcome.clone().unwrap_or(Err(Error::Unreachable))
    }

    async fn dial(
        self: Arc<Self>,
        lane: Lane,
        dialler: Arc<Dialler>,
        report: watch::Sender<Outcome>,
    ) {
        let outcome = dialler.connect(self.server, || self.candidates(&dialler)).await;
        if let Ok(channel) = &outcome {
            self.saw_at(channel.connection.remote_address());
            tokio::spawn(watch_channel(Arc::downgrade(&self), lane, channel.connection.clone()));
        } else if outcome.as_ref().is_err_and(|error| !error.is_transient()) {
            report.send_replace(Some(outcome.clone()));
            sleep(REFUSAL_MEMORY).await;
        }
        *self.states[lane as usize].lock() = outcome.clone().map_or(State::Idle, State::Open);
        report.send_replace(Some(outcome));
    }

    async fn candidates(self: &Arc<Self>, dialler: &Dialler) -> Vec<SocketAddr> {
        if let Some(lookup) = self.start_lookup() {
            let _ = timeout(LOOKUP_WAIT, lookup).await;
        }
        let peer = self.peer.lock();
        let avoided = peer.avoided.filter(|(_, since)| since.elapsed() < AVOID_TIME);
        let mut all = peer.all(dialler.met_at(self.server));
        all.retain(|&address| avoided.is_none_or(|(avoided, _)| avoided != address));
        all.into_iter().collect()
    }

    /// Looks the host name up on a thread of its own, which cannot delay the runtime's shutdown.
    fn start_lookup(self: &Arc<Self>) -> Option<tokio::sync::oneshot::Receiver<()>> {
        let mut peer = self.peer.lock();
        let addresses = peer.addresses();
        if peer.is_looking_up || addresses.iter().all(|text| text.parse::<SocketAddr>().is_ok()) {
            return None;
        }
        let (done, lookup) = tokio::sync::oneshot::channel();
        let route = self.clone();
        let thread = std::thread::Builder::new().name("ringfs-lookup".into()).spawn(move || {
            let look_up = |address: &String| {
                let found = address.to_socket_addrs();
                found.inspect_err(|error| log::debug!("cannot look up {address:?}: {error}"))
            };
            let found: Vec<_> =
                addresses.iter().flat_map(look_up).flatten().take(MAX_ADDRESSES).collect();
            let mut peer = route.peer.lock();
            if !found.is_empty() && peer.addresses() == addresses {
                peer.resolved = found;
            }
            drop(peer);
            let _ = done.send(());
            std::thread::sleep(LOOKUP_SPACING);
            route.peer.lock().is_looking_up = false;
        });
        peer.is_looking_up = thread.is_ok();
        Some(lookup)
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Forgets a connection once it has ended, and with it whatever it had yet to send.
async fn watch_channel(route: Weak<Route>, lane: Lane, connection: quinn::Connection) {
    super::dial::watch(&connection).await;
    if let Some(route) = route.upgrade() {
        let mut state = route.states[lane as usize].lock();
        if matches!(&*state, State::Open(open) if open.connection.close_reason().is_some()) {
            *state = State::Idle;
        }
    }
}
