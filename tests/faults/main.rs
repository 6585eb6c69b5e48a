//! Faults of disks, networks and power, on real processes; and copies that follow demand.

mod chaos;
mod demand;
mod disk;
mod disks;
mod healing;
mod index;
mod isolation;
mod known_damage;
mod metadata;
mod rot;
