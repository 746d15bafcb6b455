//! The process: listeners, config, signals and limits.

mod bad_input;
mod config;
mod costs;
mod listeners;
mod stopping;
