//! Who is trusted, and which protocol version the two ends speak.
//!
//! Both ends offer `ringfs/VERSION` for each version that they speak, the latest first, and then
//! plain `ringfs`. If they can agree only on that, the server closes the connection with a code that
//! holds its own latest version.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::RwLock;
use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use quinn::{Connection, ConnectionError, VarInt};
use quinn_proto::HashedConnectionIdGenerator;
use ring::hmac;
use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::cipher_suite;
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;

use super::{TransportError, tuning};
use crate::cluster::ids::{DiskId, ServerId};
use crate::cluster::map::ClusterMap;
use crate::config::credentials::{Credentials, Identity};
use crate::wire::rpc::Role;
use crate::wire::{Error, PROTOCOL_VERSION};

pub const ALL_VERSIONS: RangeInclusive<u32> = 1..=PROTOCOL_VERSION;
const ANY_VERSION: &[u8] = b"ringfs";

/// Why a connection was closed.
pub const CLOSED: VarInt = VarInt::from_u32(0);
pub const UNTRUSTED: VarInt = VarInt::from_u32(1);
/// The server's protocol version is added to this.
const OTHER_VERSION: u32 = 1 << 16;
pub const OUR_VERSION: VarInt = VarInt::from_u32(OTHER_VERSION + PROTOCOL_VERSION);
/// QUIC's codes for TLS alerts (RFC 9001, section 4.8).
const TLS_ALERTS: std::ops::Range<u64> = 0x100..0x200;

/// The checks that can start to fail while a connection is open.
#[derive(Default)]
pub struct PeerFilter(RwLock<Option<Arc<ClusterMap>>>);

impl PeerFilter {
    pub fn follow(&self, map: Arc<ClusterMap>) {
        *self.0.write() = Some(map);
    }

    /// Those that the map names.
    pub fn disks(&self) -> BTreeSet<DiskId> {
        let map = self.0.read();
        map.iter().flat_map(|map| map.servers.values()).filter_map(|server| server.disk).collect()
    }

    pub fn is_removed(&self, server: ServerId) -> bool {
        self.0.read().as_ref().is_some_and(|map| is_removed(map, server))
    }

    pub fn check(&self, identity: &Identity) -> Result<(), Error> {
        let is_denied = |map: &Arc<ClusterMap>| {
            map.revoked.contains(&identity.peer.serial)
                || matches!(identity.peer.role, Role::Server(id) if is_removed(map, id))
        };
        if identity.has_expired() || self.0.read().as_ref().is_some_and(is_denied) {
            return Err(Error::Untrusted);
        }
        Ok(())
    }
}

fn is_removed(map: &ClusterMap, server: ServerId) -> bool {
    server < map.next_server && !map.servers.contains_key(&server)
}

pub fn identity(connection: &Connection) -> Option<Identity> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    Identity::of(chain.first()?)
}

/// `None` if the two ends have no version in common.
pub fn agreed_version(connection: &Connection) -> Option<u32> {
    let data = connection.handshake_data().and_then(|data| data.downcast::<HandshakeData>().ok());
    str::from_utf8(&data?.protocol?).ok()?.strip_prefix("ringfs/")?.parse().ok()
}

/// What the end of a connection means for the calls on it.
pub fn explain(error: &ConnectionError) -> Error {
    let is_alert = |code: quinn::TransportErrorCode| TLS_ALERTS.contains(&code.into());
    match error {
        ConnectionError::TransportError(error) if is_alert(error.code) => Error::Untrusted,
        ConnectionError::ConnectionClosed(close) if is_alert(close.error_code) => Error::Untrusted,
        ConnectionError::ApplicationClosed(close) if close.error_code == UNTRUSTED => {
            Error::Untrusted
        }
        ConnectionError::ApplicationClosed(close) => u32::try_from(close.error_code.into_inner())
            .ok()
            .and_then(|code| code.checked_sub(OTHER_VERSION))
            .map_or(Error::Unreachable, Error::UnknownProtocol),
        _ => Error::Unreachable,
    }
}

pub fn protocols(versions: RangeInclusive<u32>) -> Vec<Vec<u8>> {
    let names = versions.rev().map(|version| format!("ringfs/{version}").into_bytes());
    names.chain([ANY_VERSION.to_vec()]).collect()
}

/// The dialler's order decides, and AES-128 is the fastest where the processor helps. The ciphers
/// are AWS-LC's, which with AVX-512 take half the time of ring's for a jumbo packet.
pub fn provider() -> Arc<CryptoProvider> {
    let cipher_suites =
        vec![cipher_suite::TLS13_AES_128_GCM_SHA256, cipher_suite::TLS13_CHACHA20_POLY1305_SHA256];
    #[allow(deprecated, reason = "post-quantum key exchange would take larger handshakes")]
    let defaults = rustls::crypto::ring::default_provider();
    Arc::new(CryptoProvider { cipher_suites, ..defaults })
}

fn unusable(error: impl Display) -> TransportError {
    TransportError::Tls(error.to_string())
}

pub fn roots(credentials: &Credentials) -> Result<Arc<RootCertStore>, TransportError> {
    let mut roots = RootCertStore::empty();
    roots.add(credentials.pems.authority()?).map_err(unusable)?;
    Ok(Arc::new(roots))
}

pub fn client(
    credentials: &Credentials,
    versions: RangeInclusive<u32>,
) -> Result<quinn::ClientConfig, TransportError> {
    let mut tls = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .with_root_certificates(roots(credentials)?)
        .with_client_auth_cert(vec![credentials.pems.certificate()?], credentials.pems.key()?)
        .map_err(unusable)?;
    tls.alpn_protocols = protocols(versions);
    let mut transport = tuning::transport();
    transport.keep_alive_interval(Some(tuning::KEEP_ALIVE));
    let tls = QuicClientConfig::try_from(tls).map_err(unusable)?;
    let mut config = quinn::ClientConfig::new(Arc::new(tls));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

pub fn server(credentials: &Credentials) -> Result<quinn::ServerConfig, TransportError> {
    let verifier = WebPkiClientVerifier::builder_with_provider(roots(credentials)?, provider());
    let mut tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .map_err(unusable)?
        .with_client_cert_verifier(verifier.build().map_err(unusable)?)
        .with_single_cert(vec![credentials.pems.certificate()?], credentials.pems.key()?)
        .map_err(unusable)?;
    tls.alpn_protocols = protocols(ALL_VERSIONS);
    // With no resumption, every connection shows its certificate.
    tls.send_tls13_tickets = 0;
    let mut transport = tuning::transport();
    transport.max_concurrent_bidi_streams(tuning::MAX_STREAMS.into());
    let tls = QuicServerConfig::try_from(tls).map_err(unusable)?;
    let mut config = quinn::ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(Arc::new(transport));
    Ok(config)
}

/// Keys that are the same after a restart, so that the new process can recognise the former one's
/// connections and tell their callers at once that they are gone.
pub fn persistent_endpoint(
    credentials: &Credentials,
) -> Result<quinn::EndpointConfig, TransportError> {
    let secret = hmac::Key::new(hmac::HMAC_SHA256, credentials.pems.key()?.secret_der());
    let reset_key = hmac::sign(&secret, b"ringfs stateless reset");
    let id_key = hmac::sign(&secret, b"ringfs connection id");
    let id_key = u64::from_le_bytes(*id_key.as_ref().first_chunk().expect("a tag has 32 bytes"));
    let mut config = tuning::endpoint();
    config
        .reset_key(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, reset_key.as_ref())))
        .cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    Ok(config)
}
