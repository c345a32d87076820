//! The guest's home: a second ledger, at the end of a bad link.

use super::*;

pub(super) struct Home {
    world: World,
    funds: u64,
    /// All that was ever sent. Any of it may arrive again, at any time.
    sent: Vec<CreditRequest>,
    delivered: u64,
}

fn claim(advance: &Advance, total: Amount, asked: Amount, sequence: Option<u64>) -> CreditRequest {
    let kind = match (sequence, advance.number) {
        (Some(_), _) => RequestKind::Termination,
        (None, 0) => RequestKind::Initial,
        (None, _) => RequestKind::Update,
    };
    CreditRequest {
        identities: vec![advance.guest.user.clone()],
        conditions: Conditions { visit: Some(advance.visit.clone()), ..Conditions::default() },
        multiple: false,
        claim: Some(PartnerClaim { total, asked, sequence, cap: Amount::MAX }),
        ..CreditRequest::new(advance.id.clone(), advance.number, kind)
    }
}

impl Home {
    pub(super) fn new(funds: u64) -> Self {
        let mut world = World::new(ONE_A_SECOND, 0);
        let World { ledger, now, .. } = &mut world;
        ledger.install(catalog(ONE_A_SECOND), None, *now);
        ledger
            .put_account(
                ada(),
                Profile { identities: vec![USERS[2].2.parse().unwrap()], ..profile(0) },
                *now,
            )
            .unwrap();
        ledger.deposit(top_up(funds + 1, 0), *now).unwrap();
        ledger.put_partner("b.example".into(), "a.example".into(), Amount::MAX, *now).unwrap();
        world.commit();
        Self { world, funds: funds + 1, sent: Vec::new(), delivered: 0 }
    }

    fn send(&mut self, request: CreditRequest, random: &mut Rng, now: Time) -> Option<CreditReply> {
        self.world.now = now;
        self.world.wait(Duration::ZERO);
        if let Some(old) = random.choice(&self.sent).filter(|_| random.u8(..3) == 0) {
            self.world.credit(old);
        }
        self.sent.push(request.clone());
        let reply = (random.u8(..10) > 0).then(|| self.world.credit(&request));
        if random.u8(..10) == 0 {
            self.world.ledger =
                Ledger::open(self.world.store.clone(), POLICY, Seat::ALONE, now).unwrap();
            return None;
        }
        self.world.commit();
        reply.filter(|_| random.u8(..10) > 0)
    }

    pub(super) fn fund(
        &mut self,
        Ask { advance, total, amount }: &Ask,
        random: &mut Rng,
        now: Time,
    ) -> Funding {
        let before = self.world.reader().account(&ada()).unwrap().available();
        let Some(reply) = self.send(claim(advance, *total, *amount, None), random, now) else {
            return Funding {
                budget: advance.budget,
                refusal: Some(Refusal::TooMany),
                may_hold: true,
            };
        };
        let granted = reply
            .services
            .first()
            .and_then(|service| service.grant)
            .map_or(0, |grant| grant.units.0);
        let after = self.world.reader().account(&ada()).unwrap().available();
        assert!(granted == 0 || after >= before.min(Amount::ZERO), "rule 5 at the home");
        Funding { budget: *total + millionths(granted).min(*amount), refusal: None, may_hold: true }
    }

    pub(super) fn take_entries(&mut self, visited: &Reader, random: &mut Rng, now: Time) {
        for entry in visited.entries("b.example", Side::Guests, self.delivered, u64::MAX).unwrap() {
            let request =
                claim(&entry.advance.unwrap(), entry.amount, Amount::ZERO, Some(entry.sequence));
            match self.send(request, random, now) {
                Some(reply) if reply.refusal.is_none() => self.delivered = entry.sequence,
                _ => return,
            }
        }
    }

    /// The user has paid, once, what the visited server has charged.
    pub(super) fn finish(mut self, visited: &Reader, charged: i128, now: Time) {
        let (written, mut random) =
            (visited.partner("b.example").unwrap().written.guests, Rng::with_seed(0));
        // Before the home forgets: no link is down for as long as the visited server has waited.
        let now = now.min(self.world.now + 10 * POLICY.session_timeout);
        (0..200).for_each(|_| {
            if self.delivered < written {
                self.take_entries(visited, &mut random, now)
            }
        });
        let (user, reader) = (self.world.commit(), self.world.reader());
        assert_eq!(
            (self.delivered, user.reserved()),
            (written, Amount::ZERO),
            "rule 15 at the home"
        );
        assert_eq!(
            user.balance().millionths(),
            i128::from(self.funds) - charged,
            "rule 4 at the home"
        );
        assert_eq!(
            reader.account(&AccountId::of_partner("a.example")).unwrap().balance().millionths(),
            charged
        );
        assert!(reader.audit().unwrap().ok, "rule 2 at the home");
    }
}
