//! An account as the API shows it.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use serde::Serialize;
use utoipa::ToSchema;

use super::Api;
use super::problem::Problem;
use super::queries::Kind;
use super::sight::Sight;
use crate::balance::{
    Account, Bundle, Closure, Measure, Outlook, ServiceLimits, Subscription, Suspension,
};
use crate::catalog::Catalog;
use crate::engine;
use crate::ledger::{self, Lists};
use crate::model::{AccountId, Amount, Identity, Pattern, TaxMode, Time, Unit, Units};

#[derive(Serialize, ToSchema)]
#[schema(as = Account)]
pub(super) struct AccountView {
    id: AccountId,
    name: Option<String>,
    balance: Amount,
    /// What open sessions hold.
    reserved: Amount,
    /// The balance and the credit limit, less what is reserved.
    available: Amount,
    #[serde(flatten)]
    pub(super) outlook: Outlook,
    credit_limit: Amount,
    identities: Vec<Identity>,
    group: Option<AccountId>,
    payer: Option<AccountId>,
    monthly_limit: Option<Amount>,
    limits: Option<BTreeMap<String, ServiceLimits>>,
    thresholds: Option<Vec<Amount>>,
    payer_certificate: Option<String>,
    reseller: Option<Box<str>>,
    shared_monthly_limit: Option<Amount>,
    max_sessions: Option<u32>,
    #[schema(value_type = Option<Vec<String>>)]
    barred: Option<Vec<Pattern>>,
    shared_terms: bool,
    /// It has a password for RADIUS.
    can_log_in: bool,
    /// Identities that are refused.
    blocked: Vec<Identity>,
    suspended: bool,
    suspension: Option<Suspension>,
    closure: Option<Closure>,
    /// Null for what the configuration says.
    tax: Option<TaxMode>,
    /// How many accounts it pays for.
    lines: u64,
    /// What it and its lines have spent on usage in this calendar month.
    shared_spent_this_month: Amount,
    /// What the user has spent on usage in this calendar month, whoever paid.
    spent_this_month: Amount,
    /// The same for the running period of each of `limits` that has one.
    spent_this_period: BTreeMap<String, Amount>,
    plan: Option<PlanView>,
    bundles: Vec<BundleView>,
    created: Time,
    /// What a change has accepted, but is unlikely to do what is meant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) warnings: Vec<String>,
}

impl AccountView {
    fn new(account: Account, outlook: Outlook) -> Self {
        let now = engine::now();
        Self {
            balance: account.balance(),
            reserved: account.reserved(),
            available: account.available(),
            outlook,
            spent_this_month: account.spent_in_month(now),
            shared_spent_this_month: account.shared_spent_in_month(now),
            suspension: account.suspension(),
            tax: account.tax,
            closure: account.closure.as_deref().cloned(),
            spent_this_period: account.spent_in_periods(now),
            plan: account.subscription.as_ref().map(PlanView::from),
            bundles: account
                .bundles()
                .iter()
                .filter(|bundle| bundle.is_live(now))
                .map(BundleView::from)
                .collect(),
            id: account.id,
            name: account.profile.name.map(String::from),
            credit_limit: account.profile.credit_limit,
            identities: account.profile.identities,
            group: account.profile.group,
            payer: account.profile.payer,
            monthly_limit: account.profile.monthly_limit,
            limits: account.profile.limits,
            thresholds: account.profile.thresholds,
            payer_certificate: account.profile.payer_certificate,
            suspended: account.suspended,
            reseller: account.profile.reseller,
            shared_monthly_limit: account.profile.shared_monthly_limit,
            max_sessions: account.profile.max_sessions,
            barred: account.profile.barred,
            shared_terms: account.profile.shared_terms.is_some(),
            can_log_in: account.profile.password.is_some(),
            blocked: account.blocked,
            lines: account.dependants,
            created: account.created,
            warnings: Vec::new(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Bundle)]
pub(super) struct BundleView {
    /// Its id in the catalog.
    bundle: String,
    /// Null for bonus money.
    unit: Option<Unit>,
    /// A decimal string, as `reserved` is.
    left: String,
    reserved: String,
    expires: Option<Time>,
    /// `left` then only counts down from a very large number.
    unlimited: bool,
    /// Names it in its account.
    number: u64,
    /// It was sold by itself, and can be taken back.
    sold: bool,
}

impl From<&Bundle> for BundleView {
    fn from(bundle: &Bundle) -> Self {
        let unit = if let Measure::Usage(unit) = bundle.cover.measure { Some(unit) } else { None };
        let text = |count: Units| {
            if unit.is_some() { count.to_string() } else { count.as_amount().to_string() }
        };
        Self {
            bundle: bundle.name.clone(),
            unit,
            left: text(bundle.left),
            reserved: text(bundle.held),
            expires: bundle.expires,
            unlimited: bundle.is_unlimited(),
            number: bundle.number,
            sold: bundle.sale.is_some(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Plan)]
struct PlanView {
    id: String,
    /// Null while the fee is unpaid.
    paid_until: Option<Time>,
    /// What is set for the end of the period.
    next: Option<NextPlan>,
}

#[derive(Serialize, ToSchema)]
struct NextPlan {
    /// Null for a cancellation.
    id: Option<String>,
}

impl From<&Subscription> for PlanView {
    fn from(subscription: &Subscription) -> Self {
        let next = subscription.next.clone().map(|own| NextPlan { id: own.0 });
        Self { id: subscription.plan.clone(), paid_until: subscription.paid_until(), next }
    }
}

/// Makes views, for which it reads whoever pays.
#[derive(Clone)]
pub(super) struct Viewer(Arc<Catalog>);

impl Viewer {
    pub(super) fn view(&self, lists: Lists<'_>, account: Account) -> ledger::Result<AccountView> {
        let payer =
            account.profile.payer.as_ref().map(|id| lists.party(lists.account(id)?)).transpose()?;
        let own = lists.party(account)?;
        let payer = payer.as_ref().unwrap_or(&own);
        let reseller = self.0.prices.reseller(own.account.reseller(&payer.account));
        let reseller =
            reseller.map(|own| lists.account(&own.account).and_then(|own| lists.party(own)).ok());
        let outlook = Outlook::of(
            [&own, payer],
            reseller.as_ref().map(Option::as_ref),
            &self.0.prices.realm,
            engine::now(),
        );
        Ok(AccountView::new(*own.account, outlook))
    }
}

impl Api {
    /// Refuses an account that does not exist, or that the token does not see. A reseller sees its own too.
    pub(super) async fn check_seen(
        &self,
        sight: Sight,
        id: AccountId,
    ) -> Result<(AccountId, Sight), Problem> {
        let is_own = self
            .publisher
            .catalog()
            .await
            .prices
            .reseller(sight.reseller.as_deref())
            .is_some_and(|own| own.account == id);
        self.query(Kind::Lookup, move |reader| {
            let id = reader.account(&id)?.id;
            if is_own { Ok(()) } else { sight.check(reader.lists(), &id) }.map(|()| (id, sight))
        })
        .await
    }

    pub(super) async fn viewer(&self) -> Viewer {
        Viewer(self.publisher.catalog().await)
    }

    pub(super) async fn view(&self, account: Account) -> Result<Json<AccountView>, Problem> {
        let viewer = self.viewer().await;
        self.query(Kind::Lookup, move |reader| viewer.view(reader.lists(), account)).await.map(Json)
    }
}
