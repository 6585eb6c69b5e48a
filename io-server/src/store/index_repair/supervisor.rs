//! Opens the store, and opens it again on a rebuilt index whenever the index proves damaged.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;

use super::rebuild::{finish_interrupted, rebuild};
use super::{DamageCounts, PanicMark};
use crate::store::background::spawn;
use crate::store::disk::Disk;
use crate::store::engine::Engine;
use crate::store::format::UNFINISHED_INDEX_FILE;
use crate::store::open::Opener;
use crate::store::settings::Allowed;
use crate::store::watchdog::Watchdog;
use crate::store::{OpenError, StoreSettings};

/// A disk that spoils this many indexes under one process has failed.
const MAX_REBUILDS: u64 = 8;

pub struct Supervisor {
    disk: Arc<dyn Disk>,
    settings: StoreSettings,
    pub damage: Arc<DamageCounts>,
    pub allowed: Arc<Allowed>,
    engine: RwLock<Arc<Engine>>,
    /// Over the latest rebuild, or the opening that follows it.
    repair_watchdog: RwLock<Arc<Watchdog>>,
    stopped: AtomicBool,
}

impl Supervisor {
    pub fn start(disk: Arc<dyn Disk>, settings: StoreSettings) -> Result<Arc<Self>, OpenError> {
        PanicMark::new(disk.clone()).during(|| {
            let (damage, allowed) = <(Arc<DamageCounts>, Arc<Allowed>)>::default();
            let engine = RwLock::new(open_or_rebuild(|| Opener {
                disk: disk.clone(),
                watchdog: Arc::default(),
                settings: settings.clone(),
                damage: damage.clone(),
                allowed: allowed.clone(),
            })?);
            let (repair_watchdog, stopped) = Default::default();
            let this = Arc::new(Self {
                disk,
                settings,
                damage,
                allowed,
                engine,
                repair_watchdog,
                stopped,
            });
            let supervisor = this.clone();
            spawn("watch", move || supervisor.run())?;
            Ok(this)
        })
    }

    pub fn engine(&self) -> Arc<Engine> {
        self.engine.read().clone()
    }

    /// After this, no file is written any more, unless the disk is hung.
    pub fn stop(&self) {
        self.stopped.store(true, Ordering::SeqCst);
        let watchdog = self.repair_watchdog.read().clone();
        watchdog.stop();
        self.engine().stop();
    }

    fn run(&self) {
        loop {
            let engine = self.engine();
            engine.shared.watchdog.watch(self.settings.hang_timeout);
            if !engine.shared.watchdog.needs_rebuild() {
                return;
            }
            let outcome = self.replace(&engine).map_err(|error| match error {
                OpenError::Damaged(what) => what,
                error => error.to_string(),
            });
            if engine.replaced.set(outcome).is_err() {
                // The disk hung meanwhile, and the store has been reported as failed.
                return self.stop();
            }
            if Arc::ptr_eq(&engine, &self.engine()) {
                return;
            }
        }
    }

    /// To the files, this is a crash and a start.
    fn replace(&self, failed: &Arc<Engine>) -> Result<(), OpenError> {
        let timeout = self.settings.hang_timeout;
        failed.stop();
        if !failed.shared.watchdog.drain(timeout) {
            return Err(io::Error::other("the disk has hung").into());
        }
        if self.damage.get().rebuilds >= MAX_REBUILDS {
            return Err(io::Error::other("the disk keeps damaging it").into());
        }
        let opener = self.opener();
        let (watchdog, failed) = (opener.watchdog.clone(), failed.clone());
        spawn("watch", move || {
            watchdog.watch(timeout);
            watchdog.cause().map(|cause| failed.replaced.set(Err(cause.to_owned())).is_ok())
        })?;
        let rebuilt = rebuild(&opener);
        opener.watchdog.stop();
        rebuilt?;
        *self.engine.write() = Engine::start(self.opener().open()?)?;
        Ok(())
    }

    fn opener(&self) -> Opener {
        let watchdog = Arc::<Watchdog>::default();
        *self.repair_watchdog.write() = watchdog.clone();
        if self.stopped.load(Ordering::SeqCst) {
            watchdog.stop();
        }
        let (disk, settings) = (self.disk.clone(), self.settings.clone());
        let (damage, allowed) = (self.damage.clone(), self.allowed.clone());
        Opener { disk, watchdog, settings, damage, allowed }
    }
}

fn open_or_rebuild(new_opener: impl Fn() -> Opener) -> Result<Arc<Engine>, OpenError> {
    let mut opener = new_opener();
    finish_interrupted(&*opener.disk)?;
    if opener.disk.exists(UNFINISHED_INDEX_FILE)?
        && let Err(error) = rebuild(&new_opener())
    {
        // The index was only suspected, and may yet serve.
        log::error!("cannot rebuild the index: {error}");
    }
    let opened = match opener.open() {
        Err(_) if opener.watchdog.needs_rebuild() => {
            rebuild(&new_opener())?;
            opener = new_opener();
            opener.open()?
        }
        opened => opened?,
    };
    Ok(Engine::start(opened)?)
}
