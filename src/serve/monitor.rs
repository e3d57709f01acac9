//! The HTTP port for Prometheus and for probes.

use std::{
    collections::VecDeque,
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use blobferry_access::Metrics;
use blobferry_dsi::Backend;
use hyper::{Response, StatusCode, header::CONTENT_TYPE, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{net::TcpListener, task::JoinHandle, time::timeout};
use tokio_util::sync::CancellationToken;

/// One more takes the place of the oldest, so that silent ones cannot keep a probe out.
const MAX_CONNECTIONS: usize = 32;
/// For a connection, which carries one request.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// A backend that takes longer is not ready.
const CHECK_TIME: Duration = Duration::from_secs(3);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(super) struct Monitor {
    pub(super) address: SocketAddr,
    /// Empty while the server starts.
    server: OnceLock<Watched>,
}

pub(super) struct Watched {
    pub(super) metrics: Metrics,
    pub(super) backend: Arc<dyn Backend>,
    pub(super) draining: CancellationToken,
}

impl Monitor {
    pub(super) fn start(listener: TcpListener) -> io::Result<Arc<Self>> {
        let monitor = Arc::new(Self { address: listener.local_addr()?, server: OnceLock::new() });
        tokio::spawn(monitor.clone().serve(listener));
        Ok(monitor)
    }

    pub(super) fn watch(&self, server: Watched) {
        self.server.get_or_init(|| server);
    }

    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let mut open = VecDeque::<JoinHandle<()>>::new();
        loop {
            let Ok((socket, _)) = listener.accept().await else {
                tokio::time::sleep(CHECK_TIME).await;
                continue;
            };
            open.retain(|task| !task.is_finished());
            if open.len() >= MAX_CONNECTIONS {
                open.pop_front().inspect(JoinHandle::abort);
            }
            let monitor = self.clone();
            open.push_back(tokio::spawn(async move {
                let service = service_fn(|request| monitor.answer(request.uri().path().to_owned()));
                let connection =
                    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
                let _ = timeout(CONNECTION_TIME, connection).await;
            }));
        }
    }

    async fn answer(&self, path: String) -> Result<Response<String>, Infallible> {
        let (status, text) = match (&*path, self.server.get()) {
            ("/healthz", _) => (StatusCode::OK, "ok\n".to_owned()),
            ("/metrics" | "/readyz", None) => (StatusCode::SERVICE_UNAVAILABLE, "starting\n".to_owned()),
            ("/metrics", Some(server)) => (StatusCode::OK, server.metrics.to_text()),
            ("/readyz", Some(server)) => match server.readiness().await {
                Ok(()) => (StatusCode::OK, "ready\n".to_owned()),
                Err(why) => (StatusCode::SERVICE_UNAVAILABLE, why + "\n"),
            },
            _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".to_owned()),
        };
        let mut response = Response::new(text);
        let kind = if path == "/metrics" { OPEN_METRICS } else { "text/plain; charset=utf-8" };
        response.headers_mut().insert(CONTENT_TYPE, hyper::header::HeaderValue::from_static(kind));
        *response.status_mut() = status;
        Ok(response)
    }
}

impl Watched {
    async fn readiness(&self) -> Result<(), String> {
        if self.draining.is_cancelled() {
            return Err("shutting down".to_owned());
        }
        let checked = timeout(CHECK_TIME, self.backend.check()).await;
        checked.map_err(|_| "the storage does not answer".to_owned())?.map_err(|error| error.to_string())
    }
}
