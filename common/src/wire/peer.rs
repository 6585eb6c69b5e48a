//! Who is calling.

use serde::{Deserialize, Serialize};

use crate::cluster::ids::{Serial, ServerId};

/// What a certificate allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    ReadOnlyClient,
    Client,
    Server(ServerId),
    Admin,
}

/// The other end of a connection, as its certificate names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub role: Role,
    pub serial: Serial,
}
