//! What the administrator's commands do. Nothing here prints.

pub mod affected;
mod connection;
pub mod health;
pub mod reliability;
pub mod resize;
pub mod salvage;
pub mod upgrade;

pub use self::connection::{Connection, ConnectionError};
