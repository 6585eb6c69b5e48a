//! Tasks that a thread outside the runtime runs itself, when it is the one to start or wake them.
//!
//! A small call's main cost is the waking of threads. As inline tasks, the call and the connection that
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
const MAX_POLLS: usize = 6;

thread_local! {
    /// Set while this thread runs inline tasks.
    static READY: RefCell<Option<VecDeque<Arc<InlineTask>>>> = const { RefCell::new(None) };
}

type Work = Pin<Box<dyn Future<Output = ()> + Send>>;

struct InlineTask {
    /// `None` once it has ended.
    work: Mutex<Option<Work>>,
    runtime: Handle,
    /// Whether the runtime has a task for it, which `task` wakes.
    is_spawned: AtomicBool,
    task: AtomicWaker,
}

/// As `tokio::spawn`, but inside [`run`] the work starts on this thread.
pub fn spawn(work: impl Future<Output = ()> + Send + 'static) {
    Arc::new(InlineTask {
        work: Mutex::new(Some(Box::pin(work))),
        runtime: Handle::current(),
        is_spawned: AtomicBool::new(false),
        task: AtomicWaker::new(),
    })
    .wake();
}

/// Runs `work`, and the inline tasks that it starts or wakes, until they have to wait. It never waits
/// itself: the runtime does what is left.
pub fn run(runtime: &Handle, work: impl Future<Output = ()> + Send + 'static) {
    let _inside = runtime.enter();
    READY.set(Some(VecDeque::new()));
    spawn(work);
    let next = || READY.with_borrow_mut(|ready| ready.as_mut()?.pop_front());
    for inline in std::iter::from_fn(next).take(MAX_POLLS) {
        let polled = inline.work.try_lock().map(|mut work| inline.poll(&mut work));
        match polled {
            Some(Poll::Pending) => {}
            Some(Poll::Ready(())) => inline.task.wake(),
            None => inline.wake_in_runtime(),
        }
    }
    READY.take().into_iter().flatten().for_each(InlineTask::wake_in_runtime);
}

impl InlineTask {
    fn poll(self: &Arc<Self>, work: &mut Option<Work>) -> Poll<()> {
        let waker = Waker::from(self.clone());
        let context = &mut Context::from_waker(&waker);
        if work.as_mut().is_some_and(|work| work.as_mut().poll(context).is_pending()) {
            return Poll::Pending;
        }
        *work = None;
        Poll::Ready(())
    }

    fn wake_in_runtime(self: Arc<Self>) {
        if self.is_spawned.swap(true, Ordering::AcqRel) {
            return self.task.wake();
        }
        let inline = self.clone();
        self.runtime.spawn(async move {
            // Only now: a closed runtime drops the task inside `wake`, whose caller may hold locks.
            let _guard = DropGuard(inline.clone());
            poll_fn(|context| {
                inline.task.register(context.waker());
                inline.poll(&mut inline.work.lock())
            })
            .await;
        });
    }
}

impl Wake for InlineTask {
    fn wake(self: Arc<Self>) {
        let keep = |ready: &RefCell<Option<VecDeque<_>>>| {
            ready.borrow_mut().as_mut().map(|ready| ready.push_back(self.clone()))
        };
        if READY.try_with(keep).ok().flatten().is_none() {
            self.wake_in_runtime();
        }
    }
}

/// Ends the work with its task. The work's own wakers would keep it past the runtime's end.
struct DropGuard(Arc<InlineTask>);

impl Drop for DropGuard {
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
    fn a_waiting_task_goes_on_in_the_thread_that_wakes_it_or_else_in_the_runtime() {
        let (runtime, (report, threads)) = (Runtime::new().unwrap(), mpsc::channel());
        let ((first, first_signal), (second, second_signal)) =
            (oneshot::channel(), oneshot::channel());
        run(runtime.handle(), async move {
            for signal in [first_signal, second_signal] {
                let () = signal.await.unwrap();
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
        let (signal, signalled) = oneshot::channel::<()>();
        runtime.block_on(async {
            spawn(async move {
                let _signal = signal;
                report.send(()).unwrap();
                let _ = signalled.await;
            });
        });
        reports.recv().unwrap();
        drop(runtime);
        assert_eq!(reports.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    }
}
