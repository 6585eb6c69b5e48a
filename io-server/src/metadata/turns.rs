//! Keeps the namespace's work from holding up the runtime's workers, which carry the heartbeats.
//!
//! Whatever can take long, wait for the disk or wait for a lock first hands its worker's other tasks
//! to another thread. That costs a wake-up, which a query of a few cached rows is spared. Work waits
//! for its **turn** without a thread, so a stalled namespace holds only a few, however many calls come.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::RwLock;

/// As many as the runtime has workers, at most.
const MAX_READERS: u32 = 8;

/// Runs `work` on this thread, while another one goes on with the runtime's tasks.
pub fn off_worker<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// A mutex that long work may hold, and for which no worker waits.
#[derive(Default)]
pub struct LongMutex<T>(Mutex<T>);

impl<T> LongMutex<T> {
    pub fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.try_lock().unwrap_or_else(|| off_worker(|| self.0.lock()))
    }
}

/// How much a piece of work does between two waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// About as little as receiving a packet, whatever the namespace holds.
    Short,
    Long,
}

/// Given in the order in which they are asked for.
pub struct Turns(RwLock<()>);

impl Default for Turns {
    fn default() -> Self {
        Self(RwLock::with_max_readers((), MAX_READERS))
    }
}

impl Turns {
    /// Runs work that reads the namespace. It takes a turn for each step, and has none while it waits.
    pub async fn read<T>(&self, length: Length, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let turn = self.0.read().await;
            let step = poll_fn(|context| {
                Poll::Ready(match length {
                    Length::Short => work.as_mut().poll(context),
                    Length::Long => off_worker(|| work.as_mut().poll(context)),
                })
            });
            if let Poll::Ready(result) = step.await {
                return result;
            }
            drop(turn);
            futures::pending!();
        }
    }

    pub async fn write<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.0.write().await;
        off_worker(work)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_only_worker_goes_on_while_more_calls_wait_than_there_are_threads() {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).max_blocking_threads(16).build().unwrap();
        let shared = Arc::new((Turns::default(), LongMutex::new(0)));
        let held = shared.1.lock();
        let calls = (0..100).map(|number| {
            let shared = shared.clone();
            runtime.spawn(async move {
                let count = || *shared.1.lock() += 1;
                match number {
                    50 => shared.0.write(count).await,
                    _ => shared.0.read(Length::Short, async { count() }).await,
                }
            })
        });
        let calls: Vec<_> = calls.collect();
        let (beat, beats) = mpsc::channel();
        runtime.spawn(async move { beat.send(()) });
        let has_beaten = beats.recv_timeout(Duration::from_secs(60));
        drop(held);
        has_beaten.unwrap();
        runtime.block_on(futures::future::try_join_all(calls)).unwrap();
        assert_eq!(*shared.1.lock(), 100);
    }
}
