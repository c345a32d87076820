//! Routes that try the catalog's tariffs.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Shared;
use super::extract::{Path, Query};
use super::problem::Problem;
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
}

/// The tariffs in the catalog's files.
#[utoipa::path(get, path = "/v1/tariffs", operation_id = "list_tariffs", responses((status = OK, body = Page<TariffView>)))]
pub(super) async fn list(State(api): Shared) -> Json<Page<TariffView>> {
    let catalog = api.publisher.catalog().await;
    let items = catalog.tariffs.iter().map(|(id, place)| TariffView {
        id: id.clone(),
        unit: catalog.prices.tariffs[*place].unit,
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
    curve: Vec<(Units, Amount)>,
}

/// Prices a session, as `tariffa price` does.
#[utoipa::path(get, path = "/v1/tariffs/{id}/price", params(("id" = String, Path), Trial), responses((status = OK, body = Tried)))]
pub(super) async fn price(
    State(api): Shared,
    Path(tariff): Path<String>,
    Query(trial): Query<Trial>,
) -> Result<Json<Tried>, Problem> {
    if trial.points > MOST_POINTS {
        return Err(Invalid(format!("points must be at most {MOST_POINTS}")).into());
    }
    let conditions = Conditions {
        called: trial.called.map(|called| api.settings.numbering.international(&called)),
        calling: trial.calling.map(|calling| api.settings.numbering.international(&calling)),
        qos_class: trial.qos_class,
        ..Conditions::default()
    };
    let enquiry = Enquiry {
        tariff: Some(tariff),
        conditions,
        at: trial.at.unwrap_or_else(engine::now),
        plan: trial.plan,
        octets: trial.octets.map(Units),
        ..Enquiry::default()
    };
    let (catalog, points) = (api.publisher.catalog().await, trial.points.min(trial.units));
    let tried = api.read(move |_| {
        let price = catalog.price(&enquiry, [Units(trial.units)])?.remove(0);
        let steps = (1..=points).map(|point| Units(trial.units.saturating_mul(point) / points));
        let amounts =
            catalog.price(&enquiry, steps.clone())?.into_iter().map(|priced| priced.amount);
        Ok(Tried { price, curve: steps.zip(amounts).collect() })
    });
    Ok(Json(tried.await?))
}

#[derive(Serialize, Deserialize, IntoParams)]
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
#[utoipa::path(get, path = "/v1/accounts/{id}/price", params(("id" = AccountId, Path), OwnTrial), responses((status = OK, body = Priced)))]
pub(super) async fn own_price(
    State(api): Shared,
    Path(id): Path<AccountId>,
    Query(trial): Query<OwnTrial>,
) -> Result<Json<Priced>, Problem> {
    let (units, catalog) = (Units(trial.units), api.publisher.with_maps().await?);
    let enquiry = trial.enquiry(&api.settings.numbering);
    let priced = api.read(move |reader| {
        let enquiry = Enquiry { parties: reader.parties(&id)?, ..enquiry };
        Ok(catalog.price(&enquiry, [units])?.remove(0))
    });
    Ok(Json(priced.await?))
}
