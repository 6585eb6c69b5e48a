//! Finds out which bootstrap of the cluster this server's folder belongs to, and watches for others.
//!
//! The transport lets no call pass between two origins. A folder that has none takes part in nothing
//! until it has one on stable storage.

mod notices;
mod survey;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use ringfs_common::cluster::ids::{Ino, ServerId, SessionId};
use ringfs_common::cluster::level::Level;
use ringfs_common::config::ServerConfig;
use ringfs_common::net::client::ClusterClient;
use ringfs_common::net::transport::Quic;
use ringfs_common::util::clock::{BootClock, Clock};
use ringfs_common::wire::Error;
use ringfs_common::wire::namespace::GetAttr;
use ringfs_common::wire::notice::Notice;
use ringfs_common::wire::origin::{BootstrapId, GetOrigin, Origin, OriginReport};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use self::survey::{Step, Survey};
use crate::consensus::Consensus;
use crate::data_folder::Bootstrap;
use crate::disks::Storage;
use crate::metadata::Metadata;
use crate::notices::NoticeSource;
use crate::store::Store;

/// Allows for a handshake on a busy machine.
const ASK_LIMIT: Duration = Duration::from_secs(1);
/// Between two surveys of a server that has no id.
const ASK_PAUSE: Duration = Duration::from_millis(25);
/// Between two of one that has, while another bootstrap is in reach.
const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// A mount that has lost its servers dials each at least this often.
const WITNESS_WAIT: Duration = Duration::from_millis(250);
/// How often the log repeats what is wrong, or whom a first start waits for.
const REMINDER: Duration = Duration::from_secs(10);

pub(crate) struct OriginKeeper {
    me: ServerId,
    /// The server that makes the first start, if this one was among the first.
    first: Option<ServerId>,
    /// From the configuration. The map may lack some, or be unknown.
    names: BTreeMap<ServerId, String>,
    quic: Arc<Quic>,
    cluster: Arc<ClusterClient>,
    storage: Arc<Storage>,
    metadata: Arc<Metadata>,
    store: Arc<dyn Store>,
    /// From the latest survey, as are the notices.
    sees_two: AtomicBool,
    notices: Mutex<Vec<Notice>>,
}

impl OriginKeeper {
    /// What a server shows until its keeper exists.
    pub fn stored_origin(storage: &Storage) -> Origin {
        storage.bootstrap().map_or(Origin::Blank, |bootstrap| Origin::Named(bootstrap.id))
    }

    /// Call it before serving.
    pub fn new(
        config: &ServerConfig,
        quic: Arc<Quic>,
        cluster: Arc<ClusterClient>,
        storage: Arc<Storage>,
        metadata: Arc<Metadata>,
    ) -> Arc<Self> {
        let keeper = Self {
            me: config.id,
            first: config.founding.as_ref().map(|_| ServerId(0)),
            names: config.servers.iter().map(|seed| (seed.id, seed.name.clone())).collect(),
            quic,
            cluster,
            store: storage.store(),
            storage,
            metadata,
            sees_two: AtomicBool::new(false),
            notices: Mutex::default(),
        };
        match keeper.storage.bootstrap() {
            Some(bootstrap) if bootstrap.was_over => keeper.metadata.note_bootstrapped(),
            Some(_) => {}
            None if keeper.is_empty() => {}
            None => {
                let id = keeper.metadata.bootstrap_id();
                keeper.quic.origins().set(id.map_or(Origin::Unnamed, Origin::Named));
            }
        }
        keeper.follow_level();
        Arc::new(keeper)
    }

    pub fn report(&self) -> OriginReport {
        let mut lineage = self.metadata.lineage();
        lineage.disks.insert(self.storage.home.disk());
        let space = self.store.space();
        OriginReport {
            origin: self.origin(),
            disks: lineage.disks,
            has_run: lineage.is_bootstrapped || space.blocks > 0,
            has_leader: lineage.has_leader,
            sees_two: self.sees_two.load(Ordering::Relaxed),
            stranger: self.quic.origins().stranger(),
            inodes: lineage.inodes,
            stored_bytes: space.stored_bytes,
        }
    }

    fn origin(&self) -> Origin {
        self.quic.origins().own()
    }

    fn is_empty(&self) -> bool {
        self.metadata.lineage().is_empty && self.store.space().blocks == 0
    }

    fn follow_level(&self) {
        self.quic.origins().bar_protocol_1(self.metadata.level() > Level::FIRST);
    }

    /// Never returns.
    pub async fn run(self: Arc<Self>) {
        let began = Instant::now();
        let mut stored = self.storage.bootstrap().map(|bootstrap| bootstrap.id);
        let (mut reminder, mut former) = (began, None);
        loop {
            self.follow_level();
            if self.origin() == Origin::Unnamed
                && let Some(id) = self.find_root().await
            {
                self.quic.origins().set(Origin::Named(id));
            }
            // An id that was worked out from the folder's contents is in use before it is stored.
            if let Some(id) = self.origin().id().filter(|&id| stored != Some(id)) {
                stored = self.join(Bootstrap { id, was_over: true }).await.or(stored);
            }
            let is_quiet =
                self.quic.origins().stranger().is_none() && self.notices.lock().is_empty();
            if self.origin().id().is_none() || !is_quiet {
                let has_listened = began.elapsed() >= WITNESS_WAIT;
                let mut survey = self.survey().await;
                former.take().into_iter().for_each(|former| survey.remember(former));
                match survey.next_step() {
                    Step::Join(bootstrap) => stored = self.join(bootstrap).await.or(stored),
                    Step::JoinUnnamed => self.quic.origins().set(Origin::Unnamed),
                    Step::MayBootstrap if has_listened && self.first == Some(self.me) => {
                        let bootstrap = Bootstrap { id: BootstrapId::draw(), was_over: false };
                        stored = self.join(bootstrap).await;
                    }
                    Step::MayBootstrap | Step::Stay => {}
                }
                self.publish(&survey, &mut reminder, began);
                former = Some(survey);
            }
            self.pause(is_quiet).await;
        }
    }

    async fn pause(&self, is_quiet: bool) {
        if self.origin() == Origin::Blank {
            return sleep(ASK_PAUSE).await;
        }
        let is_waiting = is_quiet || self.origin() == Origin::Unnamed;
        tokio::select! {
            () = sleep(BootClock.until_next(WATCH_PERIOD)) => {}
            () = self.quic.origins().next_stranger(), if is_waiting => sleep(ASK_PAUSE).await,
        }
    }

    /// From this server's namespace, or else from that of the leader that it follows.
    async fn find_root(&self) -> Option<BootstrapId> {
        if let Some(id) = self.metadata.bootstrap_id() {
            return Some(id);
        }
        let call = GetAttr { session: SessionId(0), ino: Ino::ROOT };
        let asked = self.cluster.network().call(self.cluster.leader()?.server, &call);
        Some(BootstrapId::of_root(timeout(ASK_LIMIT, asked).await.ok()?.ok()?.ok()?.btime))
    }

    /// Returns the id if it is now on stable storage.
    async fn join(&self, bootstrap: Bootstrap) -> Option<BootstrapId> {
        let (storage, origin) = (self.storage.clone(), Origin::Named(bootstrap.id));
        if let Err(error) = spawn_blocking(move || storage.set_bootstrap(bootstrap)).await.ok()? {
            log::error!("cannot record {origin}: {error}");
            sleep(WATCH_PERIOD).await;
            return None;
        }
        if bootstrap.was_over {
            self.metadata.note_bootstrapped();
        }
        self.quic.origins().set(origin);
        log::info!("the data folder belongs to {origin}");
        Some(bootstrap.id)
    }

    async fn survey(&self) -> Survey {
        let network = self.cluster.network();
        let others = network.servers().into_iter().filter(|&server| server != self.me);
        let ask = |server| async move {
            (server, timeout(ASK_LIMIT, network.call(server, &GetOrigin)).await)
        };
        let replies = join_all(others.map(ask)).await;
        let mut survey = Survey {
            me: self.me,
            disk: self.storage.home.disk(),
            is_empty: self.is_empty(),
            reports: [(self.me, self.report())].into(),
            silent: Vec::new(),
            has_old_server: false,
        };
        for (server, reply) in replies {
            match reply {
                Ok(Ok(report)) => drop(survey.reports.insert(server, report)),
                Ok(Err(Error::UnknownProtocol(1))) => survey.has_old_server = true,
                _ => survey.silent.push(server),
            }
        }
        survey
    }

    fn name(&self, server: ServerId) -> String {
        self.names.get(&server).cloned().unwrap_or_else(|| self.cluster.map().name(server))
    }

    fn publish(&self, survey: &Survey, reminder: &mut Instant, began: Instant) {
        // A survey from before this server's origin changed describes a state that is over.
        let is_current = survey.own().origin == self.origin();
        self.sees_two.store(is_current && survey.groups().len() > 1, Ordering::Relaxed);
        let notices = notices::describe(survey, |server| self.name(server));
        let notices = if is_current { notices } else { Vec::new() };
        let former = std::mem::replace(&mut *self.notices.lock(), notices.clone());
        let is_due = Instant::now() >= *reminder;
        let is_waiting = self.origin() == Origin::Blank && began.elapsed() >= ASK_LIMIT;
        match notices.first() {
            Some(notice) if is_due || former.is_empty() => {
                log::error!("{}: {}", notice.what, notice.next);
            }
            None if is_due && is_waiting && !survey.silent.is_empty() => {
                let names: Vec<_> = survey.silent.iter().map(|&server| self.name(server)).collect();
                log::warn!(
                    "the data folder is empty, and a new cluster needs every server once: waiting for {names:?}"
                );
            }
            _ => return,
        }
        *reminder = Instant::now() + REMINDER;
    }
}

impl NoticeSource for OriginKeeper {
    fn notices(&self) -> Vec<Notice> {
        self.notices.lock().clone()
    }
}
