//! Routes about where the data is: a backup, and the nodes of a cluster.

use std::io::{self, BufWriter, Write};

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use super::Shared;
use super::listener::PATIENCE;
use super::problem::Problem;
use crate::cluster::ClusterView;
use crate::ledger::Reader;
use crate::store::backup;

const CHUNK_BYTES: usize = 256 << 10;

struct Chunks(mpsc::Sender<io::Result<Bytes>>, tokio::runtime::Handle);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let sent =
            self.1.block_on(self.0.send_timeout(Ok(Bytes::copy_from_slice(bytes)), PATIENCE));
        sent.map(|()| bytes.len()).map_err(|_| io::Error::other("the client has stopped reading"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// All that is stored, as it stood at one moment. `tariffa restore` reads it.
#[utoipa::path(get, path = "/v1/backup", responses((status = OK, body = String, content_type = "application/octet-stream")))]
pub(super) async fn back_up(State(api): Shared) -> impl IntoResponse {
    let (chunks, body) = mpsc::channel(4);
    let mut to = BufWriter::with_capacity(
        CHUNK_BYTES,
        Chunks(chunks.clone(), tokio::runtime::Handle::current()),
    );
    tokio::spawn(async move {
        let write = move |reader: Reader| {
            Ok(reader.source().with_snapshot(&mut |stored| backup::write(stored, &mut to))?)
        };
        if let Err(problem) = api.read(write).await {
            tracing::warn!(cause = problem.detail, "a backup has failed");
            let _ = chunks.try_send(Err(io::Error::other(problem.detail)));
        }
    });
    (
        [(header::CONTENT_TYPE, "application/octet-stream")],
        Body::from_stream(ReceiverStream::new(body)),
    )
}

/// The nodes, the shards, and who owns each partition.
#[utoipa::path(get, path = "/v1/cluster", responses((status = OK, body = ClusterView)))]
pub(super) async fn cluster(State(api): Shared) -> Result<Json<ClusterView>, Problem> {
    let alone = || Problem::new(StatusCode::NOT_FOUND, "this server has no [cluster] section");
    api.cluster.as_ref().map(|cluster| Json(cluster.view())).ok_or_else(alone)
}
