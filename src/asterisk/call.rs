//! One call, from the dialplan's question to its settlement.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::progress::Progress;
use super::{CALLS, Gateway};
use crate::diameter::credit::{self, Session, Verdict};
use crate::diameter::{avp, result};
use crate::host::clock;

/// The pause before a request, or a question to Asterisk, is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// The family in Asterisk's database under which the dialplan notes how long a call was.
const FAMILY: &str = "tariffa";
const NEWS_BACKLOG: usize = 64;

#[derive(Debug, Clone, Copy)]
pub(super) enum News {
    Answered(SystemTime),
    HungUp(SystemTime),
    /// The dialplan asks for the channel's next call, so it has finished with this one.
    Replaced(SystemTime),
    /// AMI is back, and news may have been missed.
    Reconnected,
    /// The server wants a report, or the end of the call.
    Report,
    Stop,
}

/// What the dialplan is told. Only our own words and numbers.
pub(super) struct Decision {
    pub(super) result: &'static str,
    pub(super) code: u32,
    pub(super) reason: &'static str,
    pub(super) seconds: u64,
}

impl Decision {
    pub(super) fn error(reason: &'static str) -> Self {
        Self { result: "error", code: 0, reason, seconds: 0 }
    }
}

/// What its file holds.
#[derive(Serialize, Deserialize)]
struct Saved {
    /// The caller's channel, by its unique id.
    channel: String,
    session: Session,
    progress: Progress,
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
    wants_report: bool,
    stopped: bool,
    /// An event says that the channel has hung up. A caller ID could forge one, so we make it true.
    said_to_be_gone: bool,
}

/// The Subscription-Id for what a dialplan names as the user.
fn subscription(user: &str) -> (u32, String) {
    match user.split_once(':') {
        Some(("e164", number)) => (0, number.into()),
        Some(("imsi", number)) => (1, number.into()),
        Some(("sip" | "sips", _)) => (2, user.into()),
        Some(("nai", name)) => (3, name.into()),
        Some(("private", name)) => (4, name.into()),
        _ => (0, user.into()),
    }
}

impl Call {
    fn new(gateway: &Arc<Gateway>, saved: Saved) -> Self {
        let (to_call, news) = mpsc::channel(NEWS_BACKLOG);
        gateway.calls().insert(saved.session.id.clone(), (saved.channel.clone(), to_call));
        let file =
            gateway.settings.folder.join(format!("{}.json", saved.session.id.replace(';', "-")));
        Self {
            gateway: gateway.clone(),
            file,
            saved,
            news,
            in_doubt: false,
            limit_is_stale: false,
            wants_report: false,
            stopped: false,
            said_to_be_gone: false,
        }
    }

    pub(super) fn load_all(gateway: &Arc<Gateway>) -> io::Result<Vec<Self>> {
        std::fs::create_dir_all(&gateway.settings.folder)?;
        let mut calls = Vec::new();
        for entry in std::fs::read_dir(&gateway.settings.folder)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                match serde_json::from_slice(&std::fs::read(&path)?) {
                    Ok(saved) => {
                        let mut call = Self::new(gateway, saved);
                        (call.in_doubt, call.file) = (true, path);
                        call.saved
                            .progress
                            .pending
                            .iter_mut()
                            .for_each(|request| request.again = true);
                        calls.push(call);
                    }
                    Err(error) => {
                        tracing::error!(file = ?path, %error, "a call's file is damaged; its session will time out")
                    }
                }
            }
        }
        Ok(calls)
    }

    /// Asks for a first grant. A call comes back if there is, or may be, a session to settle.
    pub(super) async fn begin(
        gateway: &Arc<Gateway>,
        channel: &str,
        user: &str,
        called: &str,
    ) -> (Decision, Option<Self>) {
        if !gateway.ami.is_online()
            || gateway.links.find(|_| true).is_none()
            || gateway.calls().len() >= CALLS
        {
            return (Decision::error("the gateway is not connected, or has too many calls"), None);
        }
        // A jump of the system clock must not change the length of a call.
        if gateway.calls().is_empty() {
            clock::set(clock::system_micros());
        }
        gateway.tell(News::Replaced(clock::now()), |_, known| known == channel);
        let session = Session {
            id: credit::session_id(&gateway.node),
            user: subscription(user),
            context: gateway.settings.context.clone(),
            rating_group: gateway.settings.rating_group,
            called: (!called.is_empty()).then(|| called.into()),
            charging_id: Some(format!("{channel}@{}", gateway.node.host)),
        };
        let mut call = Self::new(
            gateway,
            Saved { channel: channel.into(), session, progress: Progress::default() },
        );
        call.saved.progress.ask(credit::INITIAL, clock::now());
        if !call.save() {
            return (Decision::error("the gateway cannot write its files"), None);
        }
        let Some(verdict) = call.send().await else {
            call.saved.progress.length = Some(Duration::ZERO);
            return (Decision::error("the server did not answer"), Some(call));
        };
        let (code, seconds) = (verdict.result, call.saved.progress.left(clock::now()).as_secs());
        let (result, reason) = match code {
            result::SUCCESS if seconds == 0 => ("error", "the tariff does not count seconds"),
            result::SUCCESS | result::CREDIT_CONTROL_NOT_APPLICABLE => {
                ("granted", result::meaning(code))
            }
            _ => ("refused", result::meaning(code)),
        };
        call.saved.progress.length = (seconds == 0).then_some(Duration::ZERO);
        tracing::info!(channel, user, called, result, reason, seconds, "call");
        (Decision { result, code, reason, seconds }, Some(call))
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
        let (peer, link) = self.gateway.links.find(|_| true)?;
        let pending = self.saved.progress.pending.as_mut()?;
        let request = *pending;
        pending.again = true;
        let realm = self.gateway.settings.realm.as_deref().unwrap_or(&peer.realm);
        let verdict = self
            .saved
            .session
            .send(request, avp::CC_TIME, &self.gateway.node, realm, &link)
            .await
            .ok()?;
        // These say that the request was not applied, and may be later.
        if request.kind != credit::INITIAL
            && [result::UNABLE_TO_DELIVER, result::TOO_BUSY, result::UNABLE_TO_COMPLY]
                .contains(&verdict.result)
        {
            // The T flag is only for a request that had no answer (RFC 6733, section 3).
            self.saved.progress.pending.as_mut()?.again = false;
            return None;
        }
        self.saved.progress.answer(&verdict, clock::now());
        self.limit_is_stale = true;
        Some(verdict)
    }

    pub(super) async fn run(mut self) {
        loop {
            while let Ok(news) = self.news.try_recv() {
                self.take(news);
            }
            if self.in_doubt {
                self.in_doubt = self.look_up().await.is_none();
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
        self.gateway.ami.act("DBDel", &[("Family", FAMILY), ("Key", &self.saved.channel)]).await;
        tracing::info!(channel = self.saved.channel, length = ?self.saved.progress.length.unwrap_or_default(), "settled");
        let _ = std::fs::remove_file(&self.file);
    }

    fn take(&mut self, news: News) {
        let progress = &mut self.saved.progress;
        match news {
            News::Answered(time) if progress.answered.is_none() => {
                (progress.answered, self.limit_is_stale) = (Some(time), true)
            }
            // While in doubt we may have missed the answer, and Asterisk knows better.
            News::HungUp(time) if !self.in_doubt && progress.length.is_none() => {
                (progress.length, self.said_to_be_gone) = (Some(progress.talked(time)), true)
            }
            News::Replaced(time) => drop(progress.length.get_or_insert(progress.talked(time))),
            News::Answered(_) | News::HungUp(_) => {}
            News::Reconnected => self.in_doubt = true,
            News::Report => self.wants_report = true,
            News::Stop => (self.stopped, self.limit_is_stale) = (true, true),
        }
    }

    /// Finds out from Asterisk whether the call is still there, and when it was answered or ended.
    async fn look_up(&mut self) -> Option<()> {
        let (ami, Saved { channel, progress, .. }) = (&self.gateway.ami, &mut self.saved);
        let answered =
            ami.act("Getvar", &[("Channel", channel), ("Variable", "TARIFFA_ANSWERED")]).await?;
        if answered.get("Response") == "Success" {
            let noted = answered.get("Value").parse().ok().and_then(|seconds| {
                SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
            });
            (progress.answered, self.limit_is_stale) =
                (progress.answered.or(noted.filter(|noted| *noted <= clock::now())), true);
        } else if answered.get("Message").starts_with("No such channel")
            && progress.length.is_none()
        {
            // Without the dialplan's note, a call is taken to have run for as long as it could.
            let noted = ami.act("DBGet", &[("Family", FAMILY), ("Key", channel)]).await?;
            progress.length = Some(
                noted
                    .get("Val")
                    .parse()
                    .map_or_else(|_| progress.talked(clock::now()), Duration::from_millis),
            );
        }
        Some(())
    }

    /// Decides whether a request is due. Nothing is reported of a call that may be over.
    fn plan(&mut self) {
        let (progress, now) = (&mut self.saved.progress, clock::now());
        let is_due =
            progress.renewal(self.gateway.settings.renew_before).is_some_and(|due| due <= now);
        match (progress.pending, progress.length) {
            (None, Some(_)) => progress.ask(credit::TERMINATION, now),
            (None, None)
                if (is_due || self.wants_report)
                    && !self.stopped
                    && !self.in_doubt
                    && self.gateway.ami.is_online() =>
            {
                progress.ask(credit::UPDATE, now);
                self.wants_report = false;
            }
            _ => {}
        }
    }

    /// Makes Asterisk's own limit the credit that is left. Its clock runs while the call rings, so
    /// until the answer the limit is set again and again.
    async fn enforce(&mut self) {
        let (ami, Saved { channel, progress, .. }) = (&self.gateway.ami, &self.saved);
        if std::mem::take(&mut self.said_to_be_gone) {
            ami.act("Hangup", &[("Channel", channel)]).await;
        }
        if progress.length.is_some()
            || self.in_doubt
            || !(self.limit_is_stale || progress.answered.is_none())
        {
            return;
        }
        let left = progress.left(clock::now());
        let response = match self.stopped || left < Duration::from_millis(1) {
            true => ami.act("Hangup", &[("Channel", channel)]).await,
            false => {
                ami.act(
                    "AbsoluteTimeout",
                    &[
                        ("Channel", channel),
                        ("Timeout", &format!("{}.{:03}", left.as_secs(), left.subsec_millis())),
                    ],
                )
                .await
            }
        };
        self.limit_is_stale = response.is_none();
    }

    /// How long nothing needs doing, unless there is news.
    fn pause(&self) -> Duration {
        let (progress, now) = (&self.saved.progress, clock::now());
        let until_renewal = progress
            .renewal(self.gateway.settings.renew_before)
            .map(|due| due.duration_since(now).unwrap_or(RETRY));
        let ringing = progress
            .answered
            .is_none()
            .then(|| (progress.left(now) / 3).clamp(RETRY / 4, 10 * RETRY));
        let unfinished =
            (progress.pending.is_some() || self.in_doubt || self.limit_is_stale).then_some(RETRY);
        [until_renewal, ringing, unfinished]
            .into_iter()
            .flatten()
            .min()
            .unwrap_or(Duration::from_secs(3600))
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.gateway.calls().remove(&self.saved.session.id);
    }
}
