//! Cutting a stream of bytes into messages.

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::message::{HEADER_BYTES, Header, VERSION};
use super::{Fault, MESSAGE_BYTES, Message, result};

const READ_BYTES: usize = 16 * 1024;

/// Why no more messages will come.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Broken {
    #[error("the peer closed the connection")]
    Closed,
    #[error(transparent)]
    Io(#[from] std::io::Error),
    /// After this header nobody knows where the next message starts. It comes without a body.
    #[error("{1}")]
    Header(Box<Message>, Box<Fault>),
}

/// Takes the first message off `buffer`, if all of it is there.
pub(crate) fn split(buffer: &mut BytesMut) -> Result<Option<Message>, Broken> {
    let Some((version, length, header)) = Header::parse(buffer) else { return Ok(None) };
    let refuse = |result, cause| {
        Err(Broken::Header(
            Message::new(header, Bytes::new()).into(),
            Box::new(Fault::new(result, cause)),
        ))
    };
    if version != VERSION {
        return refuse(result::UNSUPPORTED_VERSION, format!("version {version} is not Diameter's"));
    }
    if !(HEADER_BYTES..=MESSAGE_BYTES).contains(&length) || length % 4 != 0 {
        let cause = format!(
            "a message has {HEADER_BYTES} to {MESSAGE_BYTES} bytes, in fours, and not {length}"
        );
        return refuse(result::INVALID_MESSAGE_LENGTH, cause);
    }
    if buffer.len() < length {
        return Ok(None);
    }
    buffer.advance(HEADER_BYTES);
    Ok(Some(Message::new(header, buffer.split_to(length - HEADER_BYTES).freeze())))
}

pub(super) struct Messages<R> {
    stream: R,
    buffer: BytesMut,
}

impl<R: AsyncRead + Unpin> Messages<R> {
    pub(super) fn new(stream: R) -> Self {
        Self { stream, buffer: BytesMut::new() }
    }

    /// The next one, if it has been read already.
    pub(super) fn buffered(&mut self) -> Option<Result<Message, Broken>> {
        split(&mut self.buffer).transpose()
    }

    /// Cancelling this loses nothing.
    pub(super) async fn next(&mut self) -> Result<Message, Broken> {
        loop {
            if let Some(message) = split(&mut self.buffer)? {
                return Ok(message);
            }
            if self.buffer.capacity() - self.buffer.len() < READ_BYTES / 4 {
                self.buffer.reserve(READ_BYTES);
            }
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(Broken::Closed);
            }
        }
    }

    /// Reads until the peer closes. Closing with bytes unread would reset the connection, and the
    /// peer could lose our last answer.
    pub(super) async fn drain(&mut self) {
        let _ = tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await;
    }
}
