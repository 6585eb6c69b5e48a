//! UDP over IPv4. No other socket can be made, so nothing leaves the process.

use std::ffi::{c_int, c_uint, c_ulong, c_void};
use std::net::{Ipv4Addr, SocketAddrV4};

use libc::{mmsghdr, msghdr, sockaddr_in, socklen_t};

use super::gather;
use crate::descriptors::{Descriptor, Errno, Object, is_simulated};
use crate::network::Socket;
use crate::os;

fn from_c(address: &sockaddr_in) -> SocketAddrV4 {
    SocketAddrV4::new(u32::from_be(address.sin_addr.s_addr).into(), u16::from_be(address.sin_port))
}

fn to_c(address: SocketAddrV4) -> sockaddr_in {
    sockaddr_in {
        sin_family: libc::AF_INET as _,
        sin_port: address.port().to_be(),
        sin_addr: libc::in_addr { s_addr: address.ip().to_bits().to_be() },
        sin_zero: [0; 8],
    }
}

intercept! {
    fn socket(family: c_int, kind: c_int, protocol: c_int) -> c_int {
        if family != libc::AF_INET || kind & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) != libc::SOCK_DGRAM {
            return Err(Errno(libc::EAFNOSUPPORT));
        }
        Ok(os::with(|os| os.open(Object::Socket(Socket::default()))))
    }

    fn bind(socket: c_int, address: *const sockaddr_in, length: socklen_t) -> c_int {
        os::with(|os| os.bind(Descriptor(socket), from_c(&*address))).map(|()| 0)
    }

    fn getsockname(socket: c_int, address: *mut sockaddr_in, length: *mut socklen_t) -> c_int
    where (is_simulated(socket)) {
        let bound = os::with(|os| os.socket(Descriptor(socket)).map(|socket| socket.address))?;
        *address = to_c(bound.unwrap_or(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0)));
        *length = size_of::<sockaddr_in>() as _;
        Ok(0)
    }

    fn setsockopt(socket: c_int, level: c_int, name: c_int, value: *const c_void, length: socklen_t) -> c_int
    where (is_simulated(socket)) {
        // No offloads: each message is one packet.
        if level == libc::SOL_UDP { Err(Errno(libc::ENOPROTOOPT)) } else { Ok(0) }
    }

    fn ioctl(descriptor: c_int, request: c_ulong, argument: usize) -> c_int
    where (is_simulated(descriptor)) {
        if request == libc::FIONBIO { Ok(0) } else { Err(Errno(libc::ENOTTY)) }
    }

    fn sendmsg(socket: c_int, message: *const msghdr, flags: c_int) -> isize
    where (is_simulated(socket)) {
        let bytes = gather((*message).msg_iov, (*message).msg_iovlen);
        let (to, length) = (from_c(&*(*message).msg_name.cast()), bytes.len());
        os::with(|os| os.send(Descriptor(socket), to, bytes)).map(|()| length as isize)
    }

    fn recvmmsg(socket: c_int, messages: *mut mmsghdr, room: c_uint, flags: c_int, limit: *mut c_void) -> c_int
    where (is_simulated(socket)) {
        os::with(|os| {
            let received = &mut os.socket(Descriptor(socket))?.received;
            let count = received.len().min(room as usize);
            for (index, packet) in received.drain(..count).enumerate() {
                let mmsghdr { msg_hdr: header, msg_len: length } = &mut *messages.add(index);
                let buffer = *header.msg_iov;
                *length = packet.bytes.len().min(buffer.iov_len) as _;
                buffer.iov_base.cast::<u8>().copy_from(packet.bytes.as_ptr(), *length as usize);
                header.msg_name.cast::<sockaddr_in>().write(to_c(packet.from));
                header.msg_namelen = size_of::<sockaddr_in>() as _;
                header.msg_controllen = 0;
            }
            if count == 0 { Err(Errno(libc::EAGAIN)) } else { Ok(count as c_int) }
        })
    }
}
