//! Running queries. Each kind waits only for its own, so that no long one holds up a short one.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use super::Api;
use super::listener::PATIENCE;
use super::problem::Problem;
use crate::ledger::{self, LedgerError, Lists, Page, Reader};

/// Pages of JSON, one a line.
const ALL_PAGES: &str = "application/x-ndjson";
const CHUNK_BYTES: usize = 256 << 10;

#[derive(Clone, Copy)]
pub(super) enum Kind {
    /// A few keys, as for a token. Charging by HTTP needs no other.
    Lookup,
    Page,
    /// It goes through a whole table or deck.
    Long,
    /// These go only as fast as their clients read.
    Export,
    Backup,
}

/// How many of each kind may run at once, and how many traces and re-ratings.
pub(crate) struct Turns {
    queries: [Arc<Semaphore>; 5],
    pub(super) traces: Arc<Semaphore>,
    pub(super) reratings: Arc<Semaphore>,
}

impl Default for Turns {
    fn default() -> Self {
        let turns = |count| Arc::new(Semaphore::new(count));
        Self { queries: [32, 8, 4, 8, 4].map(turns), traces: turns(4), reratings: turns(2) }
    }
}

/// The body of an answer, for a thread that may block.
struct Chunks<'a> {
    to: mpsc::Sender<io::Result<Bytes>>,
    reader: &'a Reader,
}

impl Write for Chunks<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (began, mut chunk) = (Instant::now(), Ok(Bytes::copy_from_slice(bytes)));
        while began.elapsed() < PATIENCE {
            if self.reader.source().is_reopening() {
                return Err(io::Error::other("the store is being opened again"));
            }
            let sent = self.to.send_timeout(chunk, Duration::from_millis(200));
            match tokio::runtime::Handle::current().block_on(sent) {
                Ok(()) => return Ok(bytes.len()),
                Err(SendTimeoutError::Timeout(unsent)) => chunk = unsent,
                Err(SendTimeoutError::Closed(_)) => break,
            }
        }
        Err(io::Error::other("the client has stopped reading"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) fn broke_off(error: impl ToString) -> LedgerError {
    LedgerError::Unavailable(error.to_string())
}

impl Api {
    /// Runs a query where it may block.
    pub(super) async fn query<T: Send + 'static>(
        &self,
        kind: Kind,
        query: impl FnOnce(Reader) -> ledger::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.turns.queries[kind as usize].clone().acquire_owned().await;
        let reader = self.engine.reader();
        let result = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            query(reader)
        });
        let failed = |_| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the query failed");
        Ok(result.await.map_err(failed)??)
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(Reader) -> ledger::Result<T> + Send + 'static,
    ) -> Result<T, Problem> {
        self.query(Kind::Page, query).await
    }

    /// An answer that is sent as it is written. If that fails, the connection is closed before its end.
    pub(super) fn download(
        self: Arc<Self>,
        kind: Kind,
        media_type: &'static str,
        write: impl FnOnce(&Reader, &mut dyn Write) -> ledger::Result<()> + Send + 'static,
    ) -> Response {
        let (chunks, body) = mpsc::channel(4);
        tokio::spawn(async move {
            let to = chunks.clone();
            let written = self.query(kind, move |reader| {
                let mut to = BufWriter::with_capacity(CHUNK_BYTES, Chunks { to, reader: &reader });
                let written = write(&reader, &mut to).and_then(|()| to.flush().map_err(broke_off));
                drop(to.into_parts());
                written
            });
            if let Err(problem) = written.await {
                tracing::warn!(cause = problem.detail, "a download has broken off");
                let _ = chunks.send(Err(io::Error::other(problem.detail))).await;
            }
        });
        let body = Body::from_stream(ReceiverStream::new(body));
        ([(header::CONTENT_TYPE, media_type)], body).into_response()
    }

    /// One page or, if the client accepts that, all pages as they are at one moment. `page` gets
    /// the `next` of the one before.
    pub(super) async fn list<T: Serialize + Send + 'static>(
        self: Arc<Self>,
        headers: &HeaderMap,
        page: impl Fn(Lists<'_>, Option<&str>) -> ledger::Result<Page<T>> + Clone + Send + 'static,
    ) -> Result<Response, Problem> {
        let (first_page, wants_all) =
            (page.clone(), headers.get(header::ACCEPT).is_some_and(|own| own == ALL_PAGES));
        // Writing a large page takes too long for the threads that Diameter shares.
        let only_page = self.read(move |reader| {
            let first = first_page(reader.lists(), None)?;
            Ok((first.next.is_none() || !wants_all).then(|| Json(first).into_response()))
        });
        if let Some(answer) = only_page.await? {
            return Ok(answer);
        }
        Ok(self.download(Kind::Export, ALL_PAGES, move |reader, to| {
            reader.with_lists(|lists| {
                let mut cursor = None;
                loop {
                    let page = page(lists, cursor.as_deref())?;
                    serde_json::to_writer(&mut *to, &page).map_err(broke_off)?;
                    writeln!(to).map_err(broke_off)?;
                    let Some(next) = page.next else { return Ok(()) };
                    cursor = Some(next);
                }
            })
        }))
    }
}
