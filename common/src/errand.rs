//! Tasks that a thread outside the runtime runs itself, when it is the one to start or wake them.
//!
//! A small call's main cost is the waking of threads. As errands, the call and the connection that
//! it wakes get as far as the network on the thread that took the call from the kernel.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::runtime::Handle;

/// Enough for a call, a write that it sends, and their connections. The runtime gets the rest.
const MOST_POLLS: usize = 6;

thread_local! {
    /// Set while this thread runs errands.
    static DUE: RefCell<Option<VecDeque<Arc<Errand>>>> = const { RefCell::new(None) };
}

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

struct Errand {
    /// `None` once it has ended.
    work: Mutex<Option<Work>>,
    runtime: Handle,
    /// Whether the runtime has a task for it, which `task` wakes.
    is_spawned: AtomicBool,
    task: AtomicWaker,
}

/// As `tokio::spawn`, but inside [`run`] the work starts on this thread.
pub fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    Arc::new(Errand {
        work: Mutex::new(Some(Box::pin(work))),
        runtime: Handle::current(),
        is_spawned: AtomicBool::new(false),
        task: AtomicWaker::new(),
    })
    .wake();
}

/// Runs `work`, and the errands that it starts or wakes, until they have to wait. It never waits
/// itself: the runtime does what is left.
pub fn run(runtime: &Handle, work: impl Future<Output = ()> + Send + 'static) {
    let _inside = runtime.enter();
    DUE.set(Some(VecDeque::new()));
    spawn(work);
    let next = || DUE.with_borrow_mut(|due| due.as_mut()?.pop_front());
    for errand in std::iter::from_fn(next).take(MOST_POLLS) {
        let polled = errand.work.try_lock().map(|mut work| errand.poll(&mut work));
        match polled {
            Some(Poll::Pending) => {}
            Some(Poll::Ready(())) => errand.task.wake(),
            None => errand.hand_over(),
        }
    }
    DUE.take().into_iter().flatten().for_each(Errand::hand_over);
}

impl Errand {
    fn poll(self: &Arc<Self>, work: &mut Option<Work>) -> Poll<()> {
        let waker = Waker::from(self.clone());
        let context = &mut Context::from_waker(&waker);
        if work.as_mut().is_some_and(|work| work.as_mut().poll(context).is_pending()) {
            return Poll::Pending;
        }
        *work = None;
        Poll::Ready(())
    }

    fn hand_over(self: Arc<Self>) {
        if self.is_spawned.swap(true, Ordering::AcqRel) {
            return self.task.wake();
        }
        let errand = self.clone();
        self.runtime.spawn(async move {
            // Only now: a closed runtime drops the task inside `wake`, whose caller may hold locks.
            let _owner = Owner(errand.clone());
            poll_fn(|context| {
                errand.task.register(context.waker());
                errand.poll(&mut errand.work.lock())
            })
            .await;
        });
    }
}

impl Wake for Errand {
    fn wake(self: Arc<Self>) {
        let keep = |due: &RefCell<Option<VecDeque<_>>>| {
            due.borrow_mut().as_mut().map(|due| due.push_back(self.clone()))
        };
        if DUE.try_with(keep).ok().flatten().is_none() {
            self.hand_over();
        }
    }
}

/// Ends the work with its task. The work's own wakers would keep it past the runtime's end.
struct Owner(Arc<Errand>);

impl Drop for Owner {
    fn drop(&mut self) {
        // Whoever holds the lock is polling the work, and may be this very thread.
        let work = self.0.work.try_lock().and_then(|mut work| work.take());
        drop(work);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use tokio::runtime::Runtime;
    use tokio::sync::{Semaphore, oneshot};

    use super::*;

    #[test]
    fn a_waiting_errand_goes_on_in_the_thread_that_wakes_it_or_else_in_the_runtime() {
        let (runtime, (report, threads)) = (Runtime::new().unwrap(), mpsc::channel());
        let ((first, first_bell), (second, second_bell)) = (oneshot::channel(), oneshot::channel());
        run(runtime.handle(), async move {
            for bell in [first_bell, second_bell] {
                let () = bell.await.unwrap();
                report.send(thread::current().id()).unwrap();
            }
        });
        run(runtime.handle(), async { first.send(()).unwrap() });
        assert_eq!(threads.try_recv(), Ok(thread::current().id()));
        second.send(()).unwrap();
        assert_ne!(threads.recv().unwrap(), thread::current().id());
    }

    #[test]
    fn no_wake_is_lost_between_threads() {
        let (runtime, (report, done)) = (Runtime::new().unwrap(), mpsc::channel());
        let turns = Arc::new(Semaphore::new(0));
        for _ in 0..40 {
            let (turns, report) = (turns.clone(), report.clone());
            run(runtime.handle(), async move {
                for _ in 0..1000 {
                    turns.acquire().await.unwrap().forget();
                    tokio::task::yield_now().await;
                }
                report.send(()).unwrap();
            });
        }
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| {
                    for turns in std::iter::repeat_n(turns.clone(), 1000) {
                        run(runtime.handle(), async move { turns.add_permits(10) });
                    }
                });
            }
        });
        (0..40).for_each(|_| done.recv_timeout(std::time::Duration::from_secs(60)).unwrap());
    }

    #[test]
    fn work_that_holds_its_own_waker_ends_with_the_runtime() {
        let (runtime, (report, reports)) = (Runtime::new().unwrap(), mpsc::channel());
        let (bell, rung) = oneshot::channel::<()>();
        runtime.block_on(async {
            spawn(async move {
                let _bell = bell;
                report.send(()).unwrap();
                let _ = rung.await;
            });
        });
        reports.recv().unwrap();
        drop(runtime);
        assert_eq!(reports.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}
