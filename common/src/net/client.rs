//! A process's view of its cluster: the newest map it has seen, and the way to the leader.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::ids::{Epoch, ServerId};
use crate::cluster::map::ClusterMap;
use crate::cluster::placement::ChainId;
use crate::wire::Error;
use crate::wire::cluster::{Leader, Locate, WatchMap};
use crate::wire::rpc::{Call, Network};

/// A frozen leader sends no error, so a caller that has waited this long asks the other servers.
const LEADER_CHECK_DELAY: Duration = Duration::from_millis(150);
/// Short beside an election, and long enough that waiting callers cost little.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// A call whose reply was lost on a connection that stays open would otherwise wait for ever.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(10);

pub struct ClusterClient {
    network: Arc<dyn Network>,
    /// The newest that this process has seen.
    map: watch::Sender<Arc<ClusterMap>>,
    /// That of the latest term that this process has heard of. It may have died since.
    leader: Mutex<Option<Leader>>,
    /// Signals a new map or leader. A watch channel wakes its tasks in a random order, and a simulation
    /// could then not be repeated.
    changed: Notify,
    /// Held during a search, so that many waiting callers share one.
    search: tokio::sync::Mutex<()>,
    /// When a leader last answered a call, which it does only while it has a majority.
    leader_heard: Mutex<Option<Instant>>,
    /// When the server taken to lead last gave its map or had no newer one. At first, the start.
    map_compared: Mutex<Instant>,
    started: Instant,
}

impl ClusterClient {
    pub fn new(network: Arc<dyn Network>) -> Arc<Self> {
        Arc::new(Self {
            network,
            map: watch::Sender::new(Arc::new(ClusterMap::unknown())),
            leader: Mutex::new(None),
            changed: Notify::new(),
            search: tokio::sync::Mutex::new(()),
            leader_heard: Mutex::new(None),
            map_compared: Mutex::new(Instant::now()),
            started: Instant::now(),
        })
    }

    pub fn network(&self) -> &(dyn Network + 'static) {
        &*self.network
    }

    /// Its epoch is 0 until the cluster has been reached.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    pub fn watch_map(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.map.subscribe()
    }

    /// Waits, without limit, for a map that passes `test`.
    pub async fn map_where(&self, test: impl Fn(&ClusterMap) -> bool) -> Arc<ClusterMap> {
        self.until(|| Some(self.map()).filter(|map| test(map))).await
    }

    async fn until<T>(&self, check: impl Fn() -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = check() {
                return found;
            }
            changed.await;
        }
    }

    pub async fn map_at(&self, epoch: Epoch) -> Arc<ClusterMap> {
        self.map_where(|map| map.epoch >= epoch).await
    }

    /// Resolves once the chain's epoch is no longer `epoch`, with the error for a call that it ends.
    pub async fn chain_changed(&self, id: ChainId, epoch: Epoch) -> Error {
        let map =
            self.map_where(|map| map.chain(id).is_none_or(|chain| chain.epoch != epoch)).await;
        Error::WrongEpoch(map.epoch)
    }

    /// Takes `map` if it is newer than the one held.
    pub fn offer_map(&self, map: Arc<ClusterMap>) {
        let is_newer = self.map.send_if_modified(|held| {
            let is_newer = map.epoch > held.epoch;
            if is_newer {
                for (&id, server) in &map.servers {
                    self.network.set_address(id, &server.spec.address);
                }
                *held = map;
            }
            is_newer
        });
        if is_newer {
            self.changed.notify_waiters();
        }
    }

    pub fn leader(&self) -> Option<Leader> {
        *self.leader.lock()
    }

    /// Takes `leader` if its term is later than the one held.
    pub fn offer_leader(&self, leader: Leader) {
        let mut held = self.leader.lock();
        if held.is_none_or(|held| leader.term > held.term) {
            *held = Some(leader);
            self.changed.notify_waiters();
        }
    }

    /// The time since a leader last answered. `None` if none ever has.
    pub fn leader_silence(&self) -> Option<Duration> {
        self.leader_heard.lock().map(|at| at.elapsed())
    }

    /// The time since the map was last known to be current. A leader that has lost its majority
    /// still answers `WatchMap`, so that alone proves nothing.
    pub(crate) fn map_age(&self) -> Duration {
        let heard = self.leader_heard.lock().unwrap_or(self.started);
        heard.min(*self.map_compared.lock()).elapsed()
    }

    /// Keeps the map fresh. Never returns: spawn it.
    pub async fn follow_map(&self) {
        loop {
            let watch = WatchMap { after: self.map().epoch };
            // The leader has each map first. Other callers notice a frozen one sooner than this
            // long call could, and their search ends it.
            let asked = match self.leader() {
                Some(leader) => {
                    self.attempt(leader, &watch, WatchMap::HOLD + LEADER_CHECK_DELAY).await
                }
                None => Err(Error::NotReady),
            };
            match asked {
                Ok(newer) => {
                    newer.into_iter().for_each(|map| self.offer_map(map));
                    *self.map_compared.lock() = Instant::now();
                }
                Err(_) => drop(self.find_leader().await),
            }
        }
    }

    /// Repeats `call` until a leader answers it, so the call must be safe to repeat. It has no
    /// deadline, and fails only with an error that waiting would not cure.
    pub async fn call_leader<C: Call>(&self, call: &C) -> Result<C::Reply, Error> {
        self.call_leader_held(call, Duration::ZERO).await
    }

    /// As [`Self::call_leader`], for a call that the leader may hold for `hold` before it answers.
    pub async fn call_leader_held<C: Call>(
        &self,
        call: &C,
        hold: Duration,
    ) -> Result<C::Reply, Error> {
        loop {
            match self.try_leader(call, hold).await {
                Err(error) if error.is_transient() => {}
                result => return result,
            }
        }
    }

    /// One attempt. After a transient failure it has looked for the leader again.
    pub async fn try_leader<C: Call>(&self, call: &C, hold: Duration) -> Result<C::Reply, Error> {
        let result = match self.leader() {
            Some(leader) => self.attempt(leader, call, hold + LEADER_CHECK_DELAY).await,
            None => Err(Error::NotLeader { hint: None }),
        };
        // One server may distrust us only because another cluster has taken over its address.
        if result.as_ref().is_err_and(|error| error.is_transient() || *error == Error::Untrusted) {
            self.find_leader().await?;
            return Err(Error::Unreachable);
        }
        result.inspect(|_| *self.leader_heard.lock() = Some(Instant::now()))
    }

    async fn attempt<C: Call>(
        &self,
        leader: Leader,
        call: &C,
        delay: Duration,
    ) -> Result<C::Reply, Error> {
        let look_for_other_leader = async {
            sleep(delay).await;
            loop {
                let _ = self.find_leader().await;
                sleep(RETRY_PAUSE * 2).await;
            }
        };
        tokio::select! {
            biased;
            result = self.network.call(leader.server, call) => result,
            () = self.leader_other_than(Some(leader)) => Err(Error::Unreachable),
            _ = timeout(delay + ATTEMPT_LIMIT, look_for_other_leader) => Err(Error::Unreachable),
        }
    }

    pub async fn leader_other_than(&self, known: Option<Leader>) {
        self.until(|| (self.leader() != known).then_some(())).await;
    }

    /// Asks every server who leads. Fails only if some refuse us for good and none accepts us.
    async fn find_leader(&self) -> Result<(), Error> {
        let known = self.leader();
        let Ok(_searching) = self.search.try_lock() else {
            let _ = timeout(RETRY_PAUSE * 2, self.leader_other_than(known)).await;
            return Ok(());
        };
        let ask = |server: ServerId| async move {
            timeout(LEADER_CHECK_DELAY * 4, self.network.call(server, &Locate)).await
        };
        let mut replies: FuturesUnordered<_> =
            self.network.servers().into_iter().map(ask).collect();
        let mut refusal = None;
        let (began, asked, mut accepted) = (Instant::now(), replies.len(), 0);
        // Once most servers have answered, the silent ones get only a moment longer. The first
        // answer may be this server's own, which says nothing of how long the others' take.
        let patience = |accepted| match accepted {
            0 => ATTEMPT_LIMIT,
            _ if accepted <= asked / 2 => LEADER_CHECK_DELAY,
            _ => RETRY_PAUSE * 2 + began.elapsed(),
        };
        while let Ok(Some(reply)) = timeout(patience(accepted), replies.next()).await {
            match reply {
                Ok(Ok(leader)) => {
                    accepted += 1;
                    leader.into_iter().for_each(|leader| self.offer_leader(leader));
                }
                Ok(Err(error)) if !error.is_transient() => refusal = Some(error),
                _ => {}
            }
            if self.leader() != known {
                return Ok(());
            }
        }
        sleep(RETRY_PAUSE).await;
        refusal.filter(|_| accepted == 0).map_or(Ok(()), Err)
    }
}
