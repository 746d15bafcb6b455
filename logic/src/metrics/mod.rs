//! Counts, timings and samples, and the forms in which operators read them.
//!
//! All of it lives in the shell's cells and records, so nothing is parked or lost at a swap. An
//! instance only caches where things are, and finds each on first use. Every worker writes cells
//! of its own, and a reader adds them up.
//!
//! The records' names start with `~`, which keeps them out of the shell's check of state versions:
//! they last as long as the process, and would hold back every later version. So a reader must
//! pass over one that it cannot decode.
//!
//! | module | job |
//! |---|---|
//! | `trip` | the calls on a request's way in and its reply's way out |
//! | `requests`, `backends` | the series that every request touches |
//! | `family` | any other counter or gauge: declare a [`Family`] and use it |
//! | `keys`, `slowlog`, `words` | hot keys, big keys and slow commands |
//! | `render`, `page`, `process`, `health` | the Prometheus text, and readiness |
//! | `falcon` | the push to Open-Falcon |
//! | `table`, `histogram` | how series are stored |

pub mod backends;
pub mod falcon;
mod family;
mod health;
pub mod histogram;
pub mod keys;
mod page;
pub mod process;
mod render;
pub mod requests;
pub mod slowlog;
mod table;
pub mod trip;
mod words;

use respool_abi::Placement;

pub use self::family::{Family, Tally};
pub use self::health::readiness;
pub use self::render::render;

/// The label value of whatever comes after a table is full.
const OTHER: &str = "(other)";

pub struct Metrics {
    requests: requests::Requests,
    backends: table::Table,
    families: family::Families,
    pub keys: keys::Sampler,
    slow_buckets: slowlog::Buckets,
    status_due_us: u64,
}

impl Metrics {
    pub fn new(placement: Placement) -> Self {
        Self {
            requests: requests::Requests::new(placement),
            backends: backends::table(placement),
            families: family::Families::default(),
            keys: keys::Sampler::new(placement),
            slow_buckets: slowlog::Buckets::default(),
            status_due_us: 0,
        }
    }
}
