//! How copies follow demand. Each policy is a pure function from observations to actions.

pub mod hot;
pub mod target;
