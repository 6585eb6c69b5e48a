//! One message on one stream: a method number, two lengths, a namespace group, the sender's origin,
//! the head and the payload.

use bytes::{BufMut, Bytes};
use quinn::{ReadError, ReadExactError, RecvStream, SendStream, VarInt, WriteError};
use tokio::sync::Mutex;

use super::tls::explain;
use crate::util::buffer::AlignedBuffer;
use crate::wire::Error;
use crate::wire::origin::Origin;
use crate::wire::rpc::{Frame, MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES};

/// Protocol 1's header ends here, and lacks the group and the origin.
const GROUP_AT: usize = 9;
const HEADER_BYTES: usize = 18;
/// The namespace group that a call is for, as in the top byte of an inode number. There is only this
/// one, and the byte lets a later release split the namespace with no new framing.
const GROUP: u8 = 0;
/// A longer message waits for its turn, and lets shorter ones overtake it.
const SHORT_BYTES: usize = 32 << 10;
/// Packets taken from the connection under one lock.
const CHUNKS_PER_READ: usize = 32;
/// The method number of a reply.
pub const REPLY: u8 = 0;

pub fn check_size(head_bytes: usize, payload_bytes: usize) -> Result<(), Error> {
    let fits = head_bytes <= MAX_HEAD_BYTES && payload_bytes <= MAX_PAYLOAD_BYTES;
    fits.then_some(()).ok_or(Error::Malformed)
}

#[derive(Clone, Copy)]
pub struct Header {
    pub method: u8,
    pub head_bytes: usize,
    pub payload_bytes: usize,
    pub origin: Origin,
}

impl Header {
    fn len(version: u32) -> usize {
        if version == 1 { GROUP_AT } else { HEADER_BYTES }
    }

    pub fn encode(self, version: u32, into: &mut Vec<u8>) {
        into.put_u8(self.method);
        into.put_u32_le(self.head_bytes as u32);
        into.put_u32_le(self.payload_bytes as u32);
        if version > 1 {
            into.put_u8(GROUP);
            into.put_u64_le(self.origin.into());
        }
    }

    /// Refuses lengths past the limits, before anything is allocated for them.
    pub async fn read(stream: &mut RecvStream, version: u32) -> Result<Self, Error> {
        let mut bytes = [GROUP; HEADER_BYTES];
        read_exact(stream, &mut bytes[..Self::len(version)]).await?;
        if bytes[GROUP_AT] != GROUP {
            return Err(Error::Malformed);
        }
        let length =
            |at: usize| u32::from_le_bytes(std::array::from_fn(|i| bytes[at + i])) as usize;
        let origin = u64::from_le_bytes(std::array::from_fn(|i| bytes[GROUP_AT + 1 + i])).into();
        let header =
            Self { method: bytes[0], head_bytes: length(1), payload_bytes: length(5), origin };
        check_size(header.head_bytes, header.payload_bytes)?;
        Ok(header)
    }

    pub async fn read_head(self, stream: &mut RecvStream) -> Result<Bytes, Error> {
        let mut head = vec![0; self.head_bytes];
        read_exact(stream, &mut head).await?;
        Ok(head.into())
    }

    /// Reads to the end of the stream, which must be the end of the payload.
    pub async fn read_payload(self, stream: &mut RecvStream) -> Result<Bytes, Error> {
        if self.payload_bytes == 0 {
            let extra = stream.read_chunk(1, true).await.map_err(read_error)?;
            return extra.map_or(Ok(Bytes::new()), |_| Err(Error::Malformed));
        }
        let mut payload = AlignedBuffer::with_capacity(self.payload_bytes);
        // On the heap, so that the futures of calls with no payload stay small.
        let mut chunks = vec![Bytes::new(); CHUNKS_PER_READ.min(2 + self.payload_bytes / 1024)];
        while let Some(count) = stream.read_chunks(&mut chunks).await.map_err(read_error)? {
            for chunk in chunks[..count].iter_mut().map(std::mem::take) {
                if payload.len() + chunk.len() > self.payload_bytes {
                    return Err(Error::Malformed);
                }
                payload.extend_from_slice(&chunk);
            }
        }
        (payload.len() == self.payload_bytes).then(|| payload.freeze()).ok_or(Error::Malformed)
    }
}

pub async fn read(stream: &mut RecvStream, version: u32) -> Result<(Option<Origin>, Frame), Error> {
    let header = Header::read(stream, version).await?;
    let (head, payload) = (header.read_head(stream).await?, header.read_payload(stream).await?);
    Ok(((version > 1).then_some(header.origin), Frame { head, payload }))
}

async fn read_exact(stream: &mut RecvStream, bytes: &mut [u8]) -> Result<(), Error> {
    stream.read_exact(bytes).await.map_err(|error| match error {
        ReadExactError::FinishedEarly(_) => Error::Malformed,
        ReadExactError::ReadError(error) => read_error(error),
    })
}

fn read_error(error: ReadError) -> Error {
    match error {
        ReadError::ConnectionLost(error) => explain(&error),
        _ => Error::Unreachable,
    }
}

/// Long messages enter a connection one at a time. If they shared its window, it could fill with
/// parts of many, and the receiver could finish none.
#[derive(Default)]
pub struct LongMessageLock(Mutex<()>);

/// Resets its stream if it is dropped early, so that half a message never looks like a whole one.
pub struct Sender {
    stream: SendStream,
    version: u32,
    is_done: bool,
}

impl Sender {
    pub fn new(stream: SendStream, version: u32) -> Self {
        Self { stream, version, is_done: false }
    }

    /// Returns once the message is queued, or the peer has said that it wants no more of it.
    pub async fn send(
        mut self,
        method: u8,
        origin: Origin,
        frame: Frame,
        long_messages: &LongMessageLock,
    ) -> Result<(), Error> {
        let Frame { mut head, payload } = frame;
        let mut _guard = None;
        if head.len() + payload.len() > SHORT_BYTES {
            _guard = Some(long_messages.0.lock().await);
            // This fails only if the stream is closed, which the write reports.
            let _ = self.stream.set_priority(-1);
        }
        let header =
            Header { method, head_bytes: head.len(), payload_bytes: payload.len(), origin };
        let short_head =
            if head.len() <= SHORT_BYTES { std::mem::take(&mut head) } else { Bytes::new() };
        let mut start = Vec::with_capacity(HEADER_BYTES + short_head.len());
        header.encode(self.version, &mut start);
        start.extend_from_slice(&short_head);
        match self.stream.write_all_chunks(&mut [start.into(), head, payload]).await {
            // Dropping the stream finishes it.
            Ok(()) => self.is_done = true,
            Err(WriteError::ConnectionLost(error)) => return Err(explain(&error)),
            // A refusal may be on its way.
            Err(_) => {}
        }
        Ok(())
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if !self.is_done {
            let _ = self.stream.reset(VarInt::from_u32(0));
        }
    }
}
