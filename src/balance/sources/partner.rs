//! An inbound roamer's home as a source.
//!
//! The home gives the discount, the bundles and the funds, and holds them. Here the partner's
//! account is held and charged at list prices, and the roamer's tiers are counted.

use std::time::Duration;

use super::{FundingSource, Means, View};
use crate::balance::accounts::Accounts;
use crate::balance::home::{Asked, Home};
use crate::balance::line::{Line, Source};
use crate::balance::posting::{Book, Postings};
use crate::model::{Amount, Cost, Percent, Refusal};

pub(super) struct PartnerSource;

impl FundingSource for PartnerSource {
    fn refusal(&self, source: &Source, view: View<'_>) -> Asked<Option<Refusal>> {
        if view.accounts.get(source.payer()).suspended {
            return Ok(Some(Refusal::Suspended));
        }
        view.home.map_or(Ok(None), |home| home.refusal(view.lines))
    }

    fn discount(&self, view: View<'_>, id: usize) -> Asked<Option<Percent>> {
        view.home.map_or(Ok(None), |home| home.discount(view.lines, id))
    }

    fn means(&self, view: View<'_>, id: usize) -> Asked<Result<Means, Refusal>> {
        let (View { accounts, lines, .. }, line) = (view, &view.lines[id]);
        let Some(home) = view.home else { return Ok(Err(Refusal::Unreachable)) };
        let credit =
            accounts.get(line.source.payer()).available().at_least_zero() + line.reserved();
        let Some(offer) = home.offer(lines)? else {
            let rest = home.rest(line, id, accounts.now).map(|(rest, time)| Means {
                bundled: rest.bundled,
                list: credit.min(rest.list),
                validity: Some(time),
                lapses: true,
                ..Means::of(rest.net)
            });
            return Ok(rest.ok_or(Refusal::Unreachable));
        };
        let offered = offer.lines.get(Home::place(lines, id));
        if let Some(refusal) = offered.and_then(|own| own.refusal) {
            return Ok(Err(refusal));
        }
        let spent: Amount =
            Home::lines_among(lines).map(|(_, line)| line.paid + line.reserved()).sum();
        let list = credit.min((offer.budget - spent).at_least_zero() + line.reserved());
        let validity = offer.validity_seconds.map(|seconds| Duration::from_secs(seconds.into()));
        let open = Means {
            list,
            funds: list,
            validity,
            renews: offer.renews && list < credit,
            expires_in: offer.validity_seconds.filter(|_| offer.expires),
            ..Means::of(Amount::MAX)
        };
        Ok(Ok(offered.map_or(open, |offered| Means {
            bundled: offered.bundled,
            kept: offered.kept,
            purse: offered.purse,
            is_suspended: offered.is_suspended,
            covers_fees: offered.covers_fees,
            expires_in: offered.expires_in,
            money: offered.money,
            reach: offered.reach,
            funds: offered.funds.min(list),
            ..open
        })))
    }

    fn owes(&self, cost: Cost) -> (Amount, Amount) {
        (cost.list, cost.list)
    }

    fn shares(&self, _: &Accounts<'_>, line: &Line, cost: Cost, _: &Postings) -> Postings {
        let mut shares = Postings::default();
        shares.add(Some(line.source.payer()), Book::Balance, cost.list);
        shares
    }
}
