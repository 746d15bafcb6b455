//! The harness of the black-box tests.
//!
//! | module | holds |
//! |---|---|
//! | `artifacts` | builds the binary and the libraries that the tests load |
//! | `redis`, `cluster`, `sentinel` | real servers, each in a temporary folder |
//! | `etcd`, `fleet` | a real etcd, and `respoolctl` and proxies on it |
//! | `certificates` | a certificate authority, and TLS clients |
//! | `proxy` | the real proxy, its log and its control socket |
//! | `client`, `value` | a plain blocking RESP client |
//! | `http` | a plain blocking HTTP client |
//! | `load` | checked traffic in the background |
//! | `process` | ports, child processes and waiting |

pub mod artifacts;
mod certificates;
mod client;
mod cluster;
mod etcd;
mod fleet;
mod http;
mod load;
pub mod process;
mod proxy;
mod redis;
mod sentinel;
mod value;

pub use certificates::{Authority, Identity};
pub use client::{Client, encode};
pub use cluster::{Cluster, slot_of};
pub use etcd::Etcd;
pub use fleet::{Fleet, Running};
pub use http::{HttpClient, HttpResponse};
pub use load::CountingLoad;
pub use process::{eventually, wait_until};
pub use proxy::{Proxy, ProxyBuilder};
pub use redis::{Flavor, Redis};
pub use sentinel::Monitored;
pub use value::Value;
