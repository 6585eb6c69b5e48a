//! A socket for quinn that wakes nobody in vain.
//!
//! Tokio's own always listens for room to send, so the kernel wakes the runtime after every packet.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use quinn::udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

fn listen(socket: UdpSocket, interest: Interest) -> io::Result<AsyncFd<UdpSocket>> {
    // SAFETY: a `UdpSocket` keeps its descriptor open, and the same, for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

#[derive(Debug)]
pub struct Udp {
    socket: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    is_full: AtomicBool,
}

impl Udp {
    /// Needs a runtime.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        Ok(Self { socket: listen(socket, Interest::READABLE)?, state, is_full: false.into() })
    }
}

impl AsyncUdpSocket for Udp {
    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        // Quinn lets no other error than `WouldBlock` through.
        let sent = self.state.send(self.socket.get_ref().into(), transmit);
        sent.inspect_err(|_| self.is_full.store(true, Ordering::Relaxed))
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(WritablePoller { udp: self, listener: None })
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.socket.poll_read_ready(context))?;
            match self.state.recv(self.socket.get_ref().into(), buffers, meta) {
                Ok(count) => {
                    // The kernel stops early only at the end of the queue, so asking again is futile.
                    if count < buffers.len().min(BATCH_SIZE) {
                        readiness.clear_ready();
                    }
                    return Poll::Ready(Ok(count));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => readiness.clear_ready(),
                // Any other concerns one packet, and would end the whole endpoint.
                Err(_) => {}
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.get_ref().local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

/// Listens for room through a second descriptor, and only while there is none.
#[derive(Debug)]
struct WritablePoller {
    udp: Arc<Udp>,
    listener: Option<AsyncFd<UdpSocket>>,
}

impl UdpPoller for WritablePoller {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if self.udp.is_full.load(Ordering::Relaxed) {
            if self.listener.is_none() {
                // With no descriptor to spare, the sender has to keep trying.
                let twin = self.udp.socket.get_ref().try_clone();
                self.listener = twin.and_then(|twin| listen(twin, Interest::WRITABLE)).ok();
            }
            if let Some(listener) = &self.listener {
                ready!(listener.poll_write_ready(context))?.retain_ready();
            }
            self.udp.is_full.store(false, Ordering::Relaxed);
        }
        self.listener = None;
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_burst_is_received_whole_whatever_its_length() {
        let udp = Udp::new(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        for burst in [1, 3, 4, 5, 9] {
            (0..burst).for_each(|_| drop(sender.send_to(b"x", udp.local_addr().unwrap())));
            let mut received = 0;
            while received < burst {
                let mut bytes = [[0; 8]; 4];
                let mut buffers = bytes.each_mut().map(|bytes| IoSliceMut::new(bytes));
                let mut meta = [RecvMeta::default(); 4];
                let receive = poll_fn(|context| udp.poll_recv(context, &mut buffers, &mut meta));
                let limit = std::time::Duration::from_secs(60);
                received += tokio::time::timeout(limit, receive).await.unwrap().unwrap();
            }
            assert_eq!(received, burst);
        }
    }

    /// Loopback never fills a UDP socket, so a Unix one stands in.
    #[tokio::test]
    async fn a_sender_waits_for_room_and_then_stops_listening_for_it() {
        let (near, far) = UnixDatagram::pair().unwrap();
        [&near, &far].iter().for_each(|end| end.set_nonblocking(true).unwrap());
        while near.send(&[0; 1000]).is_ok() {}
        let socket = listen(OwnedFd::from(near).into(), Interest::READABLE).unwrap();
        let spare = Udp::new(UdpSocket::bind("127.0.0.1:0").unwrap()).unwrap();
        let udp = Arc::new(Udp { socket, state: spare.state, is_full: true.into() });
        let mut room = WritablePoller { udp, listener: None };

        for _ in 0..3 {
            let wait = poll_fn(|context| Pin::new(&mut room).poll_writable(context));
            assert!(wait.now_or_never().is_none());
            tokio::time::sleep(std::time::Duration::from_millis(2)).await;
        }
        while far.recv(&mut [0; 1000]).is_ok() {}
        poll_fn(|context| Pin::new(&mut room).poll_writable(context)).await.unwrap();
        assert!(room.listener.is_none());
    }
}
