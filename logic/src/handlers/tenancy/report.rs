//! PROXY TENANTS

use serde_json::{Value, json};

use crate::commands::keys::Keys;
use crate::commands::{self, Handler};
use crate::context::Context;
use crate::tenants::Tenant;
use crate::tenants::meters::Connections;

/// What the proxy itself sends over a script user's link, alone or within a transaction.
const PLUMBING: &str = "+ping +echo +time +hello +select +multi +exec +unwatch +asking +readonly +script|load +eval +eval_ro +get +getrange +pexpire";

pub fn tenants(cx: &mut Context) -> Value {
    let describe = |tenant: &Tenant| {
        json!({
            "name": tenant.name,
            "pool": cx.config.pools[tenant.routes.pools[0]].name,
            "prefix": String::from_utf8_lossy(&tenant.prefix),
            "connections": Connections::of(cx.shell, &tenant.name, cx.placement.workers).total(),
            "used_memory": tenant.quota.map(|_| tenant.memory(cx.shell)),
            "quota": tenant.quota,
            "script_acl": script_acl(tenant),
        })
    };
    cx.config.tenants.iter().map(describe).collect()
}

/// The rule for `ACL SETUSER` that confines the tenant's scripts. It lists commands with keys one
/// by one: under a rule such as `-@dangerous`, a script could still list everyone's keys and channels.
fn script_acl(tenant: &Tenant) -> String {
    let prefix = String::from_utf8_lossy(&tenant.prefix);
    let patterns = |sign: char, own: &Option<Vec<Vec<u8>>>| match own {
        None => vec![format!("{sign}{prefix}*")],
        Some(own) => {
            own.iter().map(|it| format!("{sign}{prefix}{}", String::from_utf8_lossy(it))).collect()
        }
    };
    let names_its_data = |command: &commands::Command| {
        (command.keys != Keys::None || matches!(command.handler, Handler::Publish(_)))
            && !matches!(command.handler, Handler::Refused(_))
    };
    let allowed = commands::built_in()
        .filter(names_its_data)
        .filter(|command| tenant.rules.allows_by_name(command));
    let mut words = vec!["resetkeys resetchannels -@all".to_owned()];
    words.extend(
        patterns('~', &tenant.rules.keys).into_iter().chain(patterns('&', &tenant.rules.channels)),
    );
    words.extend(
        [PLUMBING.to_owned()]
            .into_iter()
            .chain(allowed.map(|command| format!("+{}", command.name))),
    );
    words.join(" ")
}
