//! One call, from its first grant to its settlement.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::Gateway;
use super::legs::{self, Legs};
use super::news::News;
use super::progress::Progress;
use super::switchboard::Ask;
use crate::diameter::credit::{self, Session, Verdict};
use crate::diameter::{avp, result};
use crate::host::clock;

/// The pause before a request, or a question to Asterisk, is tried again.
const RETRY: Duration = Duration::from_secs(1);
const NEWS_BACKLOG: usize = 256;

/// What its file holds.
#[derive(Serialize, Deserialize)]
struct Saved {
    /// The channel that has asked, by its unique id.
    channel: String,
    session: Session,
    progress: Progress,
    #[serde(default)]
    legs: Legs,
}

pub(super) struct Call {
    gateway: Arc<Gateway>,
    file: PathBuf,
    saved: Saved,
    news: mpsc::Receiver<News>,
    /// Asterisk must be asked how the call stands.
    in_doubt: bool,
    /// Asterisk's time limit must be set anew.
    limit_is_stale: bool,
    /// Until the answer the limit is on the channel that asked, in case that we miss the answer.
    limits_caller: bool,
    wants_report: bool,
    stopped: bool,
    /// The server does not charge it, though that was not known when it began.
    is_free: bool,
    /// Events say that these have hung up. A caller ID could forge one, so we make it true.
    said_to_be_gone: Vec<String>,
}

impl Call {
    fn new(gateway: &Arc<Gateway>, saved: Saved) -> Self {
        let (to_call, news) = mpsc::channel(NEWS_BACKLOG);
        gateway.board().add_call(&saved.session.id, to_call);
        let file =
            gateway.settings.folder.join(format!("{}.json", saved.session.id.replace(';', "-")));
        Self {
            gateway: gateway.clone(),
            file,
            saved,
            news,
            in_doubt: false,
            limit_is_stale: false,
            limits_caller: false,
            wants_report: false,
            stopped: false,
            is_free: false,
            said_to_be_gone: Vec::new(),
        }
    }

    pub(super) fn load_all(gateway: &Arc<Gateway>) -> io::Result<Vec<Self>> {
        std::fs::create_dir_all(&gateway.settings.folder)?;
        let mut calls = Vec::new();
        for entry in std::fs::read_dir(&gateway.settings.folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                match serde_json::from_slice(&std::fs::read(&path)?) {
                    Ok(saved) => calls.push(Self::resume(gateway, saved, path)),
                    Err(error) => {
                        tracing::error!(file = ?path, %error, "a call's file is damaged; its session will time out")
                    }
                }
            }
        }
        Ok(calls)
    }

    fn resume(gateway: &Arc<Gateway>, saved: Saved, file: PathBuf) -> Self {
        let mut call = Self::new(gateway, saved);
        (call.in_doubt, call.limits_caller, call.file) = (true, true, file);
        let Saved { channel, session, progress, legs } = &mut call.saved;
        progress.pending.iter_mut().for_each(|request| request.again = true);
        if progress.length.is_none() && !legs.is_alone {
            let (called, is_used) =
                (session.called.clone().unwrap_or_default(), progress.answered.is_some());
            let ask = Ask { session: session.id.clone(), called, is_used, ..Ask::default() };
            gateway.board().note_ask(channel, ask);
        }
        call
    }

    /// `None` if its file cannot be written.
    pub(super) fn begin(gateway: &Arc<Gateway>, channel: &str, session: Session) -> Option<Self> {
        let (mut progress, legs) = (Progress::default(), Legs::default());
        progress.ask(credit::INITIAL, clock::now());
        Some(Self::new(gateway, Saved { channel: channel.into(), session, progress, legs }))
            .filter(Self::save)
    }

    /// Has its channel be one that rings already, and not one that will dial.
    pub(super) fn take_ringing(&mut self) {
        let Saved { channel, session, legs, .. } = &mut self.saved;
        (legs.is_alone, legs.ringing) = (true, vec![channel.clone()]);
        let mut board = self.gateway.board();
        self.in_doubt = !board.is_unclaimed(channel);
        board.adopt_late(channel, &session.id);
    }

    /// Sends the first request. Without an answer, the call has what the operator lends it.
    pub(super) async fn ask_first(&mut self) -> Option<Verdict> {
        let verdict = self.send().await;
        if verdict.is_none() {
            self.saved.progress.lend(self.gateway.settings.while_away);
        }
        self.limits_caller = !self.saved.progress.left(clock::now()).is_zero();
        // The dialplan may dial as soon as it is told, and the gateway may die a moment later.
        self.save();
        verdict
    }

    pub(super) fn progress(&mut self) -> &mut Progress {
        &mut self.saved.progress
    }

    pub(super) fn session(&self) -> &str {
        &self.saved.session.id
    }

    /// Its name in Asterisk's database.
    pub(super) fn key(&self) -> String {
        self.session().split(';').skip(1).collect::<Vec<_>>().join("-")
    }

    /// A rename makes the file whole or not there, whenever the gateway is killed.
    fn save(&self) -> bool {
        let unfinished = self.file.with_extension("new");
        let written = serde_json::to_vec(&self.saved)
            .map_err(io::Error::from)
            .and_then(|bytes| std::fs::write(&unfinished, bytes));
        written
            .and_then(|()| std::fs::rename(&unfinished, &self.file))
            .inspect_err(|error| tracing::error!(file = ?self.file, %error, "cannot write"))
            .is_ok()
    }

    /// Tries the pending request once.
    async fn send(&mut self) -> Option<Verdict> {
        let Gateway { links, settings, node, .. } = &*self.gateway;
        let (peer, link) = links.find(|_| true)?;
        let pending = self.saved.progress.pending.as_mut()?;
        let request = *pending;
        pending.again = true;
        let realm = settings.realm.as_deref().unwrap_or(&peer.realm);
        let verdict =
            self.saved.session.send(request, avp::CC_TIME, node, realm, &link).await.ok()?;
        // These say that the request was not applied, and may be later.
        let is_put_off = match verdict.result {
            result::UNABLE_TO_DELIVER | result::TOO_BUSY if settings.while_away.is_some() => true,
            result::UNABLE_TO_DELIVER | result::TOO_BUSY | result::UNABLE_TO_COMPLY => {
                request.kind != credit::INITIAL
            }
            _ => false,
        };
        if is_put_off {
            // The T flag is only for a request that had no answer (RFC 6733, section 3).
            self.saved.progress.pending.as_mut()?.again = false;
            return None;
        }
        self.is_free |= verdict.result == result::CREDIT_CONTROL_NOT_APPLICABLE;
        self.take_all();
        self.saved.progress.answer(&verdict, clock::now());
        self.limit_is_stale = true;
        Some(verdict)
    }

    pub(super) async fn run(mut self) {
        loop {
            self.take_all();
            if self.in_doubt {
                self.in_doubt = self.look_up().await.is_none();
            }
            if self.is_free {
                self.let_go().await;
            }
            self.plan();
            self.save();
            self.enforce().await;
            if let Some(request) = self.saved.progress.pending
                && self.send().await.is_some()
            {
                if request.kind == credit::TERMINATION {
                    break;
                }
                continue;
            }
            if let Ok(Some(news)) = tokio::time::timeout(self.pause(), self.news.recv()).await {
                self.take(news);
            }
        }
        self.gateway.board().remove_call(self.session());
        for key in [&self.key(), &self.saved.channel] {
            legs::delete_note(&self.gateway.ami, key).await;
        }
        tracing::info!(channel = self.saved.channel, length = ?self.saved.progress.length.unwrap_or_default(), "settled");
        let _ = std::fs::remove_file(&self.file);
    }

    fn take_all(&mut self) {
        while let Ok(news) = self.news.try_recv() {
            self.take(news);
        }
    }

    fn take(&mut self, news: News) {
        let Saved { channel, progress, legs, .. } = &mut self.saved;
        let mut time = clock::now();
        match news {
            News::Reconnected => self.in_doubt = true,
            _ if progress.length.is_some() => {}
            News::Dialled(id) => Legs::add(&mut legs.ringing, id),
            News::Answered(id, at) => {
                legs.remove(&id);
                Legs::add(&mut legs.up, id);
                progress.answered.get_or_insert(at);
                self.limit_is_stale = true;
            }
            News::Carries(id) => _ = legs.remove(&id),
            // While in doubt we may have missed the answer, and Asterisk knows better.
            News::HungUp(..) if self.in_doubt => {}
            News::HungUp(id, at) => {
                (legs.is_alone, time) = (legs.is_alone || id == *channel, at);
                if legs.remove(&id) || (id == *channel && legs.are_gone(progress)) {
                    self.said_to_be_gone.push(id);
                }
            }
            News::AskedAgain => {
                legs.is_alone = true;
                legs.remove(channel);
            }
            News::TakenOver(id) => *channel = id,
            News::Moved => self.limit_is_stale = true,
            News::Report => self.wants_report = true,
            News::Stop => self.stopped = true,
        }
        if !self.in_doubt && progress.length.is_none() && legs.are_gone(progress) {
            progress.length = Some(progress.talked(time));
            self.said_to_be_gone.append(&mut legs.ringing);
        }
    }

    async fn look_up(&mut self) -> Option<()> {
        let (key, gateway) = (self.key(), &self.gateway);
        let Saved { channel, session, progress, legs } = &mut self.saved;
        // A channel must be known before Asterisk says that it is there, or its end is missed.
        while progress.length.is_none() {
            let known = legs.up.clone();
            legs.ringing.iter().for_each(|id| gateway.board().adopt(id, &session.id, None));
            known.iter().for_each(|id| gateway.board().adopt(id, &session.id, progress.answered));
            let gone = legs.look_up(&gateway.ami, (channel, &key), progress).await?;
            gone.iter().for_each(|id| gateway.board().forget(id));
            if legs.up.iter().all(|id| known.contains(id)) {
                break;
            }
            gateway.board().use_ask_of(channel, &session.id);
        }
        self.limit_is_stale = true;
        Some(())
    }

    /// Ends the session of a call that is free, and lets the call go on.
    async fn let_go(&mut self) {
        let Saved { progress, legs, .. } = &mut self.saved;
        for leg in std::mem::take(legs).up {
            self.gateway.ami.unlimit(&leg).await;
        }
        progress.length.get_or_insert(Duration::ZERO);
    }

    /// Decides whether a request is due. Nothing is reported of a call that may be over.
    fn plan(&mut self) {
        let (progress, now, settings) =
            (&mut self.saved.progress, clock::now(), &self.gateway.settings);
        let is_due = progress.renewal(settings.renew_before).is_some_and(|due| due <= now);
        match (progress.pending, progress.length) {
            (None, Some(_)) => progress.ask(credit::TERMINATION, now),
            (None, None)
                if (is_due || self.wants_report)
                    && !self.stopped
                    && !self.in_doubt
                    && self.gateway.ami.is_online() =>
            {
                progress.ask(credit::UPDATE, now);
                self.limit_is_stale |= progress.lend(settings.while_away);
                self.wants_report = false;
            }
            _ => {}
        }
    }

    /// Makes Asterisk's own limit the credit that is left, and cuts a call that has none.
    async fn enforce(&mut self) {
        let (ami, Saved { channel, session, progress, legs }) =
            (&self.gateway.ami, &mut self.saved);
        for id in std::mem::take(&mut self.said_to_be_gone) {
            if ami.variable(&id, "UNIQUEID").await.flatten().is_some() {
                ami.hang_up(&id).await;
            }
        }
        if self.in_doubt {
            return;
        }
        let (now, mut found) = (clock::now(), Vec::new());
        let (left, is_running) = (progress.left(now), progress.length.is_none());
        let is_ringing = is_running && progress.answered.is_none();
        let has_limit = || self.gateway.board().is_limited_by(channel, &session.id);
        if is_running && (self.stopped || left < Duration::from_millis(1)) {
            let caller = Some(&*channel).filter(|_| is_ringing && !legs.is_alone);
            for id in legs.up.iter().chain(&legs.ringing).chain(caller) {
                found.push(ami.hang_up(id).await);
            }
        } else if is_ringing && has_limit() {
            // Its clock runs while the call rings, so it is set again and again.
            found.push(ami.limit(channel, left).await);
        } else if is_running && self.limit_is_stale {
            for id in &legs.up {
                found.push(ami.limit(id, left).await);
            }
        }
        self.limit_is_stale = found.contains(&None);
        if self.limits_caller && !is_ringing && !self.limit_is_stale {
            self.limits_caller = has_limit() && ami.unlimit(channel).await.is_none();
        }
        if is_running
            && progress.warning(self.gateway.settings.warn_before).is_some_and(|due| due <= now)
        {
            progress.is_warned = true;
            for id in &legs.up {
                ami.warn(id).await;
            }
        }
        // The event of its end is on its way, unless it was lost.
        if found.contains(&Some(false)) {
            tokio::time::sleep(RETRY / 10).await;
            self.take_all();
            self.in_doubt |= self.saved.progress.length.is_none();
            self.plan();
            self.save();
        }
    }

    /// How long nothing needs doing, unless there is news.
    fn pause(&self) -> Duration {
        let (progress, now, settings) =
            (&self.saved.progress, clock::now(), &self.gateway.settings);
        let until = |due: SystemTime| due.duration_since(now).unwrap_or(RETRY);
        let (left, is_unfinished) = (
            progress.left(now),
            progress.pending.is_some() || self.in_doubt || self.limit_is_stale,
        );
        let until_limit = match progress.answered {
            None => (left / 3).clamp(RETRY / 4, 10 * RETRY),
            Some(_) if left.is_zero() => RETRY,
            Some(_) => left,
        };
        [progress.renewal(settings.renew_before), progress.warning(settings.warn_before)]
            .into_iter()
            .flatten()
            .map(until)
            .chain((is_unfinished || self.stopped).then_some(RETRY))
            .fold(until_limit, Duration::min)
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.gateway.board().remove_call(&self.saved.session.id);
    }
}
