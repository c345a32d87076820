//! The service broker's routes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use super::extract::{Body, Path};
use super::problem::Problem;
use super::{Api, Shared};
use crate::aggregator::CompositeView;
use crate::engine::Opening;
use crate::model::{
    AccountId, Action, CompositeOrder, CreditRequest, Guest, Identity, Invalid, Quantities,
    RequestKind, ServiceRequest, SessionId, Unit, Units, limits,
};

type Answer = Result<Json<CompositeView>, Problem>;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewComposite {
    id: SessionId,
    /// An account's id, or the identity of a partner's user.
    account: AccountId,
    /// Its id in the catalog.
    composite: String,
    /// Those to add at once.
    #[serde(default)]
    components: Vec<String>,
    /// The IMS-Charging-Identifier that picks it; its id does so too.
    charging_id: Option<String>,
}

impl Api {
    /// The guest that `account` names, unless it is an account or an identity of ours.
    async fn guest(&self, account: &AccountId) -> Result<Option<Guest>, Problem> {
        let Some(guest) = account
            .to_string()
            .parse::<Identity>()
            .ok()
            .and_then(|user| self.federation.guest(&[user]))
        else {
            return Ok(None);
        };
        let (account, user) = (account.clone(), guest.user.clone());
        let is_ours = self
            .read(move |reader| {
                Ok(reader.account(&account).is_ok() || reader.account_of(&user)?.is_some())
            })
            .await?;
        Ok((!is_ours).then_some(guest))
    }

    /// Asks a guest's home whether it would pay a composite's estimate.
    async fn verify_at_home(&self, guest: &Guest, composite: &str) -> Result<(), Problem> {
        let Some(composition) = self.publisher.composition(composite).await else { return Ok(()) };
        let estimate = Units(composition.estimate.millionths().try_into().unwrap_or(0).max(1));
        let mut check = CreditRequest::new(
            hex::encode(super::secrets::random_bytes()?).parse()?,
            0,
            RequestKind::Event(Action::CheckBalance),
        );
        (check.identities, check.conditions.service) = (
            vec![guest.user.clone()],
            composition
                .components
                .iter()
                .find(|component| component.sponsor.is_none())
                .or(composition.components.first())
                .map(|component| component.service.clone()),
        );
        check.services = vec![ServiceRequest {
            asked: Some(Quantities::only(Unit::Money, estimate)),
            ..ServiceRequest::default()
        }];
        if self.credit(check, None).await?.enough_credit == Some(true)
            || composition.estimate.is_zero()
        {
            return Ok(());
        }
        Err(Problem::new(
            StatusCode::PAYMENT_REQUIRED,
            format!("the user's home does not cover the estimate of {}", composition.estimate),
        ))
    }

    async fn order(&self, id: SessionId, order: CompositeOrder) -> Answer {
        Ok(Json(self.engine.order(id, None, order).await?))
    }
}

/// Open a composite
///
/// 402 if the funds do not cover its estimate. The same request again keeps it from timing out.
#[utoipa::path(post, path = "/v1/composites", operation_id = "open_composite", request_body = NewComposite, responses((status = CREATED, body = CompositeView)))]
pub(super) async fn open(
    State(api): Shared,
    Body(new): Body<NewComposite>,
) -> Result<(StatusCode, Json<CompositeView>), Problem> {
    let NewComposite { id, account, composite, components, charging_id } = new;
    if components.len() > limits::COMPONENTS
        || charging_id.as_ref().is_some_and(|id| id.len() > limits::TEXT_BYTES)
    {
        return Err(Invalid(format!(
            "name at most {} components, and a charging_id of at most {} bytes",
            limits::COMPONENTS,
            limits::TEXT_BYTES
        ))
        .into());
    }
    let guest = api.guest(&account).await?;
    if let Some(guest) = &guest
        && api.engine.composite(id.clone()).await.is_err()
    {
        api.verify_at_home(guest, &composite).await?;
    }
    let account = guest.as_ref().map_or(account, |guest| AccountId::of_partner(&guest.realm));
    let order =
        CompositeOrder { composite: Some(composite), add: components, ..CompositeOrder::default() };
    Ok((
        StatusCode::CREATED,
        Json(api.engine.order(id, Some(Opening { account, guest, charging_id }), order).await?),
    ))
}

/// Show a composite, with its running cost
#[utoipa::path(get, path = "/v1/composites/{id}", operation_id = "show_composite", params(("id" = SessionId, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn show(State(api): Shared, Path(id): Path<SessionId>) -> Answer {
    Ok(Json(api.engine.composite(id).await?))
}

/// End a composite
///
/// Its record is written when its components' sessions have reported.
#[utoipa::path(delete, path = "/v1/composites/{id}", operation_id = "end_composite", params(("id" = SessionId, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn end(State(api): Shared, Path(id): Path<SessionId>) -> Answer {
    api.order(id, CompositeOrder { end: true, ..CompositeOrder::default() }).await
}

/// Add a component
#[utoipa::path(put, path = "/v1/composites/{id}/components/{service}", params(("id" = SessionId, Path), ("service" = String, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn add_component(
    State(api): Shared,
    Path((id, service)): Path<(SessionId, String)>,
) -> Answer {
    api.order(id, CompositeOrder { add: vec![service], ..CompositeOrder::default() }).await
}

/// Remove a component
#[utoipa::path(delete, path = "/v1/composites/{id}/components/{service}", params(("id" = SessionId, Path), ("service" = String, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn remove_component(
    State(api): Shared,
    Path((id, service)): Path<(SessionId, String)>,
) -> Answer {
    api.order(id, CompositeOrder { remove: vec![service], ..CompositeOrder::default() }).await
}
