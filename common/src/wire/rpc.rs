//! Typed calls over any network: QUIC in the product, a simulated one in tests.

use std::fmt::Debug;

use async_trait::async_trait;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Error;
pub use super::method::Lane;
use super::method::Method;
use super::origin::Origin;
pub use super::peer::{Peer, Role};
use crate::cluster::ids::ServerId;
use crate::cluster::placement::BlockSize;

/// The most that a message's encoded part may take.
pub const MAX_HEAD_BYTES: usize = 4 << 20;
/// The most raw bytes that may follow it.
pub const MAX_PAYLOAD_BYTES: usize = BlockSize::MAX.bytes() as usize;

/// A request or a reply. File data travels beside the encoded part, so it is never re-encoded.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    /// The whole encoded message.
    pub head: Bytes,
    /// File data or rows, if the call carries any.
    pub payload: Bytes,
}

impl Frame {
    /// Whether this reply carries an [`Error`]. Every reply is an encoded `Result`.
    pub fn is_refusal(&self) -> bool {
        self.head.first() != Some(&0)
    }
}

pub trait Call: Serialize + DeserializeOwned + Debug + Send + Sync {
    const METHOD: Method;
    type Reply: Serialize + DeserializeOwned + Send;
}

/// Ties each request type to the method of the same name and to its reply type.
#[macro_export]
macro_rules! calls {
    ($($request:ident => $reply:ty;)*) => {$(
        impl $crate::wire::rpc::Call for $request {
            const METHOD: $crate::wire::Method = $crate::wire::Method::$request;
            type Reply = $reply;
        }
    )*};
}

#[async_trait]
pub trait Network: Send + Sync {
    /// One attempt, with no deadline: the caller drops the future to give up. After an error the
    /// request may or may not have been carried out.
    async fn exchange(&self, to: ServerId, method: Method, request: Frame) -> Result<Frame, Error>;

    /// Tells where a server is now, as `HOST:PORT`.
    fn set_address(&self, server: ServerId, address: &str);

    /// Every server whose address is known.
    fn servers(&self) -> Vec<ServerId>;

    /// `None` if nobody has given this process one.
    fn origin(&self) -> Option<Origin> {
        None
    }
}

#[async_trait]
pub trait Handler: Send + Sync {
    /// The transport has already checked that `peer` may call `method`. It runs the returned
    /// future to its end even if the caller has gone, so a handler is never cancelled half-way.
    async fn handle(&self, peer: Peer, method: Method, request: Frame) -> Frame;
}

impl dyn Network {
    pub async fn call<C: Call>(&self, to: ServerId, call: &C) -> Result<C::Reply, Error> {
        Ok(self.call_with(to, call, Bytes::new()).await?.0)
    }

    pub async fn call_with<C: Call>(
        &self,
        to: ServerId,
        call: &C,
        payload: Bytes,
    ) -> Result<(C::Reply, Bytes), Error> {
        let reply = self.exchange(to, C::METHOD, Frame { head: encode(call), payload }).await?;
        Ok((decode::<Result<C::Reply, Error>>(&reply.head)??, reply.payload))
    }
}

/// Decodes a request, runs it and encodes its reply.
pub async fn answer<C: Call, F>(request: Frame, run: impl FnOnce(C) -> F) -> Frame
where
    F: Future<Output = Result<C::Reply, Error>>,
{
    answer_with(request, |call, _| async { Ok((run(call).await?, Bytes::new())) }).await
}

/// As [`answer`], for calls with a payload in either direction.
pub async fn answer_with<C: Call, F>(request: Frame, run: impl FnOnce(C, Bytes) -> F) -> Frame
where
    F: Future<Output = Result<(C::Reply, Bytes), Error>>,
{
    let call = match decode(&request.head) {
        Ok(call) => call,
        Err(error) => return refusal(error),
    };
    match run(call, request.payload).await {
        Ok((reply, payload)) => Frame { head: encode(&Ok::<_, Error>(reply)), payload },
        Err(error) => refusal(error),
    }
}

/// A reply that reads as `error` whatever the call was.
pub fn refusal(error: Error) -> Frame {
    Frame { head: encode(&Err::<(), _>(error)), payload: Bytes::new() }
}

pub fn encode<T: Serialize>(value: &T) -> Bytes {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("messages always encode").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match postcard::take_from_bytes(bytes) {
        Ok((value, [])) => Ok(value),
        _ => Err(Error::Malformed),
    }
}
