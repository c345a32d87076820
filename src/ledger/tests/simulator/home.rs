//! The guest's home: a second ledger, at the end of a bad link.

use super::*;

pub(super) struct Home {
    world: World,
    funds: u64,
    /// All that was ever sent. Any of it may arrive again, at any time.
    sent: Vec<Claim>,
    delivered: u64,
}

impl Home {
    pub(super) fn new(funds: u64) -> Self {
        let mut world = World::new(ONE_A_SECOND, 0);
        world.install(catalog(ONE_A_SECOND));
        let identities = vec![USERS[2].2.parse().unwrap()];
        world.put_account(ada(), Profile { identities, ..profile(0) });
        world.run(commands::deposit(top_up(funds + 1, 0)));
        set_partner(&mut world, "b.example", "a.example", "e164:411*");
        world.commit();
        Self { world, funds: funds + 1, sent: Vec::new(), delivered: 0 }
    }

    fn send(&mut self, claim: &Claim, random: &mut Rng, now: Time) -> Option<ClaimReply> {
        let claim = Claim { realm: "a.example".into(), ..claim.clone() };
        self.world.now = now;
        self.world.wait(Duration::ZERO);
        if let Some(old) = random.choice(&self.sent).filter(|_| random.u8(..3) == 0) {
            self.world.run(commands::claim(old.clone(), Amount::MAX));
        }
        self.sent.push(claim.clone());
        let reply =
            (random.u8(..10) > 0).then(|| self.world.run(commands::claim(claim, Amount::MAX)));
        if random.u8(..10) == 0 {
            self.world.restart();
            return None;
        }
        self.world.commit();
        reply.filter(|_| random.u8(..10) > 0)
    }

    /// `None` if the claim or its reply is lost.
    pub(super) fn fund(
        &mut self,
        claim: &Claim,
        random: &mut Rng,
        now: Time,
    ) -> Option<ClaimReply> {
        let before = self.world.reader().account(&ada()).unwrap().available();
        let reply = self.send(claim, random, now)?;
        let after = self.world.reader().account(&ada()).unwrap().available();
        let lines = &claim.itemised.as_ref().unwrap().lines;
        let has_granted = matches!(reply, ClaimReply::Itemised(HomeReply::Offer(_)))
            && lines
                .iter()
                .any(|line| matches!(line.hold, Wanted::New(cost) if !cost.net.is_zero()));
        assert!(!has_granted || after >= before.min(Amount::ZERO), "rule 5 at the home");
        Some(reply)
    }

    /// Gives the number of the last record that it has taken.
    pub(super) fn take_entries(&mut self, visited: &Reader, random: &mut Rng, now: Time) -> u64 {
        let books = visited.partner("b.example").unwrap();
        for entry in visited.entries("b.example", Side::Guests, self.delivered, u64::MAX).unwrap() {
            let sequence = entry.sequence;
            match self.send(&entry.claim(&books), random, now) {
                Some(ClaimReply::Bare(reply)) if reply.refusal.is_none() => {
                    self.delivered = sequence
                }
                _ => break,
            }
        }
        self.delivered
    }

    /// The user has paid, once, what the visited server has charged.
    pub(super) fn finish(mut self, visited: &Reader, charged: i128, now: Time) {
        let (written, mut random) =
            (visited.partner("b.example").unwrap().written.guests, Rng::with_seed(0));
        // Before the home forgets: no link is down for as long as the visited server has waited.
        let now = now.min(self.world.now + 10 * POLICY.session_timeout);
        (0..200).for_each(|_| {
            if self.delivered < written {
                self.take_entries(visited, &mut random, now);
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
