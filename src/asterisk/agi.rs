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
use super::call::{Call, Decision};
use super::lines::{self, Block};

/// Dialplans that may be asking at once.
const CONNECTIONS: usize = 256;
/// How long Asterisk may take over one command.
const PATIENCE: Duration = Duration::from_secs(5);
/// Bytes in a user or a called number.
const VALUE_BYTES: usize = 128;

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

/// What the answer to a command has in brackets.
pub(super) fn value_of(answer: &str) -> io::Result<String> {
    let result = answer
        .strip_prefix("200 result=")
        .ok_or_else(|| io::Error::other(format!("Asterisk answered {answer:?}")))?;
    Ok(result
        .split_once('(')
        .and_then(|(_, value)| value.strip_suffix(')'))
        .unwrap_or("")
        .to_owned())
}

struct Dialogue(BufReader<TcpStream>);

impl Dialogue {
    /// Sends a command, and gives what its answer has in brackets.
    async fn command(&mut self, command: &str) -> io::Result<String> {
        self.0.write_all(format!("{command}\n").as_bytes()).await?;
        let answer = tokio::time::timeout(PATIENCE, lines::line(&mut self.0)).await??;
        value_of(&answer)
    }

    async fn run(mut self, gateway: &Arc<Gateway>) -> io::Result<()> {
        self.0.get_ref().set_nodelay(true)?;
        tokio::time::timeout(PATIENCE, Block::read(&mut self.0)).await??;
        let channel = self.command("GET VARIABLE UNIQUEID").await?;
        let user = self.command("GET VARIABLE TARIFFA_USER").await?;
        let called = self.command("GET VARIABLE TARIFFA_CALLED").await?;
        let echo = format!("{:x}", getrandom::u64().map_err(io::Error::other)?);
        if self.command(&format!("GET FULL VARIABLE {echo}")).await? != echo
            || !lines::is_plain(&channel)
        {
            return Err(io::Error::other(
                "the answers are out of step: a caller ID or a number has a line break in it",
            ));
        }

        let usable = |text: &str| text.len() <= VALUE_BYTES && !text.contains(char::is_control);
        let (decision, call) = match user.is_empty() || !usable(&user) || !usable(&called) {
            true => {
                (Decision::error("TARIFFA_USER or TARIFFA_CALLED is missing or unusable"), None)
            }
            false => Call::begin(gateway, &channel, &user, &called).await,
        };
        // Whatever becomes of this dialogue, the call's task settles it.
        let cheapest = gateway
            .settings
            .cheapest
            .as_ref()
            .map(|cheapest| cheapest(&called).unwrap_or_default());
        let told = self.tell(decision, cheapest).await;
        call.into_iter().for_each(|call| drop(tokio::spawn(call.run())));
        told
    }

    /// The result comes last, so that a dialplan never sees "granted" without the limit.
    async fn tell(
        &mut self,
        Decision { result, code, reason, seconds }: Decision,
        cheapest: Option<[String; 3]>,
    ) -> io::Result<()> {
        if seconds > 0 {
            self.command(&format!("SET AUTOHANGUP {seconds}")).await?;
        }
        let offer = ["PROVIDER", "ROUTE", "PRICE"].into_iter().zip(cheapest.into_iter().flatten());
        for (name, value) in offer.chain([
            ("CODE", code.to_string()),
            ("REASON", reason.into()),
            ("SECONDS", seconds.to_string()),
            ("RESULT", result.into()),
        ]) {
            self.command(&format!("SET VARIABLE TARIFFA_{name} \"{value}\"")).await?;
        }
        Ok(())
    }
}
