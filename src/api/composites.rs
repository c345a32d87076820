//! The service broker's routes.

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Body, Path, Query};
use super::problem::Problem;
use super::queries::Kind;
use super::secrets::random_bytes;
use super::sight::Sight;
use super::{Api, Shared};
use crate::aggregator::{Claim, Composite, CompositeView};
use crate::ledger::{LedgerError, Named, Opening, commands};
use crate::model::{
    AccountId, Action, Amount, Chosen, CompositeOrder, CreditRequest, Identity, Invalid,
    Quantities, Refusal, RequestKind, ServiceRequest, SessionId, Unit, Units, limits,
};

type Answer = Result<Json<CompositeView>, Problem>;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewComposite {
    /// Only a dry run needs none.
    id: Option<SessionId>,
    /// An account's id, or the identity of a partner's user.
    account: AccountId,
    /// Its id in the catalog.
    composite: String,
    /// Those to add at once.
    #[serde(default)]
    components: Vec<NewComponent>,
    /// The IMS-Charging-Identifier that picks it; its id does so too.
    charging_id: Option<String>,
    /// Answer as if it were opened, but open and hold nothing.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "a component is a service's id, or has `service` and may have `operator` and `charging_key`"
)]
enum NewComponent {
    Service(String),
    Chosen { service: String, operator: Option<String>, charging_key: Option<ChargingKey> },
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged)]
enum ChargingKey {
    Name(String),
    RatingGroup(u32),
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Choice {
    /// Who delivers it.
    operator: Option<String>,
    charging_key: Option<String>,
}

fn uncovered(estimate: Amount) -> Problem {
    let cause = format!("the user's funds do not cover the estimate of {estimate}");
    Problem::new(StatusCode::PAYMENT_REQUIRED, cause)
}

fn adding(chosen: Vec<Chosen>) -> CompositeOrder {
    CompositeOrder {
        add: chosen.iter().map(|own| own.service.clone()).collect(),
        chosen,
        ..CompositeOrder::default()
    }
}

impl From<NewComponent> for Chosen {
    fn from(new: NewComponent) -> Self {
        let name = |key| match key {
            ChargingKey::Name(name) => name,
            ChargingKey::RatingGroup(group) => group.to_string(),
        };
        match new {
            NewComponent::Service(service) => Self { service, operator: None, key: None },
            NewComponent::Chosen { service, operator, charging_key } => {
                Self { service, operator, key: charging_key.map(name) }
            }
        }
    }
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

    /// Asks a home that holds no estimate whether the user's funds cover it now.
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
        Err(uncovered(composition.estimate))
    }

    /// Has a roamer's home hold the estimate by `claim`, or check it if it cannot.
    async fn ask_home(
        &self,
        claim: Option<Claim>,
        user: &[Identity],
        composite: &str,
    ) -> Result<(), Problem> {
        let outline = claim.as_ref().and_then(|own| own.itemised.as_ref()?.composite.as_ref());
        let estimate = outline.map(|own| own.estimate);
        let is_held = match claim {
            Some(claim) => self.federation.hold_estimate(claim).await,
            None => Ok(!user
                .iter()
                .any(|own| self.federation.home_of(own).is_some_and(|home| home.plain.is_some()))),
        };
        match is_held {
            Ok(true) => Ok(()),
            Ok(false) => self.verify(user, composite).await,
            Err(Refusal::NoCredit) => Err(uncovered(estimate.unwrap_or_default())),
            Err(refusal) => Err(LedgerError::Refused(
                refusal,
                "the user's home does not allow it, or does not answer".into(),
            )
            .into()),
        }
    }

    async fn order(&self, id: SessionId, order: CompositeOrder) -> Answer {
        let view = self.engine.run(commands::order(id.clone(), None, order)).await?;
        // The home lets go of an estimate whose broker it takes for silent.
        if !self.federation.partners().is_empty()
            && let Some((claim, _)) = self.engine.run(commands::estimate_claim(id)).await?
        {
            let _ = self.federation.hold_estimate(claim).await;
        }
        Ok(Json(view))
    }
}

/// Open a composite
///
/// 402 if the funds do not cover its estimate. The same request again keeps it from timing out.
#[utoipa::path(post, path = "/v1/composites", operation_id = "open_composite", request_body = NewComposite, responses((status = CREATED, body = CompositeView), (status = OK, body = CompositeView, description = "A dry run")))]
pub(super) async fn open(
    State(api): Shared,
    Body(new): Body<NewComposite>,
) -> Result<(StatusCode, Json<CompositeView>), Problem> {
    let NewComposite { id, account, composite, components, charging_id, dry_run } = new;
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
    let user =
        if let Named::Identities(user) = &opening.subscriber { user.clone() } else { Vec::new() };
    let order = CompositeOrder {
        composite: Some(composite.clone()),
        ..adding(components.into_iter().map(Chosen::from).collect())
    };
    if dry_run {
        let id = id.map_or_else(|| Ok::<_, Problem>(hex::encode(random_bytes()?).parse()?), Ok)?;
        let (mut view, claim) = api.engine.run(commands::check_order(id, opening, order)).await?;
        api.ask_home(claim, &user, &composite).await?;
        view.state = "checked".into();
        return Ok((StatusCode::OK, Json(view)));
    }
    let id =
        id.ok_or_else(|| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "missing field `id`"))?;
    if !user.is_empty() && api.engine.run(commands::composite(id.clone())).await.is_err() {
        api.ask_home(None, &user, &composite).await?;
    }
    let view = api.engine.run(commands::order(id.clone(), Some(opening), order)).await?;
    if !user.is_empty()
        && let Some((claim, was_held)) =
            api.engine.run(commands::estimate_claim(id.clone())).await?
    {
        let (name, held) = (claim.id.clone(), api.ask_home(Some(claim), &user, &composite).await);
        if !was_held {
            api.engine.run(commands::estimate_replied(id, name, held.is_ok())).await?;
            held?;
        }
    }
    Ok((StatusCode::CREATED, Json(view)))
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
#[utoipa::path(put, path = "/v1/composites/{id}/components/{service}", params(("id" = SessionId, Path), ("service" = String, Path), Choice),
    responses((status = OK, body = CompositeView)))]
pub(super) async fn add_component(
    State(api): Shared,
    Path((id, service)): Path<(SessionId, String)>,
    Query(Choice { operator, charging_key }): Query<Choice>,
) -> Answer {
    api.order(id, adding(vec![Chosen { service, operator, key: charging_key }])).await
}

/// Remove a component
#[utoipa::path(delete, path = "/v1/composites/{id}/components/{service}", params(("id" = SessionId, Path), ("service" = String, Path)), responses((status = OK, body = CompositeView)))]
pub(super) async fn remove_component(
    State(api): Shared,
    Path((id, service)): Path<(SessionId, String)>,
) -> Answer {
    api.order(id, CompositeOrder { remove: vec![service], ..CompositeOrder::default() }).await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Running {
    items: Vec<CompositeView>,
    /// There are more than these.
    more: bool,
}

/// List up to 100 running composites that an account uses or pays for
#[utoipa::path(get, path = "/v1/accounts/{id}/composites", operation_id = "list_composites", params(("id" = AccountId, Path)), responses((status = OK, body = Running)))]
pub(super) async fn list(
    State(api): Shared,
    sight: Sight,
    Path(id): Path<AccountId>,
) -> Result<Json<Running>, Problem> {
    const MOST: usize = 100;
    let (id, sight) = api.check_seen(sight, id).await?;
    let mut items = api.engine.composites_of(id, MOST + 1).await?;
    let more = items.len() > MOST;
    items.truncate(MOST);
    let items =
        api.read(move |reader| sight.keep(reader.lists(), items, |own| Some(&own.account))).await?;
    Ok(Json(Running { items, more }))
}
