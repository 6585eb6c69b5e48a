//! Prometheus metrics. Nothing is counted until [`serve`] is called.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use prometheus::{
    CounterVec, GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry, TextEncoder,
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::map::ClusterMap;
use crate::rpc::Frame;
use crate::wire::Method;

const MAX_SCRAPES: usize = 8;
const MAX_REQUEST_BYTES: u64 = 8192;
const SCRAPE_LIMIT: Duration = Duration::from_secs(5);

struct Calls {
    registry: Registry,
    seconds: HistogramVec,
    failures: IntCounterVec,
    bytes: IntCounterVec,
}

static CALLS: OnceLock<Calls> = OnceLock::new();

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
        let labels = [self.side, &format!("{:?}", self.method)];
        calls.seconds.with_label_values(&labels).observe(self.began.elapsed().as_secs_f64());
        calls.failures.with_label_values(&labels).inc_by((!self.has_succeeded).into());
        if self.bytes > 0 {
            calls.bytes.with_label_values(&labels).inc_by(self.bytes as u64);
        }
    }
}

/// Figures that are read at the moment of a scrape.
#[derive(Default)]
pub struct Readings(Registry);

impl Readings {
    /// A name that ends in `_total` is a counter.
    pub fn add(&self, name: &str, help: &str, value: u64) {
        self.add_by(name, help, &[], [(Vec::new(), value as f64)]);
    }

    fn add_by(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        values: impl IntoIterator<Item = (Vec<String>, f64)>,
    ) {
        let options = Opts::new(name, help);
        let registered = if name.ends_with("_total") {
            CounterVec::new(options, labels).and_then(|counters| {
                values
                    .into_iter()
                    .for_each(|(labels, value)| counters.with_label_values(&labels).inc_by(value));
                self.0.register(Box::new(counters))
            })
        } else {
            GaugeVec::new(options, labels).and_then(|gauges| {
                values
                    .into_iter()
                    .for_each(|(labels, value)| gauges.with_label_values(&labels).set(value));
                self.0.register(Box::new(gauges))
            })
        };
        registered.expect("the names are fixed, valid and distinct");
    }

    /// What every process knows from the cluster map.
    pub fn add_map(&self, map: &ClusterMap) {
        self.add("ringfs_map_epoch", "The newest cluster map that this process has", map.epoch.0);
        let by_server = |name, help, value: fn(&crate::map::Server) -> u32| {
            let values = map.servers.values().map(|s| (vec![s.spec.name.clone()], value(s).into()));
            self.add_by(name, help, &["server"], values);
        };
        by_server("ringfs_server_up", "Whether the map has the server up", |s| s.is_up().into());
        by_server("ringfs_failovers_total", "Times that the server failed", |s| s.history.failures);
        let by_class = |name, help, value: fn(&crate::map::Coverage) -> usize| {
            let values =
                map.classes.keys().map(|&c| (vec![c.to_string()], value(&map.coverage(c)) as f64));
            self.add_by(name, help, &["class"], values);
        };
        by_class("ringfs_chains_below_depth", "Chains with too few current copies", |c| {
            c.below_depth
        });
        by_class("ringfs_chains_unavailable", "Chains with no current member up", |c| {
            c.unavailable
        });
        by_class("ringfs_chains_missing_target", "Chains short of their reliability", |c| {
            c.missing_target
        });
        by_class("ringfs_reliability_copies", "Chain members that a target adds or moves", |c| {
            c.extra_copies
        });
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot serve metrics at {address}: {cause}; give another `metrics` address")]
pub struct MetricsError {
    address: String,
    cause: io::Error,
}

pub async fn bind(address: &str) -> Result<TcpListener, MetricsError> {
    TcpListener::bind(address)
        .await
        .map_err(|cause| MetricsError { address: address.into(), cause })
}

/// Answers scrapes for ever. `read` adds this process's own figures to each.
pub async fn serve(listener: TcpListener, read: impl Fn(&Readings) + Send + Sync + 'static) {
    let calls =
        CALLS.get_or_init(|| Calls::new().expect("the names are fixed, valid and distinct"));
    let render = Arc::new(move || {
        let readings = Readings::default();
        read(&readings);
        let families = [calls.registry.gather(), readings.0.gather()].concat();
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    });
    let scrapes = Arc::new(Semaphore::new(MAX_SCRAPES));
    while let Ok(turn) = scrapes.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(SCRAPE_LIMIT).await;
            continue;
        };
        let render = render.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(SCRAPE_LIMIT, answer(stream, &*render)).await;
            drop(turn);
        });
    }
}

async fn answer(mut stream: TcpStream, render: &impl Fn() -> String) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match request.split([' ', '?']).take(2).collect::<Vec<_>>()[..] {
        ["GET", "/metrics" | "/"] => ("200 OK", render()),
        _ => ("404 Not Found", "Only GET /metrics is served.\n".into()),
    };
    let (kind, length) = (prometheus::TEXT_FORMAT, body.len());
    let reply = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n{body}"
    );
    stream.write_all(reply.as_bytes()).await
}
