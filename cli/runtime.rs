//! The async runtime, and the signals that stop a process.

use std::io;

use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

/// One socket's packets keep no more than this many threads busy.
const MAX_WORKERS: usize = 8;

/// Half the cores are left to the disk and FUSE threads, and to the programs being served.
pub fn build() -> io::Result<Runtime> {
    let chosen = std::env::var("RINGFS_THREADS").ok().and_then(|count| count.parse().ok());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = chosen.unwrap_or((cores / 2).min(MAX_WORKERS)).max(1);
    Builder::new_multi_thread().worker_threads(workers).enable_all().build()
}

/// With one thread.
pub fn build_small() -> io::Result<Runtime> {
    Builder::new_multi_thread().worker_threads(1).enable_all().build()
}

/// Runs a command to its end, and waits for no background thread, which may be stuck in a disk.
pub fn run<T>(command: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    let runtime = build()?;
    let result = runtime.block_on(command);
    runtime.shutdown_background();
    result
}

/// Resolves on SIGTERM or SIGINT.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
