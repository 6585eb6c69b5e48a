//! Small utilities that know nothing of the cluster.

pub mod buffer;
pub mod clock;
pub mod date;
pub mod inline_task;
pub mod text;
pub mod units;
