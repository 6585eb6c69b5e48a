//! UDP between machines, over links that delay, lose, repeat and reorder packets.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddrV4;
use std::time::Duration;

use rand::Rng;

use crate::descriptors::{Descriptor, Errno, Object};
use crate::machine::Machine;
use crate::os::Os;

/// A jumbo frame's payload.
const MAX_PACKET_BYTES: usize = 8972;
/// What a socket holds for a process that does not read.
const MAX_QUEUED_PACKETS: usize = 1024;
const FIRST_FREE_PORT: u16 = 32768;
/// The most by which a noisy link holds a packet back.
const MAX_EXTRA_DELAY: Duration = Duration::from_millis(400);

/// One direction between two machines.
#[derive(Clone, Debug)]
pub struct Link {
    /// How many faults block it.
    pub cuts: u32,
    pub delay: Duration,
    /// The share of packets that are lost, and that come very late, or twice.
    pub noise: f64,
}

impl Default for Link {
    fn default() -> Self {
        Self { cuts: 0, delay: Duration::from_micros(100), noise: 0.0 }
    }
}

#[derive(Clone)]
pub struct Packet {
    pub from: SocketAddrV4,
    to: (Machine, u16),
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Socket {
    pub address: Option<SocketAddrV4>,
    pub received: VecDeque<Packet>,
}

#[derive(Default)]
pub struct Network {
    links: BTreeMap<(Machine, Machine), Link>,
    /// For machines that have not met yet.
    new_link: Link,
    ports: BTreeMap<(Machine, u16), Descriptor>,
    ports_given: u16,
}

impl Network {
    pub fn link(&mut self, from: Machine, to: Machine) -> &mut Link {
        self.links.entry((from, to)).or_insert_with(|| self.new_link.clone())
    }

    pub fn change_all_links(&mut self, change: impl Fn(&mut Link)) {
        self.links.values_mut().chain([&mut self.new_link]).for_each(change);
    }

    pub fn unbind(&mut self, socket: Descriptor) {
        self.ports.retain(|_, bound| *bound != socket);
    }
}

impl Os {
    pub(crate) fn socket(&mut self, descriptor: Descriptor) -> Result<&mut Socket, Errno> {
        match self.descriptors.get(descriptor)? {
            Object::Socket(socket) => Ok(socket),
            _ => Err(Errno(libc::ENOTSOCK)),
        }
    }

    pub(crate) fn bind(&mut self, socket: Descriptor, mut at: SocketAddrV4) -> Result<(), Errno> {
        if !at.ip().is_unspecified() && *at.ip() != self.own_machine().address {
            return Err(Errno(libc::EADDRNOTAVAIL));
        }
        if at.port() == 0 {
            self.network.ports_given += 1;
            at.set_port(FIRST_FREE_PORT + self.network.ports_given);
        }
        let port = (self.own_machine_id(), at.port());
        if self.network.ports.contains_key(&port) {
            return Err(Errno(libc::EADDRINUSE));
        }
        self.socket(socket)?.address = Some(at);
        self.network.ports.insert(port, socket);
        Ok(())
    }

    pub(crate) fn send(
        &mut self,
        socket: Descriptor,
        to: SocketAddrV4,
        bytes: Vec<u8>,
    ) -> Result<(), Errno> {
        let port = self.socket(socket)?.address.ok_or(Errno(libc::EINVAL))?.port();
        if bytes.len() > MAX_PACKET_BYTES {
            return Err(Errno(libc::EMSGSIZE));
        }
        let from = SocketAddrV4::new(self.own_machine().address, port);
        let Some(target) = self.machines.iter().position(|machine| machine.address == *to.ip())
        else {
            return Ok(());
        };
        let Link { cuts, delay, noise } =
            *self.network.link(self.own_machine_id(), Machine(target));
        let packet = Packet { from, to: (Machine(target), to.port()), bytes };
        if cuts == 0 && self.rng.random_bool(noise) {
            let extra = self.rng.random_range(Duration::ZERO..MAX_EXTRA_DELAY);
            self.scheduler.add_arrival(delay + extra, packet.clone());
        }
        if cuts == 0 && !self.rng.random_bool(noise) {
            self.scheduler.add_arrival(delay, packet);
        }
        Ok(())
    }

    pub(crate) fn deliver(&mut self, packet: Packet) {
        let Some(&descriptor) = self.network.ports.get(&packet.to) else { return };
        let socket = self.socket(descriptor).expect("a bound socket is open");
        if socket.received.len() < MAX_QUEUED_PACKETS {
            socket.received.push_back(packet);
            self.note_readable(descriptor);
        }
    }
}
