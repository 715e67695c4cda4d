//! Messages over a byte stream. Reading and writing never wait for each other.

use std::io;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use super::LinkError;
use crate::codec::{HEADER_LEN, Malformed, Message};

const READ_SIZE: usize = 16 * 1024;
/// How long a closing connection waits for the peer to take its last words.
const LINGER: Duration = Duration::from_secs(1);

pub(super) trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for S {}

pub(super) struct Transport {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    input: BytesMut,
    output: BytesMut,
    /// TLS may hold back what it was given.
    unflushed: bool,
}

impl Transport {
    pub(super) fn new(stream: impl Stream + 'static) -> Self {
        let (reader, writer) = tokio::io::split(Box::new(stream) as Box<dyn Stream>);
        Self {
            reader,
            writer,
            input: BytesMut::new(),
            output: BytesMut::new(),
            unflushed: false,
        }
    }

    pub(super) fn queue(&mut self, message: &Message) {
        self.output.extend_from_slice(&message.encode());
    }

    /// Octets that the peer has yet to take.
    pub(super) fn backlog(&self) -> usize {
        self.output.len()
    }

    /// The next whole message that has arrived. After an error, no more can be found.
    pub(super) fn next_frame(&mut self, limit: usize) -> Result<Option<Bytes>, Box<Malformed>> {
        let Some(header) = self.input.first_chunk::<HEADER_LEN>() else {
            return Ok(None);
        };
        let len = Message::announced_len(header, limit).map_err(|fault| Malformed {
            readable: Message::from_header(header),
            fault,
        })?;
        Ok((self.input.len() >= len).then(|| self.input.split_to(len).freeze()))
    }

    /// Moves some octets in either direction. Safe to cancel.
    pub(super) async fn progress(&mut self, read: bool) -> Result<(), LinkError> {
        let write = self.unflushed || !self.output.is_empty();
        self.input.reserve(READ_SIZE);
        let writing = async {
            if self.output.is_empty() {
                self.writer.flush().await.map(|()| None)
            } else {
                self.writer.write(&self.output).await.map(Some)
            }
        };
        tokio::select! {
            biased;
            written = writing, if write => {
                let written = written?;
                self.unflushed = written.is_some();
                self.output.advance(written.unwrap_or(0));
                if written == Some(0) { Err(LinkError::Closed) } else { Ok(()) }
            }
            got = self.reader.read_buf(&mut self.input), if read => match got {
                Ok(0) => Err(LinkError::Closed),
                Ok(_) => Ok(()),
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(LinkError::Closed),
                Err(error) => Err(error.into()),
            },
            else => std::future::pending().await,
        }
    }

    /// Sends what is queued, and ends the stream.
    pub(super) async fn close(mut self) {
        let finish = async {
            self.writer.write_all(&self.output).await?;
            self.writer.shutdown().await?;
            // Closing with unread input would reset the connection, and lose the last answer.
            tokio::io::copy(&mut self.reader, &mut tokio::io::sink()).await
        };
        let _ = tokio::time::timeout(LINGER, finish).await;
    }
}
