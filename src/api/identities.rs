//! Routes for one identity of an account.

use axum::Json;
use axum::extract::State;

use super::Shared;
use super::account_view::AccountView;
use super::extract::Path;
use super::problem::Problem;
use crate::balance::Tenure;
use crate::ledger::{IdentityChange, Page};
use crate::model::{AccountId, Identity, Invalid};

type Changed = Result<Json<AccountView>, Problem>;

async fn change(
    State(api): Shared,
    Path((id, identity)): Path<(AccountId, Identity)>,
    change: IdentityChange,
) -> Changed {
    api.view(api.engine.change_identity(id, identity, change).await?).await
}

/// Give an account an identity, or a range of numbers
///
/// 409 if another account has it.
#[utoipa::path(put, path = "/v1/accounts/{id}/identities/{identity}", operation_id = "add_identity",
    params(("id" = AccountId, Path), ("identity" = Identity, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn add(api: Shared, named: Path<(AccountId, Identity)>) -> Changed {
    change(api, named, IdentityChange::Add).await
}

/// Take an identity from an account
///
/// A number may be taken out of a range. Open sessions go on.
#[utoipa::path(delete, path = "/v1/accounts/{id}/identities/{identity}", operation_id = "remove_identity",
    params(("id" = AccountId, Path), ("identity" = Identity, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn remove(api: Shared, named: Path<(AccountId, Identity)>) -> Changed {
    change(api, named, IdentityChange::Remove).await
}

/// Stop the sessions that have named an identity, and refuse the requests that do
#[utoipa::path(post, path = "/v1/accounts/{id}/identities/{identity}/block", operation_id = "block_identity",
    params(("id" = AccountId, Path), ("identity" = Identity, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn block(api: Shared, named: Path<(AccountId, Identity)>) -> Changed {
    change(api, named, IdentityChange::Block).await
}

/// Let a blocked identity in again
#[utoipa::path(delete, path = "/v1/accounts/{id}/identities/{identity}/block", operation_id = "unblock_identity",
    params(("id" = AccountId, Path), ("identity" = Identity, Path)), responses((status = OK, body = AccountView)))]
pub(super) async fn unblock(api: Shared, named: Path<(AccountId, Identity)>) -> Changed {
    change(api, named, IdentityChange::Unblock).await
}

/// List the accounts that have had an identity, the first one first
#[utoipa::path(get, path = "/v1/identities/{identity}/holders", params(("identity" = Identity, Path)),
    responses((status = OK, body = Page<Tenure>)))]
pub(super) async fn holders(
    State(api): Shared,
    Path(identity): Path<Identity>,
) -> Result<Json<Page<Tenure>>, Problem> {
    if identity.is_range() {
        return Err(Invalid("name one number of the range".into()).into());
    }
    Ok(Json(Page { items: api.read(move |reader| reader.holders(&identity)).await?, next: None }))
}
