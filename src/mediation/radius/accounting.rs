//! An Accounting-Request. It is answered only once it is on disk, and otherwise not at all, so that its
//! client sends it again.

use std::sync::PoisonError;
use std::task::Waker;
use std::time::Duration;

use super::drops::Dropped;
use super::{Exchange, request};
use crate::engine;
use crate::ledger::{Result, commands};
use crate::mediation::answer::result_code;
use crate::model::{CreditReply, Nas, NasEvent, Refusal, Verdict};
use crate::radius::{Builder, attribute, code};

/// For this long the same Accounting-On is one that is sent again, and ends no newer session.
const RESENDING: Duration = Duration::from_secs(60);

fn response() -> Builder {
    Builder::new(code::ACCOUNTING_RESPONSE)
}

fn answer(exchange: &Exchange, reply: Result<CreditReply>) -> Option<Waker> {
    let Exchange { edge, client, packet, route, arrived, .. } = exchange;
    let Some(reply) = reply.ok().filter(|own| own.refusal != Some(Refusal::TooMany)) else {
        exchange.give_up(Dropped::Busy);
        return None;
    };
    let refusal = reply.refusal.filter(|own| *own == Refusal::UnknownUser);
    edge.around.answered.count("accounting", result_code(refusal), None, *arrived);
    if let Some(allowance) = reply.allowance.filter(|own| own.verdict != Verdict::GoOn) {
        let is_short = reply.services.iter().any(|own| own.refusal == Some(Refusal::NoCredit));
        edge.tell_soon(
            (client.clone(), request::nas(packet, route.address(), client)),
            *allowance,
            is_short,
        );
    }
    exchange.answer(response())
}

fn restart(exchange: Exchange, nas: &Nas, delay: u32) {
    let (edge, client, now) = (exchange.edge.clone(), nas.client(), engine::now());
    let Ok(place) = edge.waiting.clone().try_acquire_owned() else {
        return exchange.give_up(Dropped::Busy);
    };
    let key = [client.as_bytes(), exchange.packet.bytes()].concat();
    let first = edge.restarts.lock().unwrap_or_else(PoisonError::into_inner).get(&key).copied();
    if first.is_some_and(|first| now.since(first) < RESENDING) {
        return exchange.send(response());
    }
    tokio::spawn(async move {
        match edge.around.engine.nas_restarted(client.into(), now.less_seconds(delay.into())).await
        {
            Ok(()) => {
                edge.restarts.lock().unwrap_or_else(PoisonError::into_inner).insert(key, now);
                exchange.send(response());
            }
            Err(_) => exchange.give_up(Dropped::Busy),
        }
        drop(place);
    });
}

pub(super) async fn handle(exchange: Exchange) {
    let (edge, Exchange { client, packet, route, .. }) = (exchange.edge.clone(), &exchange);
    let nas = request::nas(packet, route.address(), client);
    let event = match packet.number(attribute::ACCT_STATUS_TYPE).ok().flatten() {
        None => return exchange.give_up(Dropped::Malformed("it has no Acct-Status-Type")),
        Some(attribute::ACCOUNTING_ON | attribute::ACCOUNTING_OFF) => {
            let delay = packet.number(attribute::ACCT_DELAY_TIME).ok().flatten();
            return restart(exchange, &nas, delay.unwrap_or(0));
        }
        Some(_) if !client.charges(packet) => return exchange.send(response()),
        Some(attribute::START) => NasEvent::Start,
        Some(attribute::INTERIM_UPDATE) => NasEvent::Interim,
        Some(attribute::STOP) => NasEvent::Stop,
        Some(attribute::FAILED) => NasEvent::Failed,
        // Those of tunnels tell again what the sessions in them do.
        Some(_) => return exchange.send(response()),
    };
    match request::accounting(packet, (event, nas), client, &edge.around.settings) {
        Ok(request) => {
            edge.around
                .engine
                .queue(commands::credit(request, None), move |reply| answer(&exchange, reply))
                .await
        }
        Err(cause) => exchange.give_up(Dropped::Malformed(cause)),
    }
}
