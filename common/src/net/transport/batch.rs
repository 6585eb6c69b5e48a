//! Hands the kernel up to 64 KiB of packets at a time, whatever their size.
//!
//! Most of the cost of sending is per call. Quinn passes at most ten packets in one, which is too
//! few of the usual size, and so many jumbo ones that the kernel drops them.

use std::cell::RefCell;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use quinn::udp::{EcnCodepoint, RecvMeta, Transmit};
use quinn::{AsyncTimer, AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};

use super::timer::Timer;
use super::tuning::MAX_PACKET_BYTES;
use super::udp::Udp;
use crate::util::inline_task;

/// With its headers, a batch must fit in one IP packet.
const MAX_BATCH_BYTES: usize = 65_000;
/// Larger packets fill a batch without help, and are not worth a copy.
const MAX_GATHERED_BYTES: usize = 4096;
/// A connection's task yields after this many packets.
const PACKETS_PER_TURN: usize = 20;

thread_local! {
    /// Set while one of quinn's tasks runs on this thread.
    static GATHERING: RefCell<Option<Option<Batch>>> = const { RefCell::new(None) };
}

type Path = (SocketAddr, Option<EcnCodepoint>, Option<IpAddr>);

/// Packets of one size for one peer. The last may be shorter.
struct Batch {
    socket: Arc<dyn AsyncUdpSocket>,
    path: Path,
    packet_bytes: usize,
    bytes: Vec<u8>,
}

fn path(transmit: &Transmit) -> Path {
    (transmit.destination, transmit.ecn, transmit.src_ip)
}

impl Batch {
    fn takes(&self, next: &Transmit) -> bool {
        let most = MAX_BATCH_BYTES.min(self.socket.max_transmit_segments() * self.packet_bytes);
        let is_alike = match next.segment_size {
            Some(bytes) => bytes == self.packet_bytes,
            None => next.contents.len() <= self.packet_bytes,
        };
        is_alike
            && self.path == path(next)
            && self.bytes.len().is_multiple_of(self.packet_bytes)
            && self.bytes.len() + next.contents.len() <= most
    }

    fn send(&self) -> io::Result<()> {
        let ((destination, ecn, src_ip), contents) = (self.path, &self.bytes[..]);
        let segment_size = Some(self.packet_bytes);
        self.socket.try_send(&Transmit { destination, ecn, contents, segment_size, src_ip })
    }
}

#[derive(Debug)]
struct Socket(Arc<dyn AsyncUdpSocket>);

impl Socket {
    fn gather(&self, slot: &mut Option<Batch>, transmit: &Transmit) -> io::Result<()> {
        match slot {
            Some(batch) if batch.takes(transmit) => {
                batch.bytes.extend_from_slice(transmit.contents);
                return Ok(());
            }
            Some(batch) => batch.send()?,
            None => {}
        }
        *slot = transmit.segment_size.filter(|&bytes| bytes <= MAX_GATHERED_BYTES).map(|size| {
            let mut bytes = Vec::with_capacity(MAX_BATCH_BYTES);
            bytes.extend_from_slice(transmit.contents);
            Batch { socket: self.0.clone(), path: path(transmit), packet_bytes: size, bytes }
        });
        if slot.is_some() { Ok(()) } else { self.0.try_send(transmit) }
    }
}

impl AsyncUdpSocket for Socket {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        GATHERING.with_borrow_mut(|gathering| match gathering {
            Some(slot) => self.gather(slot, transmit),
            None => self.0.try_send(transmit),
        })
    }

    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments().min(MAX_BATCH_BYTES / usize::from(MAX_PACKET_BYTES))
    }

    /// Quinn sizes its buffers by this, and the kernel never joins more than 64 KiB.
    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments().min((1usize << 16).div_ceil(MAX_PACKET_BYTES.into()))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(context, buffers, meta)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

/// One of quinn's tasks. What it has gathered goes out when it yields.
struct Task {
    driver: Pin<Box<dyn Future<Output = ()> + Send>>,
    /// Left over only while the socket is full.
    batch: Option<Batch>,
    writable: Option<Pin<Box<dyn UdpPoller>>>,
}

impl Task {
    fn turn(&mut self, context: &mut Context) -> Poll<()> {
        GATHERING.set(Some(self.batch.take()));
        let ended = self.driver.as_mut().poll(context);
        self.batch = GATHERING.take().flatten();
        ended
    }

    /// A batch that fails is lost, as on the network.
    fn flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while let Some(batch) = &self.batch {
            if batch.send().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                let writable =
                    self.writable.get_or_insert_with(|| batch.socket.clone().create_io_poller());
                ready!(writable.as_mut().poll_writable(context))?;
            } else {
                self.batch = None;
            }
        }
        self.writable = None;
        Poll::Ready(Ok(()))
    }
}

impl Future for Task {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let mut ended = self.turn(context);
        let has_more = |batch: &Batch| batch.bytes.len() >= PACKETS_PER_TURN * batch.packet_bytes;
        if ended.is_pending() && self.batch.as_ref().is_some_and(has_more) {
            ended = self.turn(context);
        }
        let _ = self.flush(context);
        ended
    }
}

/// Tokio, with sockets and tasks that gather.
#[derive(Debug)]
pub struct Batching;

impl Runtime for Batching {
    fn spawn(&self, driver: Pin<Box<dyn Future<Output = ()> + Send>>) {
        inline_task::spawn(Task { driver, batch: None, writable: None });
    }

    fn wrap_udp_socket(&self, socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
        Ok(Arc::new(Socket(Arc::new(Udp::new(socket)?))))
    }

    fn new_timer(&self, deadline: Instant) -> Pin<Box<dyn AsyncTimer>> {
        Box::pin(Timer::new(deadline))
    }

    fn now(&self) -> Instant {
        TokioRuntime.now()
    }
}
