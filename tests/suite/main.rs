//! The black-box tests, as one program so that they are linked once.

mod backends;
mod clients;
mod commands;
mod shell;
mod tenants;
mod upgrades;
