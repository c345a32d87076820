//! Partners: roaming, reconciliation and settlement.
//!
//! [`Federation`] stands before the engine. It has a guest's home reserve the money (`roaming`,
//! over `wire`), delivers the inter-domain records, and compares and settles the books (`books`).

mod books;
mod roaming;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use prometheus::{IntGaugeVec, Opts, Registry};
use tokio::sync::{Mutex, Semaphore};

pub(crate) use books::Reconciliation;
pub(crate) use roaming::HomeDemands;

use crate::diameter::{Links, Node};
use crate::engine::{Engine, EngineError, Reader, Result, register};
use crate::model::{Amount, AnyOf, Guest, Identity, Pattern};

/// Guests' requests that may be waiting for their homes at once.
const WAITING: usize = 4096;

pub(crate) struct Partner {
    /// In lower case.
    pub(crate) realm: String,
    pub(crate) users: AnyOf<Pattern>,
    pub(crate) credit_limit: Amount,
    pub(crate) session_cap: Amount,
    /// `None` for a partner whose users are charged offline.
    pub(crate) channels: Option<Channels>,
}

pub(crate) struct Channels {
    pub(crate) links: Arc<Links>,
    pub(crate) url: String,
    pub(crate) agent: ureq::Agent,
    pub(crate) secret: String,
}

pub(crate) struct Federation {
    engine: Engine,
    node: Arc<Node>,
    partners: Vec<Partner>,
    /// How long a home may take to answer.
    patience: Duration,
    lanes: roaming::Lanes,
    room: Arc<Semaphore>,
    /// Keeps settlements and corrections apart.
    bookkeeping: Mutex<()>,
    gauges: [IntGaugeVec; 3],
}

/// Places in `gauges`.
const LINK: usize = 0;
const BACKLOG: usize = 1;
const DIFFERENCES: usize = 2;

impl Federation {
    pub(crate) async fn open(
        engine: Engine,
        node: Arc<Node>,
        partners: Vec<Partner>,
        patience: Duration,
        registry: &Registry,
    ) -> Result<Arc<Self>> {
        for partner in &partners {
            engine
                .put_partner(
                    node.realm.to_ascii_lowercase(),
                    partner.realm.clone(),
                    partner.credit_limit,
                )
                .await?;
        }
        let gauges = [
            (
                "tariffa_partner_connected",
                "1 while our Diameter connection to the partner is open.",
            ),
            ("tariffa_partner_backlog", "Inter-domain records that the partner has not taken."),
            ("tariffa_partner_differences", "Records that differed at the latest reconciliation."),
        ];
        let gauges = gauges.map(|(name, help)| {
            register(registry, IntGaugeVec::new(Opts::new(name, help), &["realm"]))
        });
        // An alert can only see a change in a series that was there before.
        partners
            .iter()
            .for_each(|partner| gauges[DIFFERENCES].with_label_values(&[&partner.realm]).set(0));
        Ok(Arc::new(Self {
            lanes: roaming::Lanes::of(engine.advanced_sessions().await?),
            room: Arc::new(Semaphore::new(WAITING)),
            bookkeeping: Mutex::default(),
            gauges,
            engine,
            node,
            partners,
            patience,
        }))
    }

    pub(crate) fn partners(&self) -> &[Partner] {
        &self.partners
    }

    pub(crate) fn partner(&self, realm: &str) -> Result<&Partner> {
        let found = self.partners.iter().find(|partner| partner.realm.eq_ignore_ascii_case(realm));
        found.ok_or_else(|| EngineError::NotFound(format!("there is no partner {realm:?}")))
    }

    /// The first identity that is a partner's. An account of ours still goes before it.
    pub(crate) fn guest(&self, identities: &[Identity]) -> Option<Guest> {
        identities.iter().find_map(|user| {
            let partner = self.partners.iter().find(|partner| {
                !partner.users.0.is_empty() && partner.users.matches(Some(&user.to_string()))
            })?;
            Some(Guest {
                realm: partner.realm.clone(),
                user: user.clone(),
                online: partner.channels.is_some(),
            })
        })
    }

    fn gauge(&self, which: usize, partner: &Partner, value: u64) {
        self.gauges[which]
            .with_label_values(&[&partner.realm])
            .set(value.try_into().unwrap_or(i64::MAX));
    }

    async fn read<T: Send + 'static>(
        &self,
        partner: &Partner,
        query: impl FnOnce(Reader, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let realm = partner.realm.clone();
        self.engine.read(move |reader| query(reader, &realm)).await
    }
}

impl Partner {
    pub(crate) fn is_connected(&self) -> bool {
        self.channels.as_ref().is_some_and(|channels| channels.links.find(|_| true).is_some())
    }
}
