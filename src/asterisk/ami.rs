//! The Asterisk Manager Interface: news of channels, and actions on them.

use std::collections::HashMap;
use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::lines::{self, Block};

/// How long Asterisk may take over an action.
const PATIENCE: Duration = Duration::from_secs(5);
const PING_EVERY: Duration = Duration::from_secs(10);
const REDIAL: Duration = Duration::from_secs(1);
/// Asterisk counts what is left of a limit in 31 bits of milliseconds.
const FAR: Duration = Duration::from_secs(20 * 86_400);
/// Actions that may wait to be written.
const BACKLOG: usize = 1024;
/// Channels that hear one leg's warning.
const WARNED: usize = 10;

pub(crate) struct Login {
    pub(crate) address: String,
    pub(crate) user: String,
    pub(crate) secret: String,
}

/// The connection, while there is one.
#[derive(Default)]
pub(super) struct Ami(Mutex<Option<Online>>);

struct Online {
    outbox: mpsc::Sender<String>,
    waiting: HashMap<String, oneshot::Sender<Block>>,
}

/// `None` if a value could end its line, and so start another action.
fn encode(action: &str, id: &str, fields: &[(&str, &str)]) -> Option<String> {
    let line = |(name, value): &(&str, &str)| {
        (!value.contains(char::is_control)).then(|| format!("{name}: {value}\r\n"))
    };
    Some(
        [("Action", action), ("ActionID", id)]
            .iter()
            .chain(fields)
            .map(line)
            .collect::<Option<String>>()?
            + "\r\n",
    )
}

impl Ami {
    fn online(&self) -> MutexGuard<'_, Option<Online>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_online(&self) -> bool {
        self.online().is_some()
    }

    /// Asterisk's response; `None` if there is no connection, or no response in time.
    pub(super) async fn act(&self, action: &str, fields: &[(&str, &str)]) -> Option<Block> {
        let (id, (deliver, response)) =
            (format!("{:x}", getrandom::u64().ok()?), oneshot::channel());
        {
            let mut online = self.online();
            let online = online.as_mut()?;
            online.outbox.try_send(encode(action, &id, fields)?).ok()?;
            online.waiting.insert(id.clone(), deliver);
        }
        let response = timeout(PATIENCE, response).await;
        self.online().as_mut()?.waiting.remove(&id);
        response.ok()?.ok()
    }

    /// Acts on a channel, and says whether it is there.
    async fn act_on(
        &self,
        channel: &str,
        action: &str,
        more: &[(&str, &str)],
    ) -> Option<(bool, Block)> {
        let response = self.act(action, &[&[("Channel", channel)], more].concat()).await?;
        Some((!response.get("Message").starts_with("No such channel"), response))
    }

    /// The value of a variable or a function, or `None` inside if the channel is gone.
    pub(super) async fn variable(&self, channel: &str, name: &str) -> Option<Option<String>> {
        let (is_there, response) = self.act_on(channel, "Getvar", &[("Variable", name)]).await?;
        Some(is_there.then(|| response.get("Value").into()))
    }

    pub(super) async fn hang_up(&self, channel: &str) -> Option<bool> {
        Some(self.act_on(channel, "Hangup", &[]).await?.0)
    }

    /// Has Asterisk hang up after `left`, which it refuses if that is zero.
    pub(super) async fn limit(&self, channel: &str, left: Duration) -> Option<bool> {
        let seconds = format!("{}.{:03}", left.as_secs(), left.subsec_millis());
        Some(self.act_on(channel, "AbsoluteTimeout", &[("Timeout", &seconds)]).await?.0)
    }

    /// Only a function can take a limit away, and its module may be missing, so a far one comes first.
    pub(super) async fn unlimit(&self, channel: &str) -> Option<()> {
        if self.limit(channel, FAR).await? {
            let none = [("Variable", "TIMEOUT(absolute)"), ("Value", "0")];
            self.act_on(channel, "Setvar", &none).await?;
        }
        Some(())
    }

    /// Has the dialplan play its warning to those who are bridged with a leg.
    pub(super) async fn warn(&self, leg: &str) {
        let peers = self.variable(leg, "BRIDGEPEER").await.flatten().unwrap_or_default();
        let is_plain = |name: &&str| {
            name.contains('/')
                && name
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"/@;._-+*".contains(&byte))
        };
        for peer in peers.split(',').filter(is_plain).take(WARNED) {
            let peer = format!("TARIFFA_PEER={peer}");
            let to = [
                ("Context", "tariffa"),
                ("Exten", "warning"),
                ("Priority", "1"),
                ("Variable", &peer),
                ("Async", "true"),
            ];
            if let Some((_, response)) =
                self.act_on("Local/whisper@tariffa/n", "Originate", &to).await
                && response.get("Response") != "Success"
            {
                tracing::info!(cause = response.get("Message"), "Asterisk plays no warning");
            }
        }
    }

    /// Stays logged in, and tells each event. It tells `None` after each login.
    pub(super) async fn maintain(&self, login: &Login, tell: impl Fn(Option<&Block>)) {
        let mut reported = String::new();
        loop {
            let error = self
                .attend(login, &tell)
                .await
                .err()
                .map(|error| error.to_string())
                .unwrap_or_default();
            if self.online().take().is_some() || error != reported {
                tracing::warn!(error, "no AMI connection; new calls are refused until it is back");
                reported = error;
            }
            sleep(REDIAL).await;
        }
    }

    async fn attend(&self, login: &Login, tell: &impl Fn(Option<&Block>)) -> io::Result<()> {
        let stream = timeout(PATIENCE, TcpStream::connect(&login.address)).await??;
        stream.set_nodelay(true)?;
        let (reading, mut writing) = stream.into_split();
        let mut reading = BufReader::new(reading);
        let log_in = async {
            lines::line(&mut reading).await?;
            let action = encode(
                "Login",
                "login",
                &[("Username", &login.user), ("Secret", &login.secret), ("Events", "call")],
            );
            writing.write_all(action.unwrap_or_default().as_bytes()).await?;
            Block::read(&mut reading).await
        };
        let response = timeout(PATIENCE, log_in).await??;
        if response.get("Response") != "Success" {
            return Err(io::Error::other(format!(
                "Asterisk refused the login: {:?}",
                response.get("Message")
            )));
        }
        let (outbox, mut unsent) = mpsc::channel(BACKLOG);
        *self.online() = Some(Online { outbox, waiting: HashMap::new() });
        tracing::info!("AMI connected");
        tell(None);

        let write = async {
            while let Some(action) = unsent.recv().await {
                writing.write_all(action.as_bytes()).await?;
            }
            Ok(())
        };
        let ping = async {
            while self.act("Ping", &[]).await.is_some() {
                sleep(PING_EVERY).await;
            }
            Err(io::Error::other("Asterisk does not answer"))
        };
        let read = async {
            loop {
                self.receive(Block::read(&mut reading).await?, tell);
            }
        };
        tokio::select! {
            ended = write => ended,
            ended = ping => ended,
            ended = read => ended,
        }
    }

    pub(super) fn receive(&self, message: Block, tell: &impl Fn(Option<&Block>)) {
        match message.get("Event") {
            // A value from the database follows its response, as an event.
            "" if message.get("EventList") == "start" => {}
            "" | "DBGetResponse" => {
                let waiting = self
                    .online()
                    .as_mut()
                    .and_then(|online| online.waiting.remove(message.get("ActionID")));
                waiting.map(|waiting| waiting.send(message));
            }
            _ => tell(Some(&message)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::encode;

    #[test]
    fn no_value_can_start_another_action() {
        assert_eq!(
            encode("Hangup", "1", &[("Channel", "17.3")]).unwrap(),
            "Action: Hangup\r\nActionID: 1\r\nChannel: 17.3\r\n\r\n"
        );
        assert_eq!(encode("Hangup", "1", &[("Channel", "x\r\n\r\nAction: Originate")]), None);
    }
}
