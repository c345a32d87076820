//! Sending a Disconnect-Request or a CoA-Request (RFC 5176).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::timeout;

use super::packet::{LONGEST, Packet};
use super::secret::Secret;

/// The same bytes are sent this often, each time with this long to answer.
const TRIES: (usize, Duration) = (3, Duration::from_millis(1500));

/// Gives its ACK or NAK. It leaves from our address `from`, if that can reach the client.
pub(crate) async fn ask(
    request: &[u8],
    (from, to): (IpAddr, SocketAddr),
    secret: &Secret,
) -> Option<Packet> {
    let any =
        if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket =
        UdpSocket::bind((if from.is_ipv4() == to.is_ipv4() { from } else { any }, 0)).await.ok()?;
    socket.connect(to).await.ok()?;
    let mut bytes = vec![0; LONGEST];
    let mut listen = async || loop {
        let length = socket.recv(&mut bytes).await.ok()?;
        let answer = Packet::parse(&bytes[..length]).ok();
        let is_its = |own: &Packet| {
            matches!(own.code().wrapping_sub(request[0]), 1 | 2) && secret.fits_answer(own, request)
        };
        if let Some(answer) = answer.filter(is_its) {
            return Some(answer);
        }
    };
    for _ in 0..TRIES.0 {
        socket.send(request).await.ok()?;
        if let Ok(answer) = timeout(TRIES.1, listen()).await {
            return answer;
        }
    }
    None
}
