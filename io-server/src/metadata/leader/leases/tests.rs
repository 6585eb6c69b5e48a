//! The leader's leases, with no cluster.
