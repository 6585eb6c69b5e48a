//! Prometheus metrics. Nothing is counted until [`serve`] is called.

mod calls;
mod http;
mod readings;

pub(crate) use self::calls::Timer;
pub use self::http::{MetricsError, bind, serve};
pub use self::readings::Readings;
