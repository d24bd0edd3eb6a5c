//! `/metrics` and `/health`, over plain HTTP.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use mlcache_config::HostPort;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tracing::info;

use crate::Metrics;

const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// For a connection's one request and its response.
const TIME_LIMIT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

pub trait Watched: Send + Sync + 'static {
    fn measure(&self, metrics: &mut Metrics);

    /// The error says what is wrong.
    fn health(&self) -> Result<(), String> {
        Ok(())
    }
}

/// Returns once it is listening.
pub async fn serve_http(address: &HostPort, daemon: Arc<impl Watched>) -> anyhow::Result<()> {
    let listener = TcpListener::bind(address.as_str()).await;
    let listener = listener.with_context(|| format!("--metrics {address}: cannot listen there"))?;
    info!(address = %listener.local_addr()?, "serving metrics");
    tokio::spawn(async move {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            let daemon = daemon.clone();
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(respond(&request, &*daemon)))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                // A client's fault is its own concern.
                let _ = timeout(TIME_LIMIT, connection).await;
                drop(place);
            });
        }
    });
    Ok(())
}

fn respond(request: &Request<Incoming>, daemon: &impl Watched) -> Response<String> {
    let (status, body) = match request.uri().path() {
        _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
            (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".to_owned())
        }
        "/metrics" => {
            let mut metrics = Metrics::default();
            daemon.measure(&mut metrics);
            (StatusCode::OK, metrics.into_text())
        }
        "/health" => match daemon.health() {
            Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
            Err(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
        },
        _ => (
            StatusCode::NOT_FOUND,
            "there are /metrics and /health\n".to_owned(),
        ),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let plain = HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, plain);
    response
}
