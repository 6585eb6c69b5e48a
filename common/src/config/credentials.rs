//! The cluster's own certificate authority, and the certificates that it issues.

use std::fmt;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::cluster::ids::{Serial, ServerId};
use crate::wire::rpc::{Peer, Role};

const YEAR: Duration = Duration::from_secs(365 * 86_400);
/// An expiry that nobody expected stops a filesystem, and revocation covers a leak.
pub const DEFAULT_VALIDITY: Duration = YEAR.saturating_mul(10);
/// Replacing the authority means replacing every credential at once, so it outlives the cluster.
const AUTHORITY_VALIDITY: Duration = YEAR.saturating_mul(100);
const AUTHORITY_PREFIX: &str = "ringfs cluster ";
/// The TLS name of every server. Its role says which one it is, so that it can change address.
pub(crate) const SERVER_NAME: &str = "server.ringfs.invalid";

/// Drawn at random by `init`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, serde::Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct ClusterId(pub u64);

impl fmt::Display for ClusterId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", self.0)
    }
}

impl TryFrom<String> for ClusterId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16)
            .map(Self)
            .map_err(|_| "a cluster id is 16 hexadecimal digits: copy it from admin.toml")
    }
}

impl From<ClusterId> for String {
    fn from(id: ClusterId) -> Self {
        id.to_string()
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CredentialError {
    #[error("the {0} is damaged: copy the file again, or issue new credentials")]
    Damaged(&'static str),
    #[error("the {0} does not belong to the {1}: copy the file again, or issue new credentials")]
    Mismatched(&'static str, &'static str),
    #[error("cannot make a certificate: {0}")]
    Signing(#[from] rcgen::Error),
}

/// What a certificate says of its holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub peer: Peer,
    pub cluster: ClusterId,
    pub expires: SystemTime,
}

impl Identity {
    /// Does not check the signature.
    pub(crate) fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(certificate).ok()?;
        let subject = certificate.subject().iter_common_name().next()?.as_str().ok()?;
        let issuer = certificate.issuer().iter_common_name().next()?.as_str().ok()?;
        let serial = Serial(u64::try_from(&certificate.serial).ok()?);
        Some(Self {
            peer: Peer { role: parse_role(subject)?, serial },
            cluster: issuer.strip_prefix(AUTHORITY_PREFIX)?.to_owned().try_into().ok()?,
            expires: certificate.validity().not_after.to_datetime().into(),
        })
    }

    pub fn has_expired(&self) -> bool {
        SystemTime::now() > self.expires
    }
}

/// The role as a certificate spells it.
pub fn role_name(role: Role) -> String {
    match role {
        Role::ReadOnlyClient => "read-only client".into(),
        Role::Client => "client".into(),
        Role::Server(id) => format!("server {id}"),
        Role::Admin => "admin".into(),
    }
}

fn parse_role(name: &str) -> Option<Role> {
    match name.strip_prefix("server ") {
        Some(id) => Some(Role::Server(ServerId(id.parse().ok()?))),
        None => [Role::ReadOnlyClient, Role::Client, Role::Admin]
            .into_iter()
            .find(|&role| role_name(role) == name),
    }
}

/// Credentials as a file holds them.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Pems {
    pub authority: String,
    pub certificate: String,
    pub key: String,
}

/// A certificate, its key, and the authority's certificate to check others against.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Pems")]
pub struct Credentials {
    pub(crate) pems: Pems,
    identity: Identity,
}

impl Credentials {
    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn role(&self) -> Role {
        self.identity.peer.role
    }

    pub fn serial(&self) -> Serial {
        self.identity.peer.serial
    }
}

impl Pems {
    pub fn authority(&self) -> Result<CertificateDer<'static>, CredentialError> {
        from_pem(&self.authority, "authority's certificate")
    }

    pub fn certificate(&self) -> Result<CertificateDer<'static>, CredentialError> {
        from_pem(&self.certificate, "certificate")
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, CredentialError> {
        from_pem(&self.key, "key")
    }
}

fn from_pem<T: PemObject>(pem: &str, what: &'static str) -> Result<T, CredentialError> {
    T::from_pem_slice(pem.as_bytes()).map_err(|_| CredentialError::Damaged(what))
}

fn is_key_of(key: &KeyPair, certificate: &[u8]) -> bool {
    X509Certificate::from_der(certificate).is_ok_and(|(_, certificate)| {
        *certificate.public_key().subject_public_key.data == *key.public_key_raw()
    })
}

impl TryFrom<Pems> for Credentials {
    type Error = CredentialError;

    fn try_from(mut pems: Pems) -> Result<Self, CredentialError> {
        // Editors and templates indent blocks of text.
        for pem in [&mut pems.authority, &mut pems.certificate, &mut pems.key] {
            *pem = unindented(pem);
        }
        let certificate = pems.certificate()?;
        let identity = Identity::of(&certificate).ok_or(CredentialError::Damaged("certificate"))?;
        let key = KeyPair::try_from(&pems.key()?).map_err(|_| CredentialError::Damaged("key"))?;
        if !is_key_of(&key, &certificate) {
            return Err(CredentialError::Mismatched("key", "certificate"));
        }
        let authority = pems.authority()?;
        match (X509Certificate::from_der(&certificate), X509Certificate::from_der(&authority)) {
            (Ok((_, leaf)), Ok((_, root)))
                if leaf.verify_signature(Some(root.public_key())).is_ok() => {}
            _ => return Err(CredentialError::Mismatched("certificate", "authority")),
        }
        Ok(Self { pems, identity })
    }
}

fn unindented(pem: &str) -> String {
    pem.trim().lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

impl fmt::Debug for Credentials {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.identity.fmt(formatter)
    }
}

/// Signs a cluster's certificates.
#[derive(Clone)]
pub struct Authority {
    certificate: String,
    pub(crate) key: String,
}

impl Authority {
    /// The authority of a new cluster.
    pub fn generate() -> Result<Self, CredentialError> {
        let name = format!("{AUTHORITY_PREFIX}{}", ClusterId(rand::random()));
        let mut params = certificate_params(name, AUTHORITY_VALIDITY);
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// The authority that issued `credentials`, given its key.
    pub(crate) fn of(credentials: &Credentials, key: &str) -> Result<Self, CredentialError> {
        let key = unindented(key);
        let pair =
            KeyPair::from_pem(&key).map_err(|_| CredentialError::Damaged("authority's key"))?;
        if !is_key_of(&pair, &credentials.pems.authority()?) {
            return Err(CredentialError::Mismatched("authority's key", "authority"));
        }
        Ok(Self { certificate: credentials.pems.authority.clone(), key })
    }

    pub fn issue(&self, role: Role, validity: Duration) -> Result<Credentials, CredentialError> {
        let mut params = certificate_params(role_name(role), validity.min(AUTHORITY_VALIDITY));
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if matches!(role, Role::Server(_)) {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            params.subject_alt_names = vec![rcgen::SanType::DnsName(SERVER_NAME.try_into()?)];
        }
        let issuer = Issuer::from_ca_cert_pem(&self.certificate, KeyPair::from_pem(&self.key)?)?;
        let key = KeyPair::generate()?;
        Credentials::try_from(Pems {
            authority: self.certificate.clone(),
            certificate: params.signed_by(&key, &issuer)?.pem(),
            key: key.serialize_pem(),
        })
    }
}

impl fmt::Debug for Authority {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Authority").finish_non_exhaustive()
    }
}

fn certificate_params(name: String, validity: Duration) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // Every JSON reader keeps a number below 2^53 exact.
    params.serial_number = Some(rand::random_range(1..1u64 << 53).into());
    // A machine whose clock is behind must not refuse a fresh certificate.
    params.not_before = SystemTime::UNIX_EPOCH.into();
    params.not_after = (SystemTime::now() + validity).into();
    params
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_certificate_names_its_role() {
        let authority = Authority::generate().unwrap();
        for role in [Role::ReadOnlyClient, Role::Client, Role::Server(ServerId(7)), Role::Admin] {
            let credentials = authority.issue(role, YEAR).unwrap();
            assert_eq!(credentials.role(), role);
            assert!(!credentials.identity().has_expired());
            assert!(!format!("{credentials:?}{authority:?}").contains("KEY"));
        }
    }

    #[test]
    fn parts_of_different_credentials_are_refused() {
        let issue = || Authority::generate().unwrap().issue(Role::Client, YEAR).unwrap().pems;
        let (ours, theirs) = (issue(), issue());
        for mixed in [
            Pems { key: theirs.key, ..ours.clone() },
            Pems { authority: theirs.authority, ..ours.clone() },
        ] {
            assert!(matches!(Credentials::try_from(mixed), Err(CredentialError::Mismatched(..))));
        }
    }
}
