//! One module for each kind of command.
//!
//! | module | commands |
//! |---|---|
//! | `status`, `top` | what the proxies run, and what they are doing |
//! | `lists` | `nodes`, `tenants`, `generations`, `hotkeys`, `bigkeys`, `slowlog`, `plugin list` |
//! | `change` | `upgrade`, `rollback`, `reload`, `plugin load`, `plugin unload` |
//! | `migration` | moving a tenant's data to another pool |
//! | `migrations` | those moves, as `status` shows them |
//! | `doctor` | checks of the machine, the proxy and the backends |
//! | `import`, `keygen` | help with a config; they need no proxy |

pub mod change;
pub mod doctor;
pub mod import;
pub mod keygen;
pub mod lists;
pub mod migration;
pub mod migrations;
pub mod status;
pub mod top;
