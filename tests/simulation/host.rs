//! A machine that can crash or freeze, and the seeded generator that decides everything.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use ringfs_common::util::clock::Clock;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::Instant;

thread_local! {
    /// The runtime would hide a server's panic, such as of a broken invariant.
    pub static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub struct SeededRng(Mutex<SmallRng>);

impl SeededRng {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new(SmallRng::seed_from_u64(seed)))
    }

    pub fn below(&self, limit: usize) -> usize {
        self.0.lock().random_range(0..limit)
    }

    pub fn chance(&self, probability: f64) -> bool {
        self.0.lock().random_bool(probability)
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub async fn sleep(&self, milliseconds: Range<usize>) {
        let pause = milliseconds.start + self.below(milliseconds.len());
        if pause > 0 {
            tokio::time::sleep(Duration::from_millis(pause as u64)).await;
        }
    }
}

#[derive(Default)]
struct State {
    frozen: bool,
    crashed: bool,
    sleepers: Vec<Waker>,
}

/// One run of a process. A frozen one makes no progress while its clock goes on.
#[derive(Default)]
pub struct Process {
    state: Arc<Mutex<State>>,
    tasks: Mutex<JoinSet<()>>,
}

impl Process {
    /// The receiver gets an error if the process crashes first.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> oneshot::Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        let state = self.state.clone();
        let mut work = Box::pin(async { drop(sender.send(work.await)) });
        let gated = std::future::poll_fn(move |context| {
            let mut state = state.lock();
            if state.crashed {
                return Poll::Ready(());
            }
            if state.frozen {
                state.sleepers.push(context.waker().clone());
                return Poll::Pending;
            }
            drop(state);
            catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context))).unwrap_or_else(|_| {
                HAS_PANICKED.set(true);
                Poll::Ready(())
            })
        });
        let mut tasks = self.tasks.lock();
        while tasks.try_join_next().is_some() {}
        tasks.spawn(gated);
        receiver
    }

    pub fn is_running(&self) -> bool {
        let state = self.state.lock();
        !state.frozen && !state.crashed
    }

    pub fn has_crashed(&self) -> bool {
        self.state.lock().crashed
    }

    pub fn set_frozen(&self, frozen: bool) {
        let mut state = self.state.lock();
        state.frozen = frozen;
        state.sleepers.drain(..).for_each(Waker::wake);
    }

    pub fn crash(&self) {
        self.state.lock().crashed = true;
        self.tasks.lock().abort_all();
    }
}

pub struct DriftingClock {
    pub start: Instant,
    pub rate: f64,
}

impl Clock for DriftingClock {
    fn now(&self) -> Duration {
        self.start.elapsed().mul_f64(self.rate)
    }
}
