//! Faults of disks, networks and power, on real processes; and copies that follow demand.

mod addresses;
mod chaos;
mod consensus;
mod demand;
mod disk;
mod disks;
mod full_voters;
mod healing;
mod index;
mod isolation;
mod known_damage;
mod metadata;
#[allow(dead_code, reason = "the rest is for the upgrade tests")]
#[path = "../upgrade/old.rs"]
mod old;
mod rot;
mod several_disks;
mod space;
