//! The rings, and each slot's home: where copies belong when every server is up.

mod homes;
mod members;
mod movement;
mod order;
mod planning;
mod rings;
mod shares;
mod smoothing;
#[cfg(test)]
mod tests;

pub use self::members::{LayoutError, MAX_WEIGHT, Member};
pub use self::movement::Movement;
pub use self::order::ring_sizes;
pub use self::planning::USUAL_DEPTH;
pub use self::rings::Layout;
