//! The partitions of one organisation, and the errands between them. They may die at any step.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use minicbor::bytes::ByteVec;

use super::network::POLICY;
use crate::aggregator::Policy;
use crate::ledger::commands::{self, Command, Portable};
use crate::ledger::{
    Clue, Effect, Errand, Key, Ledger, LedgerError, Partition, Place, Ran, Result, Settled, Ticket,
    spread,
};
use crate::model::{Serial, Time};
use crate::store::memory::Memory;
use crate::store::{self, Journal, Query, Range, Read, Source, Store, Table, Visitor};

/// One step in so many is a partition's last.
const LIFE: u32 = 25;

/// Reads all partitions as one store.
#[derive(Default)]
struct Stores(Mutex<Vec<Arc<Journal<Memory>>>>);

impl Stores {
    fn all(&self) -> Vec<Arc<Journal<Memory>>> {
        self.0.lock().unwrap().clone()
    }
}

impl Read for Stores {
    fn get(&self, table: Table, key: &[u8]) -> store::Result<Option<Vec<u8>>> {
        Ok(self.all().iter().find_map(|own| own.get(table, key).unwrap()))
    }

    fn scan(&self, table: Table, range: Range, visit: &mut Visitor<'_>) -> store::Result<()> {
        let mut found = Vec::new();
        for own in self.all() {
            own.scan(table, range.clone(), &mut |key, value| {
                found.push((key.to_vec(), value.to_vec()));
                Ok(std::ops::ControlFlow::Continue(()))
            })?;
        }
        found.sort();
        if range.backwards {
            found.reverse();
        }
        found.iter().find(|(key, value)| visit(key, value).unwrap().is_break());
        Ok(())
    }
}

impl Source for Stores {
    fn with_snapshot(&self, query: &mut Query<'_>) -> store::Result<()> {
        query(self)
    }
}

/// Who gets a command's result.
#[derive(Clone, Copy)]
enum Sender {
    /// The history, for its command of that number.
    Outside(u64),
    Partition(Option<Serial>),
}

struct Message {
    name: &'static str,
    place: Place,
    arguments: Vec<u8>,
    sender: Sender,
}

pub(super) struct Partitions {
    partner: &'static str,
    stores: Arc<Stores>,
    ledgers: Vec<(Ledger, HashMap<Ticket, Sender>)>,
    messages: VecDeque<Message>,
    /// Decides the order of messages, and the deaths if they are mortal.
    random: Rng,
    is_mortal: bool,
    /// Whether each step does what is due. Otherwise only `pass` does, as in a single store.
    is_ticking: bool,
    commands: u64,
    results: HashMap<u64, Result<Vec<u8>>>,
    /// For the world outside.
    pub(super) effects: Vec<Effect>,
    pub(super) loans: usize,
    pub(super) deaths: usize,
}

impl Partitions {
    pub(super) fn one(partner: &'static str, now: Time) -> Self {
        let (stores, ledgers, messages, results, effects) = Default::default();
        let (random, is_mortal, is_ticking) = (Rng::with_seed(0), false, false);
        let (commands, loans, deaths) = (0, 0, 0);
        let mut own = Self {
            partner,
            stores,
            ledgers,
            messages,
            random,
            is_mortal,
            is_ticking,
            commands,
            results,
            effects,
            loans,
            deaths,
        };
        own.open_all(vec![Journal::in_memory()], now);
        own
    }

    pub(super) fn store(&self) -> Arc<dyn Source> {
        match &self.stores.all()[..] {
            [only] => only.clone(),
            _ => Arc::new(Settled(self.stores.clone())),
        }
    }

    pub(super) fn count(&self) -> u8 {
        self.stores.all().len().try_into().unwrap()
    }

    /// Nothing times out just after a start, since clients could not report. So that this sets no
    /// twins apart, a ledger is told that it started that much earlier.
    fn open(&self, number: usize, now: Time) -> (Ledger, HashMap<Ticket, Sender>) {
        let all: Option<Arc<dyn Source>> = (self.count() > 1).then(|| self.stores.clone() as _);
        let partition = Partition { number: number.try_into().unwrap(), of: self.count(), all };
        let policy = Policy { partners: vec![self.partner.into()], ..POLICY };
        let (store, started) =
            (self.stores.all().remove(number), now.less_seconds(POLICY.validity.as_secs()));
        (Ledger::open(store, policy, partition, started).unwrap(), HashMap::new())
    }

    fn open_all(&mut self, stores: Vec<Arc<Journal<Memory>>>, now: Time) {
        let count = stores.len();
        *self.stores.0.lock().unwrap() = stores;
        self.ledgers = (0..count).map(|number| self.open(number, now)).collect();
    }

    /// Migrates to sixteen partitions.
    pub(super) fn spread(&mut self, seed: u64, is_mortal: bool, now: Time) {
        let stores: Vec<_> = (0..16).map(|_| Journal::in_memory()).collect();
        spread(
            &*self.store(),
            16,
            |number, batch| stores[usize::from(number)].commit(batch),
            || (),
        )
        .unwrap();
        (self.random, self.is_mortal) = (Rng::with_seed(seed), is_mortal);
        self.open_all(stores, now);
    }

    /// Each dies in the middle of a checkpoint.
    pub(super) fn restart(&mut self, now: Time) {
        self.open_all(
            self.stores.all().iter().map(|own| own.crashed(own.backlog())).collect(),
            now,
        );
    }

    fn dies(&mut self, number: usize, now: Time) -> bool {
        let dies = self.is_mortal && self.random.u32(..LIFE) == 0;
        if dies {
            let old = self.stores.all().remove(number);
            self.stores.0.lock().unwrap()[number] = old.crashed(self.random.usize(..));
            let new = self.open(number, now);
            let (_, parked) = std::mem::replace(&mut self.ledgers[number], new);
            let mut parked: Vec<_> = parked.into_iter().collect();
            parked.sort_by_key(|(ticket, _)| ticket.0);
            parked.into_iter().for_each(|(_, sender)| self.answer(sender, Err(lost())));
            self.deaths += 1;
            // Its next owner takes up what it has left.
            let wake = commands::version(number.try_into().unwrap());
            self.send(&wake, Sender::Partition(None));
        }
        dies
    }

    pub(super) fn find(&mut self, place: &Place) -> u8 {
        let stores = self.stores.all();
        let search = |clue: &Clue| {
            let has = |(table, key): Key| {
                stores.iter().rposition(|own| own.get(table, &key).unwrap().is_some())
            };
            clue.keys().into_iter().find_map(has)
        };
        let mut guess = |clue: &Clue| {
            let ranks = self
                .ledgers
                .iter_mut()
                .map(|(own, _)| own.has(clue).unwrap().then(|| own.rank(clue).unwrap()));
            ranks.enumerate().filter_map(|(at, own)| Some((own?, at))).max().map(|(_, at)| at)
        };
        let found = place.repeats.as_ref().and_then(&mut guess);
        let found = found
            .or_else(|| place.clues.iter().find_map(|clue| search(clue).or_else(|| guess(clue))));
        found.map_or(place.otherwise, |own| own.try_into().unwrap())
    }

    fn send<A: Portable, T: Portable>(&mut self, command: &Command<A, T>, sender: Sender) {
        let (name, place, arguments) =
            (command.name, command.place(), commands::pack(&command.arguments));
        self.messages.push_back(Message { name, place, arguments, sender });
    }

    fn answer(&mut self, sender: Sender, result: Result<Vec<u8>>) {
        match sender {
            Sender::Outside(number) => drop(self.results.insert(number, result)),
            Sender::Partition(Some(id)) => {
                self.send(
                    &commands::replied(id, result.map(ByteVec::from)),
                    Sender::Partition(None),
                );
            }
            Sender::Partition(None) => {}
        }
    }

    /// Commits what a partition has done, and then gives out the results.
    fn commit(&mut self, number: usize, mut results: Vec<(Sender, Result<Vec<u8>>)>, now: Time) {
        let ledger = &mut self.ledgers[number].0;
        if self.is_ticking {
            ledger.tick(now).unwrap();
        }
        ledger.use_loans().unwrap();
        let (batch, _, effects) = ledger.seal();
        if self.dies(number, now) {
            return results.into_iter().for_each(|(sender, _)| self.answer(sender, Err(lost())));
        }
        self.stores.all()[number].commit(&batch).unwrap();
        self.ledgers[number].0.committed();
        let mut errands = Vec::new();
        for effect in effects {
            match effect {
                Effect::Answer(ticket, result) => {
                    results.extend(
                        self.ledgers[number].1.remove(&ticket).map(|sender| (sender, result)),
                    );
                }
                Effect::Errand(errand) => errands.push(*errand),
                effect => self.effects.push(effect),
            }
        }
        let has_died = self.dies(number, now);
        for (sender, result) in results {
            let is_lost = has_died && matches!(sender, Sender::Partition(_));
            self.answer(sender, if is_lost { Err(lost()) } else { result });
        }
        // News that is lost only delays a report, but twins must not differ in that.
        errands.retain(|own| !has_died || own.reply_to.is_none());
        for Errand { name, place, arguments, reply_to } in errands {
            self.loans += usize::from(name == "lend");
            self.messages.push_back(Message {
                name,
                place,
                arguments,
                sender: Sender::Partition(reply_to),
            });
        }
    }

    /// Delivers all messages, in any order.
    fn settle(&mut self, now: Time) {
        while let Some(message) =
            self.messages.remove(self.random.usize(..self.messages.len().max(1)))
        {
            let number = usize::from(self.find(&message.place));
            let (ledger, parked) = &mut self.ledgers[number];
            let result = match ledger.run_packed(message.name, &message.arguments, now) {
                Err(LedgerError::Misplaced(Some(clue))) => {
                    self.messages.push_back(Message { place: Place::of(clue), ..message });
                    None
                }
                Ok(Ran::Waits(ticket)) => parked.insert(ticket, message.sender).and(None),
                Ok(Ran::Done(output)) => Some((message.sender, Ok(output))),
                Err(error) => Some((message.sender, Err(error))),
            };
            self.commit(number, result.into_iter().collect(), now);
        }
    }

    /// Gives the number under which its result comes. A command that a death has cut off is sent again.
    pub(super) fn submit<A: Portable, T: Portable>(
        &mut self,
        command: &Command<A, T>,
        now: Time,
    ) -> u64 {
        self.commands += 1;
        loop {
            self.send(command, Sender::Outside(self.commands));
            self.settle(now);
            if !matches!(self.results.get(&self.commands), Some(Err(LedgerError::Unavailable(_)))) {
                return self.commands;
            }
            self.results.remove(&self.commands);
        }
    }

    pub(super) fn result(&mut self, command: u64) -> Result<Vec<u8>> {
        self.results.remove(&command).expect("a command is answered")
    }

    /// Does what is due.
    pub(super) fn pass(&mut self, checkpoints: bool, now: Time) {
        self.is_ticking = true;
        self.stores.all().iter().filter(|_| checkpoints).for_each(|own| own.checkpoint().unwrap());
        // What a death has cut off is done by the next tick.
        let mut deaths = None;
        while deaths.replace(self.deaths) != Some(self.deaths) {
            let all = 0..self.ledgers.len();
            let is_mortal = std::mem::take(&mut self.is_mortal);
            all.for_each(|number| self.commit(number, Vec::new(), now));
            self.is_mortal = is_mortal;
            self.settle(now);
        }
        self.is_ticking = false;
    }
}

fn lost() -> LedgerError {
    LedgerError::Unavailable("the node has died".into())
}
