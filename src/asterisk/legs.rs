//! The channels of one call, and how to find out what has become of them while nobody listened.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::ami::Ami;
use super::lines;
use super::progress::Progress;
use crate::host::clock;

/// The family in Asterisk's database under which the dialplan makes its notes.
const FAMILY: &str = "tariffa";
/// Channels that ring for one call at once, or have answered it.
const MOST: usize = 64;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Legs {
    /// The channel that asked has hung up or asked anew, and will dial no more for this call.
    pub(super) is_alone: bool,
    pub(super) ringing: Vec<String>,
    /// More than one only for a moment, when two of a forked dial answer.
    pub(super) up: Vec<String>,
}

/// What the dialplan notes at a leg's answer, and again at its end.
struct Note {
    leg: String,
    answered: SystemTime,
    length: Option<Duration>,
}

fn past(since_1970: Duration) -> Option<SystemTime> {
    Some(SystemTime::UNIX_EPOCH.checked_add(since_1970)?.min(clock::now()))
}

impl Note {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let leg = words.next().filter(|leg| lines::is_plain(leg))?.into();
        let mut times = words.map_while(|word| word.parse().ok()).map(Duration::from_millis);
        let answered = times.next()?;
        Some(Self {
            leg,
            answered: past(answered)?,
            length: times.next().map(|end| end.saturating_sub(answered)),
        })
    }
}

async fn read_note(ami: &Ami, key: &str) -> Option<String> {
    Some(ami.act("DBGet", &[("Family", FAMILY), ("Key", key)]).await?.get("Val").into())
}

/// Asterisk would log a warning for one that is not there.
pub(super) async fn delete_note(ami: &Ami, key: &str) {
    if read_note(ami, key).await.is_some_and(|note| !note.is_empty()) {
        ami.act("DBDel", &[("Family", FAMILY), ("Key", key)]).await;
    }
}

impl Legs {
    pub(super) fn add(list: &mut Vec<String>, id: String) {
        if list.len() < MOST && !list.contains(&id) {
            list.push(id);
        }
    }

    /// Says whether it was one of them.
    pub(super) fn remove(&mut self, id: &str) -> bool {
        let before = self.ringing.len() + self.up.len();
        self.ringing.retain(|own| own != id);
        self.up.retain(|own| own != id);
        before > self.ringing.len() + self.up.len()
    }

    pub(super) fn are_gone(&self, progress: &Progress) -> bool {
        self.up.is_empty()
            && (progress.answered.is_some() || (self.is_alone && self.ringing.is_empty()))
    }

    /// Finds the leg of a call that may have been answered. Dialplans of the first release note only
    /// the time, on the channel that asked.
    async fn find(
        &mut self,
        ami: &Ami,
        (asker, key): (&str, &str),
        progress: &mut Progress,
    ) -> Option<()> {
        if let Some(note) = Note::parse(&read_note(ami, key).await?) {
            progress.answered.get_or_insert(note.answered);
            self.remove(&note.leg);
            self.up.push(note.leg);
            return Some(());
        }
        let noted = ami.variable(asker, "TARIFFA_ANSWERED").await?.unwrap_or_default();
        progress.answered =
            progress.answered.or(noted.parse().ok().map(Duration::from_secs).and_then(past));
        if progress.answered.is_some() {
            let leg = match ami.variable(asker, "BRIDGEPEER").await?.filter(|peer| !peer.is_empty())
            {
                Some(peer) => ami.variable(&peer, "UNIQUEID").await?,
                None => None,
            };
            let leg = leg.unwrap_or_else(|| asker.into());
            self.remove(&leg);
            self.up.push(leg);
            return Some(());
        }
        // Nothing has noted its answer, so it counts from now.
        for id in self.ringing.clone() {
            let of = async |name| Some(ami.variable(&id, name).await?.unwrap_or_default());
            if of("CHANNEL(state)").await? == "Up" && of("CHANNEL(channeltype)").await? != "Local" {
                progress.answered = Some(clock::now());
                self.remove(&id);
                self.up.push(id);
            }
        }
        Some(())
    }

    /// Brings the channels and the `progress` up to date, and gives the channels that are gone.
    /// `None` if Asterisk does not answer, so that it must be asked again.
    pub(super) async fn look_up(
        &mut self,
        ami: &Ami,
        (asker, key): (&str, &str),
        progress: &mut Progress,
    ) -> Option<Vec<String>> {
        if self.up.is_empty() {
            self.find(ami, (asker, key), progress).await?;
        }
        let mut gone = Vec::new();
        for id in self.up.iter().chain(&self.ringing).map(String::as_str).chain([asker]) {
            if ami.variable(id, "UNIQUEID").await?.is_none() {
                gone.push(id.to_owned());
            }
        }
        let note =
            Note::parse(&read_note(ami, key).await?).filter(|note| self.up.contains(&note.leg));
        let of_asker = read_note(ami, asker).await?.parse().ok().map(Duration::from_millis);
        gone.iter().for_each(|id| _ = self.remove(id));
        self.is_alone |= gone.iter().any(|id| id == asker);
        if self.are_gone(progress) {
            // Without a note, a call is taken to have run for as long as it could.
            let noted = note.map_or(of_asker, |note| note.length);
            progress.length = Some(noted.unwrap_or_else(|| progress.talked(clock::now())));
        }
        Some(gone)
    }
}
