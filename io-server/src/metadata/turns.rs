//! Keeps the namespace's work from holding up the runtime's workers, which carry the heartbeats.
//!
//! Long work runs on another thread. That costs two wake-ups, which a query of a few cached rows is
//! spared. Work waits for its **turn** without a thread, so a stalled namespace holds only a few,
//! however many calls come.

use std::ops::ControlFlow;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures::future::BoxFuture;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::sync::{Notify, RwLock};

use super::blocking::blocking;

/// As many as the runtime has workers, at most.
const MAX_READERS: u32 = 8;

/// Runs `work` on this thread, while another one goes on with the runtime's tasks.
///
/// For short work that turns out long. Each thread that has carried those tasks keeps a heap of
/// their buffers, so frequent use costs memory.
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

/// Given in the order in which they are asked for.
pub struct Turns(Arc<RwLock<()>>);

impl Default for Turns {
    fn default() -> Self {
        Self(Arc::new(RwLock::with_max_readers((), MAX_READERS)))
    }
}

/// Work that reads the namespace takes a turn for each step, and has none while it waits.
impl Turns {
    /// For steps that cost about as little as receiving a packet, whatever the namespace holds.
    pub async fn read_short<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let turn = self.0.read().await;
            if let Poll::Ready(result) = futures::poll!(&mut work) {
                return result;
            }
            drop(turn);
            futures::pending!();
        }
    }

    pub async fn read_long<T: Send + 'static>(&self, mut work: BoxFuture<'static, T>) -> T {
        // The task's own waker would not do: a wake-up during a step would be taken for its end.
        let wakeup = Arc::new(Wakeup::default());
        loop {
            let (turn, waker) = (self.0.clone().read_owned().await, Waker::from(wakeup.clone()));
            let step = move || {
                let _turn = turn;
                match work.as_mut().poll(&mut Context::from_waker(&waker)) {
                    Poll::Ready(result) => ControlFlow::Break(result),
                    Poll::Pending => ControlFlow::Continue(work),
                }
            };
            match blocking(step).await {
                ControlFlow::Break(result) => return result,
                ControlFlow::Continue(rest) => work = rest,
            }
            wakeup.0.notified().await;
        }
    }

    pub async fn write<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.0.clone().write_owned().await;
        blocking(move || {
            let _turn = turn;
            work()
        })
        .await
    }
}

#[derive(Default)]
struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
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
                let counter = shared.clone();
                let count = move || *counter.1.lock() += 1;
                match number {
                    50 => shared.0.write(count).await,
                    _ if number % 2 == 0 => {
                        shared.0.read_long(Box::pin(async move { count() })).await
                    }
                    _ => shared.0.read_short(async { count() }).await,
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

    #[tokio::test(start_paused = true)]
    async fn long_work_that_is_woken_during_its_step_goes_on() {
        let mut steps = 0;
        let work = std::future::poll_fn(move |context| {
            steps += 1;
            context.waker().wake_by_ref();
            if steps < 3 { Poll::Pending } else { Poll::Ready(steps) }
        });
        let turns = Turns::default();
        let done = tokio::time::timeout(Duration::from_secs(60), turns.read_long(Box::pin(work)));
        assert_eq!(done.await, Ok(3));
    }
}
