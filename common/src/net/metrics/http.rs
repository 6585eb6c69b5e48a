//! Answers scrapes.

use std::future::ready;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::TextEncoder;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::calls;
use super::readings::Readings;

const MAX_SCRAPES: usize = 8;
const MAX_REQUEST_BYTES: usize = 8192;
const SCRAPE_LIMIT: Duration = Duration::from_secs(5);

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
    let calls = calls::start_counting();
    let render = Arc::new(move || {
        let readings = Readings::default();
        read(&readings);
        let families = [calls.gather(), readings.0.gather()].concat();
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    });
    let mut http = http1::Builder::new();
    // An idle connection would keep one of the few permits.
    http.keep_alive(false).half_close(true).max_buf_size(MAX_REQUEST_BYTES);
    let scrapes = Arc::new(Semaphore::new(MAX_SCRAPES));
    while let Ok(permit) = scrapes.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(SCRAPE_LIMIT).await;
            continue;
        };
        let render = render.clone();
        let service = service_fn(move |request| ready(answer(&request, &*render)));
        let connection = http.serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _ = tokio::time::timeout(SCRAPE_LIMIT, connection).await;
            drop(permit);
        });
    }
}

fn answer<B>(
    request: &Request<B>,
    render: &impl Fn() -> String,
) -> hyper::http::Result<Response<String>> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET, "/metrics" | "/") => (StatusCode::OK, render()),
        _ => (StatusCode::NOT_FOUND, "Only GET /metrics is served.\n".into()),
    };
    Response::builder().status(status).header(CONTENT_TYPE, prometheus::TEXT_FORMAT).body(body)
}
