//! An Access-Request: its password is checked, and then it is the first request of a session.

use std::task::Waker;

use super::client::Values;
use super::drops::Dropped;
use super::{Edge, Exchange, request};
use crate::aggregator::Refused;
use crate::balance::{Account, AccountState, Cause, Outlook, Reason};
use crate::engine;
use crate::ledger::{Reader, Result, commands};
use crate::mediation::answer::result_code;
use crate::mediation::emergencies::Emergencies;
use crate::model::{Amount, CreditReply, CreditRequest, Refusal, Unit, Verdict};
use crate::radius::{Builder, Proof, attribute, code};

/// How long a session may last whose volume its client can neither limit nor be told to cut.
const UNGUARDED_SECONDS: u64 = 3600;

/// What a subscriber is told, and the h323-return-code for that.
type Why = (&'static str, u8);

/// The same for both, so that nobody can try which users there are.
const STRANGER: &str = "Unknown user or wrong password.";

fn why(refusal: Refusal) -> Why {
    match refusal {
        Refusal::NoCredit => ("There is no credit left, or a limit is reached.", 4),
        Refusal::Suspended => ("The account is suspended.", 7),
        Refusal::UnknownUser => (STRANGER, 1),
        Refusal::Barred => ("The destination is barred.", 9),
        Refusal::NoTariff => ("There is no price for this service.", 9),
        Refusal::TooMany => ("Too many sessions are open.", 3),
        Refusal::Unreachable => ("The home network does not answer.", 8),
        _ => ("The service is not available.", 8),
    }
}

fn account_of(reader: &Reader, request: &CreditRequest) -> Result<Option<(usize, Account)>> {
    let find = |(place, identity)| {
        reader.account_of(identity).map(|own| own.map(|own| (place, own))).transpose()
    };
    request.identities.iter().enumerate().find_map(find).transpose()
}

impl Edge {
    /// Leaves the request only the identity whose account has that password.
    fn authenticate(
        &self,
        reader: &Reader,
        request: &mut CreditRequest,
        proof: &mut Proof,
    ) -> Result<Option<(Refused, Why)>> {
        let refused = |request: &CreditRequest| {
            let named = (&request.identities[..], request.conditions.called.as_ref());
            Refused::new(Refusal::UnknownUser, &request.session, named, None, engine::now())
        };
        let Some((place, account)) = account_of(reader, request)? else {
            return Ok(refused(request).map(|own| (own, (STRANGER, 1))));
        };
        request.identities = vec![request.identities.swap_remove(place)];
        let (detail, why) = if self.guesses.are_used_up(&account.id) {
            (
                Some("too many wrong passwords, so this one was not checked"),
                ("Too many wrong passwords. Try again in a minute.", 10),
            )
        } else if let Err(detail) =
            self.around.vault.check(&account.id, account.profile.password.as_deref(), proof)
        {
            self.guesses.note(&account.id, &request.session);
            (detail, (STRANGER, 2))
        } else {
            return Ok(None);
        };
        let cause = Cause::new(Reason::WrongPassword, Some(&account.id)).with(detail);
        Ok(refused(request).map(|own| (Refused { cause, ..own.of_account(account.id) }, why)))
    }

    /// What a calling card can spend, before a number is dialled.
    fn balance(
        &self,
        reader: &Reader,
        request: &CreditRequest,
    ) -> Result<std::result::Result<String, Refusal>> {
        let Some((_, account)) = account_of(reader, request)? else {
            return Ok(Err(Refusal::UnknownUser));
        };
        let parties = reader.parties(&account.id)?;
        let outlook = Outlook::of(
            [&parties[0], &parties[parties.len() - 1]],
            None,
            &self.around.realm,
            engine::now(),
        );
        let figure = self.around.settings.currency.figure(outlook.spendable);
        let (whole, fraction) = figure.split_once('.').unwrap_or((&figure, ""));
        Ok(match outlook.state {
            AccountState::Suspended | AccountState::Blocked | AccountState::PayerSuspended => {
                Err(Refusal::Suspended)
            }
            _ if outlook.spendable <= Amount::ZERO
                && parties.iter().all(|own| own.account.bundles().is_empty()) =>
            {
                Err(Refusal::NoCredit)
            }
            _ => Ok(format!("{whole}.{fraction:0<2.2}")),
        })
    }
}

struct Login {
    exchange: Exchange,
    proof: Proof,
}

impl Login {
    fn reject(&self, (why, h323_code): Why) -> Option<Waker> {
        let (client, mut answer) = (&self.exchange.client, Builder::new(code::ACCESS_REJECT));
        self.proof.reject(&mut answer, why);
        client.write(
            &client.reject,
            &Values { h323_code: Some(h323_code), ..Values::default() },
            &mut answer,
        );
        self.exchange.answer(answer)
    }

    fn accept(&self, values: &Values<'_>, class: &[u8]) -> Option<Waker> {
        let (Exchange { client, packet, .. }, mut answer) =
            (&self.exchange, Builder::new(code::ACCESS_ACCEPT));
        self.proof.accept(&mut answer, packet, &client.secret);
        client.write(&client.accept, values, answer.add(attribute::CLASS, class));
        self.exchange.answer(answer)
    }

    fn answer(&self, reply: Result<CreditReply>) -> Option<Waker> {
        let Exchange { edge, client, arrived, .. } = &self.exchange;
        let Ok(reply) = reply.map_err(|_| self.exchange.give_up(Dropped::Busy)) else {
            return None;
        };
        let (service, allowance) = (reply.services.first(), reply.allowance.as_deref());
        let refusal = service
            .and_then(|own| own.refusal)
            .or(reply.refusal)
            .filter(|own| *own != Refusal::NotCharged);
        let (refusal, filter) = match allowance.map(|own| &own.verdict) {
            Some(Verdict::End)
                if reply
                    .services
                    .iter()
                    .any(|own| own.grant.is_some_and(|own| own.unit == Unit::Event)) =>
            {
                (Some(Refusal::NoTariff), None)
            }
            Some(Verdict::End) => (refusal.or(Some(Refusal::NoCredit)), None),
            Some(Verdict::Restrict(filter)) => (None, Some(filter.as_str())),
            _ => (refusal, None),
        };
        edge.around.answered.count("initial", result_code(refusal), None, *arrived);
        if let Some(refusal) = refusal {
            return self.reject(why(refusal));
        }
        let mut limits = allowance.map(|own| own.left).unwrap_or_default();
        let has_volume =
            service.and_then(|own| own.grant).is_some_and(|own| own.unit == Unit::Octet);
        if has_volume && limits == [None; 2] && client.disconnect_port.is_none() {
            limits[0] = Some(UNGUARDED_SECONDS);
        }
        let values = Values { limits, seconds_left: limits[0], filter, ..Values::default() };
        self.accept(&values, allowance.map_or(&[], |own| own.session.as_ref()))
    }

    async fn submit(self, request: CreditRequest) {
        let engine = self.exchange.edge.around.engine.clone();
        engine.queue(commands::credit(request, None), move |reply| self.answer(reply)).await;
    }

    /// Does what needs the account before the ledger is asked, where that holds up nobody else.
    async fn look_up(mut self, mut request: CreditRequest, asks_balance: bool) {
        let (edge, own) = (self.exchange.edge.clone(), self.exchange.edge.clone());
        let (turn, mut proof) =
            (edge.checks.acquire().await, std::mem::replace(&mut self.proof, Proof::NONE));
        let found = edge.around.engine.read(move |reader| {
            let refused = if proof.is_none() {
                None
            } else {
                own.authenticate(&reader, &mut request, &mut proof)?
            };
            let balance = (asks_balance && refused.is_none())
                .then(|| own.balance(&reader, &request))
                .transpose()?;
            Ok((request, proof, refused, balance))
        });
        let Ok((request, proof, refused, balance)) = found.await else {
            return self.exchange.give_up(Dropped::Busy);
        };
        drop(turn);
        self.proof = proof;
        let waker = match (refused, balance) {
            (Some((refused, why)), _) => {
                edge.around.engine.queue(commands::note_refusal(refused), drop).await;
                self.reject(why)
            }
            (_, Some(Err(refusal))) => self.reject(why(refusal)),
            (_, Some(Ok(balance))) => {
                self.accept(&Values { balance: Some(balance), ..Values::default() }, &[])
            }
            (None, None) => {
                self.submit(request).await;
                None
            }
        };
        edge.around.engine.ring();
        waker.into_iter().for_each(Waker::wake);
    }
}

pub(super) async fn handle(exchange: Exchange) {
    let (edge, Exchange { client, packet, route, .. }) = (exchange.edge.clone(), &exchange);
    let (settings, now) = (&edge.around.settings, engine::now().seconds());
    let mut request = match request::login(
        packet,
        request::nas(packet, route.address(), client),
        client,
        settings,
    ) {
        Ok(request) => request,
        Err(cause) => return exchange.give_up(Dropped::Malformed(cause)),
    };
    let fallback = client.has_calls.then(|| settings.emergencies.fallback(&mut request)).flatten();
    let proof = if client.has_passwords && fallback.is_none() {
        Proof::of(packet, &client.secret, now)
    } else {
        Proof::NONE
    };
    if let Some(challenge) = proof.challenge(&client.secret, now) {
        return exchange.send(challenge);
    }
    let service = packet.number(attribute::SERVICE_TYPE).ok().flatten();
    let is_vouched_for = !client.has_passwords
        || (service == Some(attribute::AUTHORIZE_ONLY)
            && packet.get(attribute::MESSAGE_AUTHENTICATOR).is_some());
    let asks_balance =
        client.has_calls && request.conditions.called.is_none() && client.accept.have("{balance}");
    let login = Login { exchange, proof };
    if let Some(fallback) = fallback {
        tokio::spawn(async move {
            let reply =
                Emergencies::or(fallback, edge.around.engine.run(commands::credit(request, None)));
            login.answer(Ok(reply.await)).into_iter().for_each(Waker::wake);
        });
    } else if matches!(service, Some(attribute::ADMINISTRATIVE | attribute::NAS_PROMPT)) {
        login
            .reject(("A subscriber cannot log in to the device itself.", 8))
            .into_iter()
            .for_each(Waker::wake);
    } else if let Some(fault) =
        login.proof.fault().filter(|_| !(is_vouched_for && login.proof.is_none()))
    {
        login.reject((fault, 2)).into_iter().for_each(Waker::wake);
    } else if edge.around.engine.is_too_busy(true, super::CHECKS.1) {
        login.exchange.give_up(Dropped::Busy);
    } else if login.proof.is_none() && !asks_balance {
        login.submit(request).await;
    } else if let Ok(place) = edge.waiting.clone().try_acquire_owned() {
        tokio::spawn(async move {
            login.look_up(request, asks_balance).await;
            drop(place);
        });
    } else {
        login.exchange.give_up(Dropped::Busy);
    }
}
