//! The black-box tests, as one program so that they are linked once.

mod backends;
mod cache;
mod clients;
mod commands;
mod counter;
mod ctl;
mod dashboard;
mod http;
mod longset;
mod monitoring;
mod packages;
mod plugins;
mod shell;
mod tenants;
mod upgrades;
