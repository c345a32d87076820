//! HTTP connections, with a bound on their number and on how long they may stall.

use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

const CONNECTIONS: usize = 256;
/// How long a client may take over a request's head, and again over its body.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// How long requests under way may take once the server stops.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

pub(super) async fn run(
    mut listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    stop: CancellationToken,
) {
    let (room, graceful) = (Arc::new(Semaphore::new(CONNECTIONS)), GracefulShutdown::new());
    loop {
        let accept = async {
            (room.clone().acquire_owned().await, axum::serve::Listener::accept(&mut listener).await)
        };
        let Some((place, (stream, from))) = stop.run_until_cancelled(accept).await else { break };
        let _ = stream.set_nodelay(true);
        let (service, tls, watcher) = (
            TowerToHyperService::new(router.clone().layer(Extension(from))),
            tls.clone(),
            graceful.watcher(),
        );
        tokio::spawn(async move {
            let stream = match tls {
                None => Either::Left(stream),
                Some(tls) => match tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
                    Ok(Ok(stream)) => Either::Right(stream),
                    failure => {
                        return tracing::warn!(%from, failure = ?failure.map(|refused| refused.err()), "no TLS handshake");
                    }
                },
            };
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(PATIENCE)
                .serve_connection(TokioIo::new(stream), service);
            let _ = watcher.watch(connection).await;
            drop(place);
        });
    }
    drop(listener);
    let _ = tokio::time::timeout(STOP_PATIENCE, graceful.shutdown()).await;
}
