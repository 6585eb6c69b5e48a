//! What programs see on real mounts: the promises of `docs/semantics.md`. These tests need root.

mod attributes;
mod calls;
mod coherence;
mod conformance;
mod data;
mod direct;
mod exports;
mod limits;
mod locks;
mod mappings;
mod model;
mod names;
mod outages;
mod programs;
mod sessions;
mod stopping;
mod support;
mod times;
