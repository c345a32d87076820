//! FastAGI: the dialplan asks whether a call may be made.
//!
//! Asterisk copies caller IDs into AGI without escaping them, so nothing in its opening block is
//! believed. The values come from channel variables, and an echo that no caller can foresee shows
//! that no line was slipped in between them. Nothing of a caller's goes into a command.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::Gateway;
use super::admission::{self, Decision};
use super::lines::{self, Block};
use super::payer::Question;

/// Dialplans that may be asking at once.
const CONNECTIONS: usize = 256;
/// How long Asterisk may take over one command.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) async fn serve(gateway: Arc<Gateway>, listener: TcpListener) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    loop {
        let (place, accepted) = (room.clone().acquire_owned().await, listener.accept().await);
        match accepted {
            Ok((stream, from))
                if gateway
                    .settings
                    .agi_from
                    .iter()
                    .any(|network| network.contains(&from.ip().to_canonical())) =>
            {
                let gateway = gateway.clone();
                tokio::spawn(async move {
                    if let Err(error) = Dialogue(BufReader::new(stream)).run(&gateway).await {
                        tracing::warn!(%error, "a FastAGI request failed, so its call is not granted");
                    }
                    drop(place);
                });
            }
            Ok((_, from)) => tracing::warn!(%from, "agi.from does not allow this address"),
            Err(error) => {
                tracing::warn!(%error, "cannot accept a FastAGI connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// What the answer to a command has in brackets. `None` for a variable that is not set.
pub(super) fn value_of(answer: &str) -> io::Result<Option<String>> {
    let result = answer
        .strip_prefix("200 result=")
        .ok_or_else(|| io::Error::other(format!("Asterisk answered {answer:?}")))?;
    Ok(result.split_once('(').and_then(|(_, value)| value.strip_suffix(')')).map(String::from))
}

struct Dialogue(BufReader<TcpStream>);

impl Dialogue {
    /// Sends a command, and gives what its answer has in brackets.
    async fn command(&mut self, command: &str) -> io::Result<Option<String>> {
        self.0.write_all(format!("{command}\n").as_bytes()).await?;
        let answer = tokio::time::timeout(PATIENCE, lines::line(&mut self.0)).await??;
        value_of(&answer)
    }

    async fn run(mut self, gateway: &Arc<Gateway>) -> io::Result<()> {
        self.0.get_ref().set_nodelay(true)?;
        tokio::time::timeout(PATIENCE, Block::read(&mut self.0)).await??;
        let question = Question {
            channel: self.command("GET VARIABLE UNIQUEID").await?.unwrap_or_default(),
            user: self.command("GET VARIABLE TARIFFA_USER").await?.unwrap_or_default(),
            called: self.command("GET VARIABLE TARIFFA_CALLED").await?.unwrap_or_default(),
            payer: self.command("GET VARIABLE TARIFFA_PAYER").await?,
        };
        let echo = format!("{:x}", getrandom::u64().map_err(io::Error::other)?);
        if self.command(&format!("GET FULL VARIABLE {echo}")).await? != Some(echo)
            || !lines::is_plain(&question.channel)
        {
            return Err(io::Error::other(
                "the answers are out of step: a caller ID or a number has a line break in it",
            ));
        }

        let (decision, call) = admission::admit(gateway, &question).await;
        // Whatever becomes of this dialogue, the call's task settles it.
        let told = self.tell(decision).await;
        call.into_iter().for_each(|call| drop(tokio::spawn(call.run())));
        told
    }

    /// The result comes last, so that a dialplan never sees "granted" without the limit.
    async fn tell(&mut self, decision: Decision) -> io::Result<()> {
        let Decision { result, code, reason, seconds, balance, key, limits_caller, offer, .. } =
            decision;
        if limits_caller {
            self.command(&format!("SET AUTOHANGUP {seconds}")).await?;
        }
        // The channels that are dialled inherit these.
        self.command(&format!("SET VARIABLE __TARIFFA_CALL \"{key}\"")).await?;
        self.command(&format!("SET VARIABLE __TARIFFA_LIMIT {seconds}")).await?;
        let offer =
            ["PROVIDER", "ROUTE", "PRICE"].into_iter().zip(offer.into_iter().flat_map(|own| *own));
        for (name, value) in offer.chain([
            ("CODE", code.to_string()),
            ("REASON", reason.into()),
            ("BALANCE", balance),
            ("SECONDS", seconds.to_string()),
            ("RESULT", result.into()),
        ]) {
            self.command(&format!("SET VARIABLE TARIFFA_{name} \"{value}\"")).await?;
        }
        Ok(())
    }
}
