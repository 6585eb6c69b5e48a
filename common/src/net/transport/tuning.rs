//! QUIC's settings. Its defaults suit the public internet; these suit a machine room.

use std::sync::Arc;
use std::time::Duration;

use quinn::congestion::CubicConfig;
use quinn::{AckFrequencyConfig, EndpointConfig, MtuDiscoveryConfig, TransportConfig, VarInt};

/// What a jumbo frame carries over IPv6.
pub const MAX_PACKET_BYTES: u16 = 8952;
/// The unread bytes that one connection may hold: 8 GB/s at a round trip of 1 ms.
const WINDOW_BYTES: u32 = 8 << 20;
/// Calls in flight on one connection. Further callers wait.
pub const MAX_STREAMS: u32 = 1024;
/// Lets the first block go in a few round trips, and fits a switch's buffer.
const INITIAL_WINDOW_BYTES: u64 = 128 << 10;
/// Sets the pace of the first retransmissions, before any round trip has been measured.
const INITIAL_RTT: Duration = Duration::from_millis(10);
/// How long a server keeps the connection of a caller that has vanished.
const IDLE_TIMEOUT_MS: u32 = 5000;
/// Two may be lost before a connection ends. Most of an idle server's packets would be these.
pub const KEEP_ALIVE: Duration = Duration::from_millis(1500);
/// An acknowledgement costs about as much as a whole batch of packets.
const PACKETS_PER_ACK: u32 = 10;
const MAX_ACK_DELAY: Duration = Duration::from_millis(5);
/// A burst of loss looks like a path that drops large packets. Quinn then falls back to small
/// ones, by default for a minute.
const SMALL_PACKET_PERIOD: Duration = Duration::from_secs(1);
/// After a restart, every caller's stale connection needs its own reset.
const MIN_RESET_INTERVAL: Duration = Duration::from_micros(100);

pub fn transport() -> TransportConfig {
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_PACKET_BYTES).black_hole_cooldown(SMALL_PACKET_PERIOD);
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold((PACKETS_PER_ACK - 1).into()).max_ack_delay(Some(MAX_ACK_DELAY));
    let mut cubic = CubicConfig::default();
    cubic.initial_window(INITIAL_WINDOW_BYTES);

    let mut config = TransportConfig::default();
    config
        .max_concurrent_bidi_streams(VarInt::from_u32(0))
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW_BYTES.into())
        .receive_window(WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into())
        // A block is of no use until it is whole, so one is finished before the next starts.
        .send_fairness(false)
        .initial_rtt(INITIAL_RTT)
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .mtu_discovery_config(Some(discovery))
        .ack_frequency_config(Some(acks))
        .congestion_controller_factory(Arc::new(cubic));
    config
}

pub fn endpoint() -> EndpointConfig {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MAX_PACKET_BYTES).expect("within QUIC's range");
    config.min_reset_interval(MIN_RESET_INTERVAL);
    config
}
