//! The latency, failures and bytes of calls.

use std::sync::OnceLock;
use std::time::Instant;

use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};

use crate::wire::Method;
use crate::wire::rpc::Frame;

struct Calls {
    registry: Registry,
    seconds: HistogramVec,
    failures: IntCounterVec,
    bytes: IntCounterVec,
}

static CALLS: OnceLock<Calls> = OnceLock::new();

/// Returns the registry that the counts go to.
pub(super) fn start_counting() -> &'static Registry {
    &CALLS.get_or_init(|| Calls::new().expect("the names are fixed, valid and distinct")).registry
}

impl Calls {
    fn new() -> prometheus::Result<Self> {
        let labels = ["side", "method"];
        // From a 4 KiB read on a fast network to a call that outlasts a failover.
        let buckets = prometheus::exponential_buckets(100e-6, 4.0, 9)?;
        let seconds =
            HistogramOpts::new("ringfs_call_seconds", "How long calls took").buckets(buckets);
        let failures =
            Opts::new("ringfs_call_failures_total", "Calls that got an error, or no answer");
        let bytes = Opts::new("ringfs_payload_bytes_total", "File data in requests and replies");
        let calls = Self {
            registry: Registry::new(),
            seconds: HistogramVec::new(seconds, &labels)?,
            failures: IntCounterVec::new(failures, &labels)?,
            bytes: IntCounterVec::new(bytes, &labels)?,
        };
        calls.registry.register(Box::new(calls.seconds.clone()))?;
        calls.registry.register(Box::new(calls.failures.clone()))?;
        calls.registry.register(Box::new(calls.bytes.clone()))?;
        Ok(calls)
    }
}

/// Times one call. If it is dropped with no reply, the call has failed.
pub(crate) struct Timer {
    side: &'static str,
    method: Method,
    began: Instant,
    bytes: usize,
    has_succeeded: bool,
}

impl Timer {
    pub fn start(side: &'static str, method: Method, request: &Frame) -> Option<Self> {
        let bytes = request.payload.len();
        CALLS.get().map(|_| Self {
            side,
            method,
            began: Instant::now(),
            bytes,
            has_succeeded: false,
        })
    }

    /// For a call that was never sent.
    pub fn cancel(timer: Option<Self>) {
        std::mem::forget(timer);
    }

    pub fn stop(timer: Option<Self>, reply: &Frame) {
        if let Some(mut timer) = timer {
            timer.bytes += reply.payload.len();
            timer.has_succeeded = !reply.is_refusal();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        let Some(calls) = CALLS.get() else { return };
        let labels = [self.side, self.method.label()];
        calls.seconds.with_label_values(&labels).observe(self.began.elapsed().as_secs_f64());
        calls.failures.with_label_values(&labels).inc_by((!self.has_succeeded).into());
        if self.bytes > 0 {
            calls.bytes.with_label_values(&labels).inc_by(self.bytes as u64);
        }
    }
}
