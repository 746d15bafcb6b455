//! The proxy itself: a state machine without I/O, of which the shell runs one per worker.
//!
//! Modules, each using only those below it:
//!
//! | module | holds |
//! |---|---|
//! | `proxy`, `vet` | the instance: events in, park and resume; checking a config without one |
//! | `sharding` | slots and addresses, for `respoolctl` |
//! | `intake`, `settle`, `sweeps` | taking a client's requests in; finishing its turn; limits |
//! | `fleet` | following etcd, and reporting to it |
//! | `http` | REST, and the pages for monitoring |
//! | `handlers` | what each kind of command does |
//! | `flow`, `context`, `audit` | requests onto links and replies off them, in order |
//! | `leases` | rate limits that proxies share |
//! | `metrics` | counts, timings and samples |
//! | `clients` | sessions and reply queues |
//! | `pubsub`, `scripts`, `tenants` | subscriptions, known scripts, and what tenants may do |
//! | `migration` | the stages of a move to another pool, and the keys that it owes |
//! | `cache` | hot reads, and the links that invalidate them |
//! | `plugins` | the loaded plugins, and what they may ask for |
//! | `backends` | pools, nodes, links, discovery |
//! | `commands`, `config` | the command table and the settings |
//! | `protocol`, `state`, `conn_table`, `glob` | RESP, and small tools |

mod audit;
mod backends;
mod cache;
mod clients;
mod commands;
mod config;
mod conn_table;
mod context;
mod fleet;
mod flow;
mod glob;
mod handlers;
mod http;
mod intake;
mod leases;
mod metrics;
mod migration;
mod plugins;
mod protocol;
mod proxy;
mod pubsub;
mod scripts;
mod settle;
mod sharding;
mod state;
mod sweeps;
mod tenants;
mod vet;

pub use proxy::Proxy;
pub use sharding::{backend_address, slot_of};
pub use vet::*;
