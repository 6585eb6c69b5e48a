//! Runs disk work off the async threads.

use std::io;
use std::time::Duration;

const CLOSE_CHECK: Duration = Duration::from_millis(20);

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop this task too.
        Err(_) => std::future::pending().await,
    }
}

/// For work on a former node's files, which calls that are still running may hold open.
pub async fn once_closed<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Clone + Send + 'static,
) -> io::Result<T> {
    loop {
        match blocking(work.clone()).await {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                tokio::time::sleep(CLOSE_CHECK).await;
            }
            result => return result,
        }
    }
}
