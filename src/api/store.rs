//! Routes about where the data is: a backup, and the nodes of a cluster.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;

use super::Shared;
use super::problem::Problem;
use super::queries::{Kind, broke_off};
use crate::cluster::ClusterView;
use crate::ledger::Chore;
use crate::store::backup;

/// All that is stored, as it stood at one moment. `tariffa restore` reads it.
#[utoipa::path(get, path = "/v1/backup", responses((status = OK, body = String, content_type = "application/octet-stream")))]
pub(super) async fn back_up(State(api): Shared) -> Response {
    api.clone().download(Kind::Backup, "application/octet-stream", move |reader, to| {
        reader.source().with_snapshot(&mut |stored| backup::write(stored, &mut *to))?;
        to.flush().map_err(broke_off).map(|()| api.note_chore(Chore::Backup, 0))
    })
}

/// The nodes, the shards, and who owns each partition.
#[utoipa::path(get, path = "/v1/cluster", responses((status = OK, body = ClusterView)))]
pub(super) async fn cluster(State(api): Shared) -> Result<Json<ClusterView>, Problem> {
    let alone = || Problem::new(StatusCode::NOT_FOUND, "this server has no [cluster] section");
    api.cluster.as_ref().map(|cluster| Json(cluster.view())).ok_or_else(alone)
}
