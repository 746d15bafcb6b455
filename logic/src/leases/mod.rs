//! Rate limits that proxies share. The first worker leases tokens for all from a bucket in Redis,
//! and makes up this proxy's share by itself whenever that does not answer.

mod allowance;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{ConnId, Host, Level};
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

pub use self::allowance::Allowance;
use self::allowance::{Account, TOKEN};
use crate::backends::fence;
use crate::backends::link::{Errand, Link, Profile, Ticket};
use crate::config::Config;
use crate::context::Context;
use crate::metrics::Family;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;

const SCRIPT: &str = include_str!("lease.lua");
const EVERY_US: u64 = 90_000;
const PATIENCE_US: u64 = 250_000;
/// A proxy leases ahead for this long, and gives up what it has not used after ten times that.
const AHEAD_SECONDS: f64 = 0.15;
/// The bucket must hold what accrues between two visits.
const LEAST_BUCKET_SECONDS: f64 = 0.3;
/// Idle proxies ask for nothing, so they are counted under this name.
const CENSUS: &str = "proxies";
const CENSUS_EVERY_US: u64 = 1_000_000;

const LEASES: Family = Family::counter(
    "respool_rate_leases_total",
    &["source"],
    "Settlements of fleet-wide rate limits: from redis, or from the local share.",
);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Leases {
    due_us: u64,
    census_us: u64,
    last_number: u32,
    /// By the ticket's number.
    open: BTreeMap<u32, Asked>,
    /// Zero until Redis has told.
    proxies: u64,
    /// The link over which the script has gone whole.
    loaded_on: ConnId,
    troubled: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Asked {
    name: String,
    at_us: u64,
    /// What to take if no answer comes.
    share: i64,
}

fn allowances(config: &Config) -> impl Iterator<Item = &Allowance> {
    let of_tenants = config.tenants.iter().map(|tenant| &tenant.allowance);
    of_tenants.chain(config.pools.iter().map(|pool| &pool.allowance)).flatten()
}

fn account_of(cx: &mut Context, name: &str) -> Option<Account> {
    let config = cx.config;
    let of_tenant = name
        .strip_prefix("tenant/")
        .and_then(|it| config.tenants[config.tenant_index(it)?].allowance.as_ref());
    let of_pool =
        || config.pools.iter().flat_map(|pool| &pool.allowance).find(|it| it.name == name);
    of_tenant.or_else(of_pool)?.account(cx.shell)
}

/// For the first worker's ticks.
pub fn poll(cx: &mut Context) {
    let Some(limits) = cx.config.fleet_limits.as_ref().filter(|_| cx.now_us >= cx.leases.due_us)
    else {
        return;
    };
    let now_us = cx.now_us;
    cx.leases.due_us = now_us + EVERY_US;
    for (_, asked) in
        Vec::from_iter(cx.leases.open.extract_if(.., |_, it| now_us >= it.at_us + PATIENCE_US))
    {
        fall_back(cx, &asked, "it is slow to answer");
    }
    if now_us >= cx.leases.census_us {
        cx.leases.census_us = now_us + CENSUS_EVERY_US;
        ask(
            cx,
            limits.pool,
            Asked { name: CENSUS.into(), at_us: now_us, share: 0 },
            [1, 1, 0, 0],
            0.0,
        );
    }
    let proxies = if cx.leases.proxies == 0 { limits.proxies } else { cx.leases.proxies };
    let awaited: foldhash::HashSet<_> = cx.leases.open.values().map(|it| it.name.clone()).collect();
    for allowance in allowances(cx.config).filter(|it| !awaited.contains(&it.name)) {
        let Some(account) = allowance.account(cx.shell) else { continue };
        account.proxies.store(proxies, Relaxed);
        let seconds = (now_us - account.settled_us.load(Relaxed)).max(1) as f64 / 1e6;
        let (demand, balance) = (account.demand.swap(0, Relaxed) as i64 * TOKEN, account.balance());
        if demand == 0 && balance >= 0 {
            // Tokens that many proxies had saved up would add up to a larger burst.
            if balance > 0 && seconds > 10.0 * AHEAD_SECONDS {
                account.add(-balance);
            }
            continue;
        }
        account.settled_us.store(now_us, Relaxed);
        let rate = allowance.rate.per_second() as f64 * TOKEN as f64;
        // A debt that was run up under a higher limit is no longer owed.
        let forgiven = (-allowance.overdraft(account) - balance).max(0);
        account.add(forgiven);
        let balance = balance + forgiven;
        let seconds = seconds.min(1.0);
        let demand = demand as f64 / seconds;
        let wanted = ((demand.min(rate) * AHEAD_SECONDS) as i64 - balance).max(0);
        let size = (allowance.rate.burst() as f64 * TOKEN as f64 / 2.0)
            .max(rate * LEAST_BUCKET_SECONDS)
            .max(TOKEN as f64);
        let share = wanted.min((rate * seconds / proxies as f64) as i64);
        let asked = Asked { name: allowance.name.clone(), at_us: now_us, share };
        ask(cx, limits.pool, asked, [rate as i64, size as i64, wanted, demand as i64], seconds);
    }
}

fn ask(cx: &mut Context, pool: usize, asked: Asked, amounts: [i64; 4], seconds: f64) {
    let fleet = cx.config.fleet.as_ref().map_or("", |fleet| &fleet.name);
    let (key, pool) =
        (format!("respool:rate:{fleet}:{}", asked.name), cx.backends.configured[pool]);
    let (id, place) = (
        cx.backends.link_id,
        cx.backends.owner(pool, cx.backends.pool(pool).slot_of(key.as_bytes())),
    );
    let link =
        place.and_then(|place| cx.backends.ensure_shared_link(cx.shell, place, Profile::default()));
    // One that owes a late answer gets no more, so that a frozen server does not slow the share down.
    let is_fit = |link: &&mut Link| {
        let is_late =
            |it: &Ticket| it.errand == Errand::Lease && !cx.leases.open.contains_key(&it.number);
        link.is_ready() && !(cx.leases.troubled && link.tickets.iter().any(is_late))
    };
    let Some(link) = link.filter(is_fit) else {
        return fall_back(cx, &asked, "there is no link to it");
    };
    let script = match std::mem::replace(&mut cx.leases.loaded_on, link.conn) == link.conn {
        true => ["EVALSHA".into(), respool_config::hex(Sha1::digest(SCRIPT))],
        false => ["EVAL".into(), String::from(SCRIPT)],
    };
    let arguments =
        ["1".into(), key, format!("{id:x}")].into_iter().chain(amounts.map(|it| it.to_string()));
    let words = Vec::from_iter(script.into_iter().chain(arguments).chain([seconds.to_string()]));
    cx.leases.last_number = cx.leases.last_number.wrapping_add(1);
    link.expect(
        Ticket { errand: Errand::Lease, number: cx.leases.last_number, ..Ticket::default() },
        cx.now_us,
    );
    cx.shell.write(link.conn, &encoded(|out| out.command(&words)));
    cx.leases.open.insert(cx.leases.last_number, asked);
}

pub fn answered(cx: &mut Context, conn: ConnId, number: u32, reply: Frame) {
    let Some(asked) = cx.leases.open.remove(&number) else { return };
    let Some((grant, proxies)) = reply.item(0).integer().zip(reply.item(1).integer()) else {
        let error = reply.error().unwrap_or(b"its answer makes no sense");
        cx.leases.loaded_on = ConnId::default();
        if fence::is_denial(error) {
            cx.backends.log_in_again(cx.shell, conn);
        }
        return fall_back(cx, &asked, &String::from_utf8_lossy(error));
    };
    if asked.name == CENSUS {
        cx.leases.proxies = proxies.clamp(1, 10_000) as u64;
        return;
    }
    account_of(cx, &asked.name).inspect(|account| account.add(grant.clamp(0, 1 << 52)));
    LEASES.with(cx, &["redis"]).add(1);
    if std::mem::take(&mut cx.leases.troubled) {
        cx.shell.log(Level::Info, "fleet-wide rate limits are leased from Redis again");
    }
}

fn fall_back(cx: &mut Context, asked: &Asked, cause: &str) {
    let Some(account) = account_of(cx, &asked.name) else { return };
    account.add(asked.share);
    LEASES.with(cx, &["local"]).add(1);
    if !std::mem::replace(&mut cx.leases.troubled, true) {
        cx.shell.log(Level::Warn, &format!("keeping to a local share of the fleet-wide rate limits, as their Redis fails: {cause}"));
    }
}
