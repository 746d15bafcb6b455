//! Applies changed tenants to the connections that are open.
//!
//! Every request is checked against the config of the moment, so this is only about what goes on
//! without a new request: subscriptions, tracking, blocked commands and queued transactions.

use std::collections::{BTreeMap, BTreeSet};

use respool_abi::Host;

use super::gate;
use crate::clients::entry::mark;
use crate::clients::{Client, Clients};
use crate::commands::{self, TopicKind};
use crate::config::Config;
use crate::context::Context;
use crate::flow::for_each_request;
use crate::pubsub::{Topic, verb};
use crate::settle::{self, Ending};
use crate::state;
use crate::tenants::{Stamps, Tenant};

/// Encoded, so that a swap only has to compare bytes.
pub fn stamps(config: &Config) -> Vec<u8> {
    state::encode(
        &config
            .tenants
            .iter()
            .map(|tenant| (&tenant.name, tenant.stamps))
            .collect::<BTreeMap<_, _>>(),
    )
}

pub fn apply(cx: &mut Context, clients: &mut Clients, old_stamps: &[u8]) {
    let before: BTreeMap<String, Stamps> = state::decode(old_stamps).unwrap_or_default();
    for conn in cx.shell.accepted() {
        let Some(client) = clients.touch(cx.shell, conn) else { continue };
        cx.enter(client);
        let ends = match (&client.session.tenant, cx.tenant) {
            (Some(name), Some(tenant)) => {
                let old = before.get(&**name).copied().unwrap_or_default();
                old != tenant.stamps && must_end(cx, tenant, client, old)
            }
            (Some(_), None) => true,
            // It came in while no login was needed.
            (None, _) => {
                super::login::is_stranger(cx, &client.session) && has_standing_state(client)
            }
        };
        if ends {
            settle::log_drop(cx, conn, "a reload has taken away what it was using");
            settle::end(cx, clients, conn, Ending::Close);
        }
    }
}

fn has_standing_state(client: &Client) -> bool {
    let session = &client.session;
    session.is_subscribed()
        || session.tracking.is_some()
        || client.is_blocked()
        || client.transaction.is_some()
        || client.watch.is_some()
}

fn must_end(cx: &mut Context, tenant: &Tenant, client: &mut Client, old: Stamps) -> bool {
    if !cx.shell.conn_info(client.conn()).is_some_and(|info| tenant.admits(&info.peer)) {
        return true;
    }
    if ![old.place, old.next_place].contains(&tenant.stamps.place) {
        // A reply on its way would have the old prefix too.
        return has_standing_state(client) || !client.queue.is_empty();
    }
    if old.rights == tenant.stamps.rights {
        return false;
    }
    client.transaction.iter_mut().for_each(|transaction| transaction.spoiled = true);
    // Its links would go on reporting keys that it may have lost.
    let mut allowed = client.session.tracking.is_none() || tenant.rules.keys.is_none();
    for entry in client
        .queue
        .entries
        .iter()
        .filter(|entry| entry.has(mark::BLOCKS) && !entry.has(mark::STRICT))
    {
        for_each_request(entry.whole_request(cx.shell), |stored| {
            allowed &= cx
                .commands
                .find(stored)
                .is_some_and(|command| gate::still_allows(tenant, &command, stored));
        });
    }
    let topics =
        if client.session.is_subscribed() { cx.hub.topics_of(client.conn()) } else { Vec::new() };
    let mut in_use: BTreeSet<_> = topics.iter().map(|topic| verb(topic.kind, true)).collect();
    in_use.extend(client.session.tracking.as_ref().map(|_| "client|tracking"));
    let mut commands = commands::built_in().filter(|command| in_use.contains(command.name));
    let may_hear = |topic: &Topic| {
        tenant.rules.allows_channel(tenant.own_name(&topic.name), topic.kind == TopicKind::Pattern)
    };
    !(allowed
        && (in_use.is_empty() || commands.all(|command| tenant.rules.allows_by_name(&command)))
        && topics.iter().all(may_hear))
}
