//! Where the servers are, for a caller whose file or map is out of date.

use serde::{Deserialize, Serialize};

use crate::cluster::ids::ServerId;

/// Any server answers from memory, whatever the caller's origin. The reply has every `HOST:PORT`
/// at which it would look for each server. They are only hints: a certificate tells who is there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetAddresses;

crate::calls! {
    GetAddresses => Vec<(ServerId, String)>;
}
