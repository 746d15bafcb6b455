//! The black-box tests of fleets, and of moving data between pools.

mod centre;
mod failover;
mod following;
mod limits;
mod migration;
mod moves;
