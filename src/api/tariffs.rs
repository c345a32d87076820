//! Routes that try the catalog's tariffs.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Path, Query};
use super::problem::Problem;
use super::{Api, Shared};
use crate::catalog::{Enquiry, Priced};
use crate::engine;
use crate::ledger::Page;
use crate::model::{AccountId, Amount, Conditions, Invalid, Numbering, Time, Unit, Units};

const MOST_POINTS: u64 = 500;

#[derive(Serialize, ToSchema)]
#[schema(as = Tariff)]
pub(super) struct TariffView {
    id: String,
    unit: Unit,
    /// Those whose own tariff it is in the files.
    services: Vec<String>,
}

/// The tariffs in the catalog's files.
#[utoipa::path(get, path = "/v1/tariffs", operation_id = "list_tariffs", responses((status = OK, body = Page<TariffView>)))]
pub(super) async fn list(State(api): Shared) -> Json<Page<TariffView>> {
    let catalog = api.publisher.catalog().await;
    let items = catalog.tariffs.iter().map(|(id, place)| TariffView {
        id: id.clone(),
        unit: catalog.prices.tariffs[*place].unit,
        services: (catalog.prices.services.iter())
            .filter(|own| own.charged && own.tariffs().any(|own| own == *place))
            .map(|own| own.id.clone())
            .collect(),
    });
    Json(Page { items: items.collect(), next: None })
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(super) struct Trial {
    units: u64,
    /// Beside the seconds, for a tariff that adds time and volume.
    octets: Option<u64>,
    called: Option<String>,
    /// The caller's number, for prices by origin.
    calling: Option<String>,
    at: Option<Time>,
    plan: Option<String>,
    /// For a tariff function that goes by quality.
    qos_class: Option<u32>,
    /// Also price this many equal steps up to `units`, at most 500.
    #[serde(default)]
    points: u64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Tried {
    #[serde(flatten)]
    price: Priced,
    /// Pairs of usage and price.
    #[schema(value_type = Vec<Vec<Value>>)]
    curve: Vec<(Units, Amount)>,
}

impl Api {
    /// Prices `units`, and so many `points` up to them, by the catalog in force.
    async fn try_price(
        &self,
        mut enquiry: Enquiry,
        account: Option<AccountId>,
        (units, points): (u64, u64),
    ) -> Result<Json<Tried>, Problem> {
        if points > MOST_POINTS {
            return Err(Invalid(format!("points must be at most {MOST_POINTS}")).into());
        }
        let (catalog, points) = (self.publisher.with_maps().await?, points.min(units));
        let tried = self.read(move |reader| {
            enquiry.parties =
                account.map(|id| reader.parties(&id)).transpose()?.unwrap_or_default();
            let price = catalog.price(&enquiry, [Units(units)])?.remove(0);
            let steps = (1..=points).map(|point| Units(units.saturating_mul(point) / points));
            let amounts =
                catalog.price(&enquiry, steps.clone())?.into_iter().map(|priced| priced.amount);
            Ok(Tried { price, curve: steps.zip(amounts).collect() })
        });
        tried.await.map(Json)
    }
}

/// Prices a session by one tariff, as `tariffa price` does
///
/// A service may have another tariff for the same call; its own route says what that would cost.
#[utoipa::path(get, path = "/v1/tariffs/{id}/price", params(("id" = String, Path), Trial), responses((status = OK, body = Tried)))]
pub(super) async fn price(
    State(api): Shared,
    Path(tariff): Path<String>,
    Query(trial): Query<Trial>,
) -> Result<Json<Tried>, Problem> {
    let Trial { units, octets, called, calling, at, plan, qos_class, points } = trial;
    let own = OwnTrial {
        octets,
        tariff: Some(tariff),
        called,
        calling,
        at,
        qos_class,
        ..OwnTrial::default()
    };
    api.try_price(Enquiry { plan, ..own.enquiry(&api.settings.numbering) }, None, (units, points))
        .await
}

#[derive(Serialize, ToSchema)]
#[schema(as = Service)]
pub(super) struct ServiceView {
    id: String,
    /// That of its usual tariff.
    unit: Unit,
    /// Its tariff adds volume to time.
    octets: bool,
}

/// The services that are charged, with those that tariff maps have added.
#[utoipa::path(get, path = "/v1/services", operation_id = "list_services", responses((status = OK, body = Page<ServiceView>)))]
pub(super) async fn services(State(api): Shared) -> Result<Json<Page<ServiceView>>, Problem> {
    let prices = api.publisher.with_maps().await?.prices;
    let items = prices.services.iter().filter(|own| own.charged).map(|own| {
        let tariff = &prices.tariffs[own.tariff];
        ServiceView { id: own.id.clone(), unit: tariff.unit, octets: tariff.volume.is_some() }
    });
    Ok(Json(Page { items: items.collect(), next: None }))
}

/// What a session of a service would cost somebody without a plan or bundles, by its tariff maps too.
#[utoipa::path(get, path = "/v1/services/{id}/price", params(("id" = String, Path), OwnTrial), responses((status = OK, body = Tried)))]
pub(super) async fn service_price(
    State(api): Shared,
    Path(id): Path<String>,
    Query(trial): Query<OwnTrial>,
) -> Result<Json<Tried>, Problem> {
    let size = (trial.units, trial.points.unwrap_or(0));
    api.try_price(
        OwnTrial { service: Some(id), ..trial }.enquiry(&api.settings.numbering),
        None,
        size,
    )
    .await
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
pub(crate) struct OwnTrial {
    pub(crate) units: u64,
    /// Beside the seconds, for a tariff that adds time and volume.
    pub(crate) octets: Option<u64>,
    /// Without a tariff or a service, the first service that fits the subscriber and the number.
    pub(crate) tariff: Option<String>,
    pub(crate) service: Option<String>,
    pub(crate) called: Option<String>,
    /// In place of the subscriber's own number.
    pub(crate) calling: Option<String>,
    pub(crate) at: Option<Time>,
    /// The units are events.
    #[serde(default)]
    pub(crate) events: bool,
    /// The cell, or the site.
    pub(crate) location: Option<String>,
    pub(crate) qos_class: Option<u32>,
    pub(crate) visited_network: Option<String>,
    /// Also price this many equal steps up to `units`, at most 500.
    pub(crate) points: Option<u64>,
}

impl OwnTrial {
    pub(crate) fn enquiry(self, numbering: &Numbering) -> Enquiry {
        let Self { tariff, service, location, qos_class, visited_network, .. } = self;
        let [called, calling] =
            [self.called, self.calling].map(|own| own.map(|own| numbering.international(&own)));
        Enquiry {
            tariff,
            service,
            conditions: Conditions {
                called,
                calling,
                location,
                qos_class,
                visited_network,
                ..Conditions::default()
            },
            at: self.at.unwrap_or_else(engine::now),
            counts_events: self.events,
            octets: self.octets.map(Units),
            ..Enquiry::default()
        }
    }
}

/// What a session would cost a subscriber, with their plan, bundles, discounts and tiers. It moves no money.
#[utoipa::path(get, path = "/v1/accounts/{id}/price", params(("id" = AccountId, Path), OwnTrial), responses((status = OK, body = Tried)))]
pub(super) async fn own_price(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(trial): Query<OwnTrial>,
) -> Result<Json<Tried>, Problem> {
    let size = (trial.units, trial.points.unwrap_or(0));
    api.try_price(trial.enquiry(&api.settings.numbering), Some(id), size).await
}
