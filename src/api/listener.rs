//! HTTP connections, with a bound on their number and on how long they may stall.
//!
//! When all places are taken, the connection that has been idle longest makes way. If none is idle,
//! a new one gets a spare place, on which only the routes of `status` are served.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::IntoResponse;
use hashlink::LinkedHashMap;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;

use super::problem::Problem;
use crate::host::descriptors;

const USUAL: usize = 1024;
const SPARE: usize = 64;
pub(crate) const CONNECTIONS: usize = USUAL + SPARE;
const ALWAYS_SERVED: [&str; 3] = ["/healthz", "/readyz", "/metrics"];
/// How long a client may take over a request's head, again over its body, and to read what we send.
pub(super) const PATIENCE: Duration = Duration::from_secs(30);
/// A connection that has been idle for less than this is about to send.
const IDLE: Duration = Duration::from_millis(250);
/// How long requests under way may take once the server stops.
const STOP_PATIENCE: Duration = Duration::from_secs(3);

struct Places {
    room: Arc<Semaphore>,
    /// Those that may be closed, by their addresses, with since when. The longest idle comes first.
    idle: Mutex<LinkedHashMap<SocketAddr, (Instant, CancellationToken)>>,
}

impl Places {
    fn new(count: usize) -> Arc<Self> {
        Arc::new(Self { room: Semaphore::new(count).into(), idle: Mutex::default() })
    }

    fn idle(&self) -> MutexGuard<'_, LinkedHashMap<SocketAddr, (Instant, CancellationToken)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A free place, or that of a connection which has been idle for at `least` so long.
    async fn take(self: &Arc<Self>, from: SocketAddr, least: Duration) -> Option<Place> {
        if self.room.available_permits() == 0 {
            let mut idle = self.idle();
            idle.front().filter(|(_, (since, _))| since.elapsed() >= least)?;
            idle.pop_front()?.1.1.cancel();
        }
        let _permit = self.room.clone().acquire_owned().await.ok()?;
        let place = Place { places: self.clone(), from, closed: CancellationToken::new(), _permit };
        place.rest();
        Some(place)
    }
}

struct Place {
    places: Arc<Places>,
    from: SocketAddr,
    closed: CancellationToken,
    _permit: OwnedSemaphorePermit,
}

impl Place {
    fn rest(&self) {
        self.places.idle().insert(self.from, (Instant::now(), self.closed.clone()));
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.places.idle().remove(&self.from);
    }
}

/// Keeps a connection from being closed for another, from a request's head to its answer's end.
struct Busy(Arc<Place>);

impl Busy {
    fn new(place: &Arc<Place>) -> Self {
        place.places.idle().remove(&place.from);
        Self(place.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.rest();
    }
}

pub(super) async fn run(
    mut listener: TcpListener,
    tls: Option<TlsAcceptor>,
    router: Router,
    stop: CancellationToken,
) {
    let [usual, spare] = [USUAL, SPARE].map(|count| Places::new(descriptors::share(count)));
    let graceful = GracefulShutdown::new();
    while let Some((stream, from)) =
        stop.run_until_cancelled(axum::serve::Listener::accept(&mut listener)).await
    {
        let (place, is_spare) = match usual.take(from, IDLE).await {
            None => (spare.take(from, Duration::ZERO).await, true),
            place => (place, false),
        };
        let Some(place) = place.map(Arc::new) else { continue };
        let serving = serve(
            stream,
            tls.clone(),
            router.clone(),
            (place.clone(), is_spare),
            graceful.watcher(),
        );
        tokio::spawn(async move { place.closed.run_until_cancelled(serving).await });
    }
    drop(listener);
    let _ = tokio::time::timeout(STOP_PATIENCE, graceful.shutdown()).await;
}

async fn serve(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    (place, is_spare): (Arc<Place>, bool),
    watcher: Watcher,
) {
    let _ = stream.set_nodelay(true);
    let (from, mut stream) = (place.from, Box::pin(TimeoutWriter::new(stream)));
    stream.as_mut().set_timeout_pinned(Some(PATIENCE));
    let stream = match tls {
        None => Either::Left(stream),
        Some(tls) => match tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
            Ok(Ok(stream)) => Either::Right(stream),
            failure => {
                return tracing::warn!(%from, failure = ?failure.map(|refused| refused.err()), "no TLS handshake");
            }
        },
    };
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: Request<Incoming>| {
        let busy = (!is_spare).then(|| Busy::new(&place));
        request.extensions_mut().insert(from);
        let is_served = !is_spare || ALWAYS_SERVED.contains(&request.uri().path());
        let answer = is_served.then(|| router.call(request));
        async move {
            let response = match answer {
                Some(answer) => answer.await?,
                None => {
                    let full =
                        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "all connections are busy");
                    ([(header::RETRY_AFTER, HeaderValue::from(1))], full).into_response()
                }
            };
            Ok::<_, Infallible>(response.map(|body| {
                body.map_err(move |error| {
                    let _until_the_body_ends = &busy;
                    error
                })
            }))
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .keep_alive(!is_spare)
        .serve_connection(TokioIo::new(stream), service);
    let _ = watcher.watch(connection).await;
}
