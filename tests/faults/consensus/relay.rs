//! A slow link in front of a server, as not every kernel has netem.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Weak, mpsc};
use std::thread::{sleep, spawn};
use std::time::{Duration, Instant};

/// Stops when it is dropped.
pub struct Relay {
    _running: Arc<()>,
}

fn bind(address: SocketAddr) -> Arc<UdpSocket> {
    let socket = UdpSocket::bind(address).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    Arc::new(socket)
}

fn receive(socket: &UdpSocket, running: &Weak<()>, mut take: impl FnMut(Vec<u8>, SocketAddr)) {
    let mut buffer = vec![0; 1 << 16];
    while running.strong_count() > 0 {
        if let Ok((len, from)) = socket.recv_from(&mut buffer) {
            take(buffer[..len].to_vec(), from);
        }
    }
}

impl Relay {
    /// Each packet between `front` and `server` takes `delay`, either way.
    pub fn start(front: SocketAddr, server: SocketAddr, delay: Duration) -> Self {
        let (queue, packets) = mpsc::channel::<(Instant, Arc<UdpSocket>, Vec<u8>, SocketAddr)>();
        spawn(move || {
            for (arrived, socket, bytes, to) in packets {
                sleep(delay.saturating_sub(arrived.elapsed()));
                let _ = socket.send_to(&bytes, to);
            }
        });
        let (running, outer) = (Arc::new(()), bind(front));
        let alive = Arc::downgrade(&running);
        spawn(move || {
            let mut callers = HashMap::new();
            receive(&outer, &alive, |bytes, caller| {
                let inner = callers.entry(caller).or_insert_with(|| {
                    let inner = bind(SocketAddr::new(front.ip(), 0));
                    let (socket, outer, queue, alive) =
                        (inner.clone(), outer.clone(), queue.clone(), alive.clone());
                    spawn(move || {
                        receive(&socket, &alive, |bytes, _| {
                            let _ = queue.send((Instant::now(), outer.clone(), bytes, caller));
                        });
                    });
                    inner
                });
                let _ = queue.send((Instant::now(), inner.clone(), bytes, server));
            });
        });
        Self { _running: running }
    }
}
