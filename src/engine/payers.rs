//! Who pays for a request.

use super::editions::Edition;
use super::ledger::Ledger;
use crate::aggregator::{self, Composite, Session};
use crate::balance::Wallet;
use crate::model::{AccountId, Action, CreditRequest, Identity, RequestKind, Time};
use crate::store::Result;

impl Ledger {
    pub(super) fn wallet_of(
        &mut self,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let Some(account) = &session.account else { return Ok(None) };
        let user = self.known_account(account)?;
        let mut wallet = self.wallet(user, session.sponsor.as_ref(), edition, now)?;
        wallet.spares_user = session.sponsored;
        Ok(Some(wallet))
    }

    /// A session stays with the accounts that it began with; an event says whose it is.
    pub(super) fn payer(
        &mut self,
        request: &CreditRequest,
        session: &Session,
        edition: &Edition,
        now: Time,
    ) -> Result<Option<Wallet>> {
        let is_event = matches!(request.kind, RequestKind::Event(_));
        if request.payment.is_some() && (is_event || !session.has_begun()) {
            let visitors = self.visitors(now)?;
            return self.usual_wallet(visitors, edition, now).map(Some);
        }
        let names_its_own = is_event && !request.identities.is_empty();
        if session.account.is_some() && !names_its_own {
            return self.wallet_of(session, edition, now);
        }
        let partner = request.guest.as_ref().map(|guest| AccountId::of_partner(&guest.realm));
        let Some(account) = self.account_named(&request.identities)?.or(partner) else {
            return Ok(None);
        };
        let user = self.known_account(&account)?;
        self.usual_wallet(user, edition, now).map(Some)
    }

    /// The account of the first identity that has one.
    pub(super) fn account_named(&mut self, identities: &[Identity]) -> Result<Option<AccountId>> {
        for identity in identities {
            if let Some(account) = self.identities.get(&*self.store, identity)? {
                return Ok(Some(account));
            }
        }
        Ok(None)
    }

    /// The user's composites. If the request is for a component that has a sponsor, the sponsor's
    /// wallet takes the place of the usual one.
    pub(super) fn enter_composites(
        &mut self,
        request: &CreditRequest,
        session: &mut Session,
        wallet: &mut Wallet,
        edition: &Edition,
        now: Time,
    ) -> Result<Vec<Composite>> {
        // What is told after the fact cannot be placed among a composite's changes.
        if request.offline || request.kind == RequestKind::Event(Action::Refund) {
            return Ok(Vec::new());
        }
        let composites = self.composites_of(&session.holder(&wallet.user.account.id))?;
        let is_event = matches!(request.kind, RequestKind::Event(_));
        if !composites.is_empty()
            && (is_event || session.account.is_none())
            && let Some(sponsor) =
                aggregator::sponsor_for(request, wallet, &composites, &edition.prices)
        {
            *wallet = self.wallet(wallet.user.account.clone(), Some(&sponsor), edition, now)?;
            wallet.spares_user = true;
            session.sponsored |= !is_event;
        }
        Ok(composites)
    }
}
