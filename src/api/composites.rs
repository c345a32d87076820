//! The service broker's routes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;

use super::extract::{Body, Path};
use super::problem::Problem;
use super::queries::Kind;
use super::secrets::random_bytes;
use super::{Api, Shared};
use crate::aggregator::{Composite, CompositeView};
use crate::ledger::{LedgerError, Named, Opening, commands};
use crate::model::{
    AccountId, Action, CompositeOrder, CreditRequest, Identity, Invalid, Quantities, RequestKind,
    ServiceRequest, SessionId, Unit, Units, limits,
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
    /// An account's id may look like an identity, and then the account is meant.
    async fn named(&self, account: AccountId) -> Result<Named, Problem> {
        let Ok(identity) = account.to_string().parse::<Identity>() else {
            return Ok(Named::Account(account));
        };
        self.query(Kind::Lookup, move |reader| match reader.account(&account) {
            Err(LedgerError::NoAccount(_)) => Ok(Named::Identities(vec![identity])),
            found => found.map(|_| Named::Account(account)),
        })
        .await
    }

    /// Asks whether a user's funds cover a composite's estimate, wherever they are kept.
    async fn verify(&self, user: &[Identity], composite: &str) -> Result<(), Problem> {
        let composition = self.publisher.composition(composite).await;
        let Some(composition) = composition.filter(|known| !known.estimate.is_zero()) else {
            return Ok(());
        };
        let id = hex::encode(random_bytes()?).parse()?;
        let mut check = CreditRequest::new(id, 0, RequestKind::Event(Action::CheckBalance));
        check.identities = user.into();
        check.conditions.service = Some(Composite::paid_service(&composition).into());
        let asked = Some(Quantities::only(Unit::Money, Units::of_amount(composition.estimate)));
        check.services = vec![ServiceRequest { asked, ..ServiceRequest::default() }];
        let reply = self.engine.run(commands::credit(check, None)).await?;
        if let Some(refusal) = reply.refusal {
            return Err(
                LedgerError::Refused(refusal, "the user's home does not allow it".into()).into()
            );
        } else if reply.enough_credit == Some(true) {
            return Ok(());
        }
        let cause =
            format!("the user's funds do not cover the estimate of {}", composition.estimate);
        Err(Problem::new(StatusCode::PAYMENT_REQUIRED, cause))
    }

    async fn order(&self, id: SessionId, order: CompositeOrder) -> Answer {
        Ok(Json(self.engine.run(commands::order(id, None, order)).await?))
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
    let opening = Opening { subscriber: api.named(account).await?, charging_id };
    if let Named::Identities(user) = &opening.subscriber
        && api.engine.run(commands::composite(id.clone())).await.is_err()
    {
        api.verify(user, &composite).await?;
    }
    let order =
        CompositeOrder { composite: Some(composite), add: components, ..CompositeOrder::default() };
    Ok((
        StatusCode::CREATED,
        Json(api.engine.run(commands::order(id, Some(opening), order)).await?),
    ))
}

/// Show a composite, with its running cost
#[utoipa::path(get, path = "/v1/composites/{id}", operation_id = "show_composite", params(("id" = SessionId, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn show(State(api): Shared, Path(id): Path<SessionId>) -> Answer {
    Ok(Json(api.engine.run(commands::composite(id)).await?))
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
