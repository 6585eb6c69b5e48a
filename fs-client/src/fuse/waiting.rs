//! Runs calls without ever blocking a FUSE thread, and bounds how long they wait.

use std::sync::Once;
use std::time::Duration;

use fuser::Request;
use ringfs_common::util::inline_task;
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use super::summary::{Summary, log_result};
use crate::error::{CallError, Result};
use crate::process::{Thread, signal_bit};
use crate::trace::Calls;

/// The kernel cannot end a call that we hold, so we look for its signals this often. With the timer's
/// rounding it stays within the 0.1 s that the manual promises.
const SIGNAL_PERIOD: Duration = Duration::from_millis(90);
/// Programs do not expect EINTR from a disk, so a signal that they handle ends a wait only once it
/// has outlasted any failover.
const SIGNAL_GRACE: Duration = Duration::from_secs(3);
/// These are routine, or stop the process for a while. They say nothing about the call.
const ROUTINE_SIGNALS: [i32; 8] = [
    libc::SIGCHLD,
    libc::SIGURG,
    libc::SIGWINCH,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGPROF,
    libc::SIGVTALRM,
];

static UNSEEN_CALLER: Once = Once::new();

#[derive(Clone, Copy)]
pub enum WaitLimit {
    /// For the servers.
    Timeout(Duration),
    /// For a lock: there is no limit, and any signal ends the wait.
    Unlimited,
}

pub fn run<T: Summary + Send + 'static>(
    runtime: &Handle,
    request: &Request,
    limit: WaitLimit,
    call: impl Future<Output = Result<T>> + Send + 'static,
    reply: impl FnOnce(Result<T>) + Send + 'static,
) {
    let (number, pid) = (request.unique().0, request.pid());
    let call = Calls::one(number).scope(Box::pin(call));
    inline_task::run(runtime, async move {
        let result = tokio::select! {
            biased;
            result = call => result,
            error = wait_for_abort(pid, limit) => Err(error),
        };
        log_result(number, &result);
        reply(result);
    });
}

async fn wait_for_abort(pid: u32, limit: WaitLimit) -> CallError {
    let began = Instant::now();
    loop {
        sleep(SIGNAL_PERIOD).await;
        let waited = began.elapsed();
        let ending = match limit {
            WaitLimit::Timeout(limit) if waited >= limit => return CallError::TimedOut,
            // The kernel turns every fatal signal into this one.
            WaitLimit::Timeout(_) if waited < SIGNAL_GRACE => signal_bit(libc::SIGKILL),
            WaitLimit::Timeout(_) => {
                ROUTINE_SIGNALS.into_iter().fold(!0, |all, s| all & !signal_bit(s))
            }
            WaitLimit::Unlimited => !0,
        };
        match Thread(pid).pending_signals(ending) {
            Some(1..) => return CallError::Interrupted,
            // The kernel's own calls have no caller either, but are never for a lock.
            None if matches!(limit, WaitLimit::Unlimited) => UNSEEN_CALLER.call_once(|| {
                log::warn!(
                    "a program waits for a lock from outside this client's pid namespace, so no signal \
                     can end its wait: run the client in the host's pid namespace"
                );
            }),
            _ => {}
        }
    }
}
