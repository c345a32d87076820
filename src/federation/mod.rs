//! Partners: roaming, reconciliation and settlement.
//!
//! [`Federation`] carries the ledger's claims to roamers' homes (`homes`, over `wire`), delivers
//! the inter-domain records (`delivery`), compares and corrects the books (`reconciliation`,
//! from what `remote` reads of the partner's), and settles them (`books`). It also takes
//! their assertions (`assertions`), shares token calls with them (`calls`), and speaks to those
//! that run other servers (`plain`).

mod assertions;
mod books;
mod calls;
mod delivery;
mod homes;
mod maps;
mod partner;
mod plain;
mod plain_guest;
mod reconciliation;
mod remote;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use prometheus::{IntGaugeVec, Opts, Registry};
use tokio::sync::Mutex;

pub(crate) use assertions::Question;
pub(crate) use calls::NewCall;
pub(crate) use homes::HomeDemands;
pub(crate) use partner::{Channels, Partner, Plain};
pub(crate) use reconciliation::Reconciliation;

use crate::diameter::Node;
use crate::discovery::Market;
use crate::engine::{Engine, register};
use crate::ledger::{LedgerError, PartnerBooks, Reader, Result, commands};
use crate::model::Identity;
use crate::payment::Provider;

pub(crate) struct Federation {
    engine: Engine,
    node: Arc<Node>,
    partners: Vec<Partner>,
    /// How long a home may take to answer.
    patience: Duration,
    opened: std::time::Instant,
    /// Keeps settlements and corrections apart.
    bookkeeping: Mutex<()>,
    gauges: [IntGaugeVec; 3],
    pub(crate) trade: Trade,
}

/// What payments and token calls between partners go by.
pub(crate) struct Trade {
    /// If we issue assertions.
    pub(crate) provider: Option<Arc<Provider>>,
    pub(crate) market: Arc<Market>,
    /// The services that we publish.
    pub(crate) published: Vec<String>,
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
        (patience, trade): (Duration, Trade),
        registry: &Registry,
    ) -> Result<Arc<Self>> {
        let terms = partners.iter().map(Partner::terms);
        engine
            .run(commands::set_partners(node.realm.to_ascii_lowercase(), terms.collect()))
            .await?;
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
            opened: std::time::Instant::now(),
            bookkeeping: Mutex::default(),
            gauges,
            engine,
            node,
            partners,
            patience,
            trade,
        }))
    }

    pub(crate) fn partners(&self) -> &[Partner] {
        &self.partners
    }

    pub(crate) fn partner(&self, realm: &str) -> Result<&Partner> {
        let found = self.partners.iter().find(|partner| partner.realm.eq_ignore_ascii_case(realm));
        found.ok_or_else(|| LedgerError::NotFound(format!("there is no partner {realm:?}")))
    }

    /// The partner whose user that is.
    pub(crate) fn home_of(&self, user: &Identity) -> Option<&Partner> {
        self.partners.iter().find(|partner| partner.terms().has(user))
    }

    fn gauge(&self, which: usize, partner: &Partner, value: u64) {
        self.gauges[which]
            .with_label_values(&[&partner.realm])
            .set(value.try_into().unwrap_or(i64::MAX));
    }

    async fn books(&self, partner: &Partner) -> Result<PartnerBooks> {
        self.read(partner, |reader, realm| reader.partner(realm)).await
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
