//! One worker's instance of the logic.

use respool_abi::{
    ConnId, Description, Event, Host, Level, LoadedPlugin, Logic, Placement, Settings, Shell,
    catch_panic,
};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::backends::link::Role;
use crate::backends::upkeep::{self, Finding};
use crate::backends::{Backends, discovery, names};
use crate::cache::{self, Cache};
use crate::clients::Clients;
use crate::commands::CommandTable;
use crate::config::Config;
use crate::context::{Context, Scratch};
use crate::fleet::{self, Agent};
use crate::flow::{borrowing, replies, retry};
use crate::handlers::tenancy::{login, revoke};
use crate::handlers::{admin, client_list, migration, subscriptions};
use crate::leases::{self, Leases};
use crate::metrics::falcon::Push;
use crate::metrics::{Metrics, process};
use crate::migration::Migrations;
use crate::plugins::Plugins;
use crate::protocol::request::RequestScanner;
use crate::pubsub::Hub;
use crate::scripts::Scripts;
use crate::settle::{self, Ending};
use crate::tenants::quota::Sampler;
use crate::{audit, http, intake, state, sweeps, tenants};

/// It ticks fast only while something is waiting for a backend. Any other timer has the id of a
/// client that has yet to log in, or that speaks HTTP.
const TICK: u64 = 0;
const FAST_TICK_US: u64 = 5_000;
const SLOW_TICK_US: u64 = 100_000;
const SWEEP_US: u64 = 1_000_000;

pub struct Proxy {
    work: Work,
    config: Config,
    placement: Placement,
    commands: CommandTable,
    loaded_plugins: Vec<LoadedPlugin>,
    tenant_stamps: Vec<u8>,
    scripts: Scripts,
    metrics: Metrics,
    scanner: RequestScanner,
    scratch: Scratch,
    /// False for a first start, and after a panic.
    resumed: bool,
}

/// What is parked at a swap.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Work {
    clients: Clients,
    backends: Backends,
    cache: Cache,
    hub: Hub,
    plugins: Plugins,
    sampler: Sampler,
    push: Push,
    agent: Agent,
    leases: Leases,
    migrations: Migrations,
    clock: Clock,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Clock {
    /// Zero if the timer is not set.
    next_tick_us: u64,
    next_sweep_us: u64,
    next_freeze_us: u64,
    stopping: bool,
    /// The backends' epoch at the end of the last turn.
    epoch: u64,
    /// A reload has retired a pool or changed the routes, and the next `Started` must see to it.
    pools_changed: bool,
    routes_stamp: u64,
    /// What that becomes when the migration is finished, which moves no key.
    next_routes_stamp: u64,
    /// The tenants that the open connections were last checked against.
    tenant_stamps: ByteBuf,
}

impl Logic for Proxy {
    fn describe() -> Description {
        Description {
            version: env!("CARGO_PKG_VERSION").into(),
            reads_state_from: state::OLDEST_READABLE,
            reads_state_to: state::VERSION,
            writes_state: state::VERSION,
        }
    }

    fn start(
        settings: &Settings,
        loaded: &[LoadedPlugin],
        placement: Placement,
    ) -> Result<Self, String> {
        let config = Config::from_settings(settings, loaded)?;
        let mut commands = CommandTable::built_in();
        let mut work =
            Work { plugins: Plugins::start(loaded, &config, &mut commands)?, ..Work::default() };
        work.backends.configure(&config.pools);
        work.clock.routes_stamp = config.routes_stamp;
        work.clock.next_routes_stamp = config.routes.next_stamp(&config.pools);
        work.migrations = Migrations::of(&config);
        let script_users = config.tenants.iter().filter_map(|tenant| match &tenant.scripts {
            tenants::Scripts::AsUser(login) => Some((tenant.script_user?, login.clone())),
            _ => None,
        });
        work.backends.script_users = script_users.collect();
        Ok(Self {
            tenant_stamps: revoke::stamps(&config),
            work,
            config,
            placement,
            commands,
            loaded_plugins: loaded.into(),
            scripts: Scripts::default(),
            metrics: Metrics::new(placement),
            scanner: RequestScanner::default(),
            scratch: Scratch::default(),
            resumed: false,
        })
    }

    fn park(&self) -> Result<Vec<u8>, String> {
        Ok(state::encode(&self.work))
    }

    fn resume(&mut self, parked: &[u8]) -> Result<(), String> {
        let fresh = std::mem::replace(&mut self.work, state::decode(parked)?);
        (self.work.backends.script_users, self.resumed) = (fresh.backends.script_users, true);
        let Work { plugins, clients, .. } = &mut self.work;
        let parked_plugins = std::mem::replace(plugins, fresh.plugins);
        let in_use = |id| clients.with_work().any(|client| client.runs_plugin(id));
        plugins.adopt(parked_plugins, &self.loaded_plugins, in_use);
        let routes_stamp =
            std::mem::replace(&mut self.work.clock.routes_stamp, fresh.clock.routes_stamp);
        let next_stamp = std::mem::replace(
            &mut self.work.clock.next_routes_stamp,
            fresh.clock.next_routes_stamp,
        );
        self.work.clock.pools_changed |=
            ![routes_stamp, next_stamp].contains(&fresh.clock.routes_stamp);
        self.work.migrations.follow(fresh.migrations, &self.config)?;
        self.work.clock.pools_changed |= self.work.backends.configure(&self.config.pools);
        Ok(())
    }

    fn handle(&mut self, shell: &mut Shell<'_>, event: Event<'_>) -> usize {
        let Work {
            clients,
            backends,
            cache,
            hub,
            plugins,
            sampler,
            push,
            agent,
            leases,
            migrations,
            clock,
        } = &mut self.work;
        let cx = &mut Context {
            now_us: shell.now_us(),
            shell,
            placement: self.placement,
            config: &self.config,
            tenant: None,
            routes: &self.config.routes,
            sampler,
            leases,
            commands: &self.commands,
            plugins,
            backends,
            cache,
            hub,
            scripts: &mut self.scripts,
            metrics: &mut self.metrics,
            migrations,
            scratch: &mut self.scratch,
        };
        if push.takes(cx, event) {
            return 0;
        }
        let is_link = |cx: &Context, conn| cx.backends.links.get(conn).is_some();
        match event {
            Event::Data { conn, bytes } if is_link(cx, conn) => {
                return replies::handle_data(cx, clients, conn, &bytes, |cx, clients, client| {
                    contain(cx, clients, client, |cx, clients| settle::gather(cx, clients, client));
                    cx.leave();
                });
            }
            Event::Data { conn, bytes } => {
                return contain(cx, clients, conn, |cx, clients| {
                    intake::handle_data(cx, clients, &mut self.scanner, conn, &bytes)
                });
            }
            Event::TurnEnded => end_turn(cx, clients, clock),
            Event::Accepted { conn, open } => {
                process::ACCEPTED.with(cx, &[]).add(1);
                intake::admit(cx, conn, open)
            }
            Event::InputEnded { conn } if is_link(cx, conn) => {
                replies::lose(cx, clients, conn, "it closed the connection");
            }
            Event::Closed { conn, reason } if is_link(cx, conn) => {
                replies::lose(cx, clients, conn, &reason);
            }
            Event::InputEnded { conn } => {
                clients.touch(cx.shell, conn).into_iter().for_each(|it| it.input_ended = true);
            }
            Event::Closed { conn, reason } => {
                let peer = cx.shell.conn_info(conn).unwrap_or_default().peer;
                cx.shell.log(Level::Debug, &format!("lost client {peer}: {reason}"));
                settle::end(cx, clients, conn, Ending::Abort);
            }
            Event::Drained { conn } => _ = clients.touch(cx.shell, conn),
            Event::Connected { .. } => {}
            Event::Timer { token } if token != TICK => {
                login::time_is_up(cx, clients, ConnId(token))
            }
            Event::Answer { token: audit::TOKEN, .. } => {}
            Event::Answer { token: process::TOKEN, ok, bytes } => {
                process::handle_answer(cx, ok, &bytes)
            }
            Event::Answer { token, ok, bytes } if fleet::TOKENS.contains(&token) => {
                agent.handle_answer(cx, token, ok, &bytes)
            }
            Event::Timer { .. } => {
                let due_us = std::mem::take(&mut clock.next_tick_us);
                if due_us != 0 && cx.now_us > due_us + SLOW_TICK_US {
                    retry::forgive_pause(cx, clients, cx.now_us - due_us);
                }
                self.scanner.shrink();
                tick(cx, clients);
                if cx.now_us >= clock.next_freeze_us {
                    clock.next_freeze_us = cx.now_us + SLOW_TICK_US;
                    clients.freeze_resting(&mut cx.backends.links);
                    cx.hub.freeze_resting();
                }
                if cx.placement.worker == 0 {
                    push.poll(cx);
                    agent.poll(cx);
                }
                if cx.now_us >= clock.next_sweep_us {
                    clock.next_sweep_us = cx.now_us + SWEEP_US;
                    sweeps::close_idle(cx, clients);
                }
            }
            Event::Answer { token: names::TOKEN, bytes, .. } => {
                for conn in names::handle_answer(cx.backends, cx.shell, &bytes) {
                    replies::lose(cx, clients, conn, "its name has moved to another address");
                }
            }
            Event::Message { from, bytes } => {
                client_list::handle_message(cx, clients, from, &bytes, |cx, clients, conn| {
                    settle::end(cx, clients, conn, Ending::Abort)
                })
            }
            Event::Answer { token, ok, bytes } => {
                admin::handle_answer(cx, clients, ConnId(token), ok, &bytes)
            }
            Event::Started => started(cx, clients, clock, self.resumed, &self.tenant_stamps),
            Event::Stopping => {
                clock.stopping = true;
                for conn in cx.shell.accepted() {
                    clients.touch(cx.shell, conn);
                }
            }
        }
        0
    }
}

/// Runs work for one client, so that a panic in it costs only that client its connection. That
/// is sound because what such work leaves behind in the links and the hub names the client by
/// its id, and whatever names a client that has gone is ignored.
#[inline]
fn contain<T: Default>(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    work: impl FnOnce(&mut Context, &mut Clients) -> T,
) -> T {
    catch_panic(|| work(cx, clients)).unwrap_or_else(|message| {
        cx.shell.report_panic(&message);
        *cx.scratch = Scratch::default();
        settle::end(cx, clients, conn, Ending::Abort);
        T::default()
    })
}

fn started(
    cx: &mut Context,
    clients: &mut Clients,
    clock: &mut Clock,
    resumed: bool,
    tenant_stamps: &[u8],
) {
    cx.backends.link_id = fleet::link_id(cx);
    if cx.config.fleet.is_some() {
        cx.backends.follow_layouts(cx.shell);
        discovery::heed_primaries(cx.backends, cx.shell);
    }
    cx.scripts.attach(cx.shell);
    cx.cache.trackers.expect(&cx.config.watched);
    cx.hub.directory.attach(cx.shell, cx.placement.worker);
    clients.load_sessions(cx.shell);
    if !resumed {
        cx.hub.directory.withdraw_all(cx.shell);
        login::recount(cx);
        http::connections::start_afresh(cx);
    }
    if *clock.tenant_stamps != tenant_stamps {
        let old = std::mem::replace(&mut clock.tenant_stamps, tenant_stamps.to_vec().into());
        if resumed {
            revoke::apply(cx, clients, &old);
        }
    }
    migration::upkeep::reloaded(cx, clients);
    let pools_changed = std::mem::take(&mut clock.pools_changed);
    if pools_changed {
        leave_retired_pools(cx, clients);
    }
    if !resumed || pools_changed {
        tick(cx, clients);
        clock.next_tick_us = cx.now_us + FAST_TICK_US;
        cx.shell.set_timer(TICK, clock.next_tick_us);
    }
}

/// Requests in flight finish on the old pool before their client sends any to the new one, which
/// may be the same servers. What would stay there for long is moved or ended.
fn leave_retired_pools(cx: &mut Context, clients: &mut Clients) {
    for conn in clients.with_work().map(|client| client.conn()).collect::<Vec<_>>() {
        let Some(client) = clients.touch(cx.shell, conn) else { continue };
        client.alone = true;
        // Whatever it has queued, watched or cached may belong elsewhere now.
        client.transaction.iter_mut().for_each(|transaction| transaction.spoiled = true);
        client.watch.iter_mut().for_each(|watch| watch.broken = true);
        borrowing::invalidate(cx, client, borrowing::INVALIDATE_ALL);
    }
    subscriptions::move_to_current_pools(cx, clients);
    let backends = &cx.backends;
    let private = backends
        .links
        .conns_where(|link| link.role == Role::Private && backends.pool(link.place.pool).retired);
    for conn in private {
        replies::lose(cx, clients, conn, "a reload has replaced its pool");
    }
}

fn tick(cx: &mut Context, clients: &mut Clients) {
    for finding in upkeep::check(cx.backends, cx.shell, cx.now_us) {
        match finding {
            Finding::Stalled(conn) => retry::time_out(cx, clients, conn),
            Finding::Dead(conn, cause) => replies::lose(cx, clients, conn, cause),
        }
    }
    for conn in cx.hub.feeds.check(cx.backends, cx.shell, cx.now_us) {
        replies::lose(cx, clients, conn, "it has stopped answering");
    }
    cx.cache.tick(&cx.config.watched, cx.backends, cx.shell, cx.now_us);
    cache::counts::publish_sizes(cx);
    migration::upkeep::tick(cx, clients);
    if cx.placement.worker == 0 {
        cx.sampler.poll(&cx.config.tenants, cx.backends, cx.shell, cx.now_us);
        process::poll(cx);
        leases::poll(cx);
    }
    cx.backends.woken = true;
    cx.scratch.shrink();
}

fn end_turn(cx: &mut Context, clients: &mut Clients, clock: &mut Clock) {
    cx.cache.served_bytes = 0;
    sweeps::enforce_memory(cx, clients);
    // Settling one client can free what another is waiting for.
    loop {
        let woken = std::mem::take(&mut cx.backends.woken);
        if std::mem::replace(&mut clock.epoch, cx.backends.epoch) != cx.backends.epoch {
            let regrouped = std::mem::take(&mut cx.backends.regrouped);
            for conn in clients.tracking() {
                if let Some(client) = clients.touch(cx.shell, conn).filter(|_| regrouped) {
                    borrowing::invalidate(cx, client, borrowing::INVALIDATE_ALL);
                }
            }
            // A key's new owner may have changed it before anyone listened there.
            cx.cache.empty();
        }
        if woken {
            clients.touch_waiting(cx.shell);
        }
        for join in cx.hub.settle(cx.backends, cx.shell, cx.now_us, woken) {
            subscriptions::finish_join(cx, clients, join);
        }
        subscriptions::finish_leaves(cx, clients);
        let mut touched = std::mem::take(&mut clients.touched);
        for conn in touched.drain(..) {
            contain(cx, clients, conn, |cx, clients| {
                settle::settle(cx, clients, conn, clock.stopping)
            });
        }
        touched.append(&mut clients.touched);
        clients.touched = touched;
        if clients.touched.is_empty() && !cx.backends.woken && !cx.hub.is_stirred() {
            break;
        }
    }
    set_tick(cx, clients, clock);
}

fn set_tick(cx: &mut Context, clients: &Clients, clock: &mut Clock) {
    let hurry = !clients.waiting.is_empty() || cx.hub.is_unsettled();
    let mut due_us = cx.now_us + if hurry { FAST_TICK_US } else { SLOW_TICK_US };
    for pool in cx.backends.pools.iter().filter(|pool| !pool.retired) {
        let for_timeouts_us = cx.now_us + pool.config.timeout_us / 4;
        due_us =
            due_us.min(for_timeouts_us.min(pool.discovery.due_us()).max(cx.now_us + FAST_TICK_US));
    }
    if clock.next_tick_us == 0 || due_us < clock.next_tick_us {
        clock.next_tick_us = due_us;
        cx.shell.set_timer(TICK, due_us);
    }
}
