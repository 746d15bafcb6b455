//! Whether a tenant's request may go on. Everything here looks at the names that the client sent.

use super::namespace;
use crate::audit;
use crate::clients::Client;
use crate::commands::keys::{self, Keys};
use crate::commands::{Command, Handler, Local, TopicKind, flags};
use crate::context::Context;
use crate::handlers::errors::Outcome;
use crate::protocol::parse_integer;
use crate::protocol::request::Request;
use crate::tenants::compression::MAGIC;
use crate::tenants::meters::Meter;
use crate::tenants::{Scripts, Tenant};

const NO_KEY: &str =
    "NOPERM this user has no permissions to access one of the keys used as arguments";
const NO_CHANNEL: &str =
    "NOPERM this user has no permissions to access one of the channels used as arguments";

#[inline]
pub fn check(
    cx: &mut Context,
    tenant: &Tenant,
    client: &Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    if command.has(flags::FROM_PLUGIN) {
        return check_call(cx, tenant, client, command, request);
    }
    if let Some(denial) = denial(tenant, command, request) {
        return deny(cx, tenant, client, &command.full_name(request), denial);
    }
    check_sizes(tenant, command, request)?;
    if is_limited(command, request) {
        check_rates(cx, tenant, request)?;
    }
    check_quota(cx, tenant, || {
        command.has(flags::GROWS) || (runs_script(command) && command.may_write())
    })
}

/// `check`, for a simple request whose command the tenant may run. Only a request that is let
/// through is charged for.
#[inline]
pub fn admits(cx: &mut Context, tenant: &Tenant, command: &Command, request: &Request) -> bool {
    let looks_packed = || request.args_from(2).any(|word| word.starts_with(MAGIC));
    // A fleet's limit counts refusals as demand, so they must happen only once, in `check`.
    tenant.allowance.as_ref().is_none_or(|allowance| allowance.has_in_hand())
        && tenant.rules.allows_key(request.arg(1))
        && !(command.has(flags::WRITE) && looks_packed())
        && check_sizes(tenant, command, request).is_ok()
        && check_quota(cx, tenant, || command.has(flags::GROWS)).is_ok()
        && (!is_limited(command, request) || check_rates(cx, tenant, request).is_ok())
}

/// The plugin's command has been allowed and charged for. Its calls must keep to the tenant's keys.
fn check_call(
    cx: &mut Context,
    tenant: &Tenant,
    client: &Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    if let Some(denial) = key_denial(tenant, command, request) {
        return deny(cx, tenant, client, &command.full_name(request), denial);
    }
    check_sizes(tenant, command, request)?;
    check_quota(cx, tenant, || command.has(flags::GROWS))
}

#[inline]
fn check_quota(cx: &mut Context, tenant: &Tenant, may_add: impl Fn() -> bool) -> Outcome {
    if tenant.quota.is_some_and(|quota| may_add() && tenant.memory(cx.shell) > quota) {
        return Err("OOM command not allowed when the tenant's used memory > its quota.".into());
    }
    Ok(())
}

enum Denial {
    Command(&'static str),
    Key,
    Channel,
}

#[cold]
fn deny(cx: &mut Context, tenant: &Tenant, client: &Client, name: &str, denial: Denial) -> Outcome {
    let (reason, error) = match denial {
        Denial::Command(why) => (
            "command",
            format!("NOPERM this user has no permissions to run the '{name}' command{why}"),
        ),
        Denial::Key => ("key", NO_KEY.into()),
        Denial::Channel => ("channel", NO_CHANNEL.into()),
    };
    audit::denial(cx, client.conn(), "denied", Some(&tenant.name), name, reason);
    Err(error.into())
}

pub fn runs_script(command: &Command) -> bool {
    command.has(flags::SCRIPTING) && !command.has(flags::SUBCOMMAND)
}

#[inline]
fn denial(tenant: &Tenant, command: &Command, request: &Request) -> Option<Denial> {
    let rules = &tenant.rules;
    if !rules.allows(command, request) && !needs_no_login(command) {
        return Some(Denial::Command(""));
    }
    if command.has(flags::SCRIPTING) {
        // Functions and the script cache belong to the whole server.
        let own_business = runs_script(command)
            || matches!(
                command.name,
                "script|load" | "script|exists" | "script|help" | "function|help"
            );
        if !own_business && tenant.scripts != Scripts::Trusted {
            return Some(Denial::Command(
                ": it affects every tenant, so it needs scripts = \"trusted\"",
            ));
        }
        if !tenant.may_run_scripts() {
            return Some(Denial::Command(
                ": a script can reach any key, so the tenant needs a scripts setting",
            ));
        }
    }
    if !tenant.prefix.is_empty() && !namespace::can_confine(command, request) {
        return Some(Denial::Command(": it cannot be kept within a namespace"));
    }
    if command.has(flags::PUBSUB) {
        let is_pattern = command.handler == Handler::Subscribe(TopicKind::Pattern);
        let checked = matches!(command.handler, Handler::Subscribe(_) | Handler::Publish(_));
        let mut channels = namespace::channel_positions(command, request).filter(|_| checked);
        return channels
            .any(|index| !rules.allows_channel(request.arg(index), is_pattern))
            .then_some(Denial::Channel);
    }
    key_denial(tenant, command, request)
}

#[inline]
fn key_denial(tenant: &Tenant, command: &Command, request: &Request) -> Option<Denial> {
    let rules = &tenant.rules;
    rules.keys.as_ref()?;
    let checked_later =
        command.has(flags::SCRIPTING) || matches!(command.handler, Handler::Plugin { .. });
    let unnamed_keys = (command.keys == Keys::None && command.has(flags::WRITE) && !checked_later)
        || (command.keys == Keys::None && command.name.is_empty())
        || (command.keys == Keys::Sort && !keys::sort_options(request).patterns.is_empty());
    (unnamed_keys
        || command.keys.positions(request).any(|index| !rules.allows_key(request.arg(index))))
    .then_some(Denial::Key)
}

/// Whether a blocked request, which has its stored keys, would still be let through.
pub fn still_allows(tenant: &Tenant, command: &Command, stored: &Request) -> bool {
    let mut keys = command.keys.positions(stored).map(|index| tenant.own_name(stored.arg(index)));
    tenant.rules.allows(command, stored) && keys.all(|key| tenant.rules.allows_key(key))
}

pub fn needs_no_login(command: &Command) -> bool {
    matches!(
        command.handler,
        Handler::Local(Local::Auth)
            | Handler::Hello
            | Handler::Quit
            | Handler::Reset
            | Handler::Http
    )
}

#[inline]
fn check_sizes(tenant: &Tenant, command: &Command, request: &Request) -> Outcome {
    let (max_key, max_value) = (tenant.max_key_size, tenant.max_value_size);
    if request.len() > tenant.max_keys && command.keys.positions(request).count() > tenant.max_keys
    {
        return Err(format!(
            "ERR the command has more than the tenant's max_keys, {}",
            tenant.max_keys
        )
        .into());
    }
    if request.bytes.len() > max_key
        && command.keys.positions(request).any(|index| request.arg(index).len() > max_key)
    {
        return Err(
            format!("ERR a key is longer than the tenant's max_key_size, {max_key} bytes").into()
        );
    }
    if matches!(command.handler, Handler::Subscribe(_) | Handler::Publish(_)) {
        let mut channels = namespace::channel_positions(command, request);
        if channels.len() > tenant.max_keys
            || channels.any(|index| request.arg(index).len() > max_key)
        {
            return Err("ERR the channels are over the tenant's max_keys or max_key_size".into());
        }
    }
    if max_value == usize::MAX
        || !(command.has(flags::WRITE | flags::SCRIPTING)
            || matches!(command.handler, Handler::Publish(_)))
    {
        return Ok(());
    }
    let offset = || request.integer(2).unwrap_or(0).max(0) as usize;
    let reach = match command.name {
        "setrange" => offset() + request.arg(3).len(),
        "setbit" => offset() / 8 + 1,
        "bitfield" => {
            (2..request.len()).filter_map(|at| bit_field_reach(request, at)).max().unwrap_or(0)
        }
        _ => 0,
    };
    // A script's body is no value, and keys have their own limit.
    let first = if command.has(flags::SCRIPTING) { 3 } else { 1 };
    let too_long = |&index: &usize| request.arg(index).len() > max_value;
    if reach > max_value
        || (first..request.len())
            .filter(too_long)
            .any(|index| !command.keys.positions(request).any(|key| key == index))
    {
        return Err(format!(
            "ERR a value is longer than the tenant's max_value_size, {max_value} bytes"
        )
        .into());
    }
    Ok(())
}

/// How long the value must be for the SET or INCRBY that stands at `at`.
fn bit_field_reach(request: &Request, at: usize) -> Option<usize> {
    // Redis reads each only up to a zero byte.
    let number =
        |text: &[u8]| usize::try_from(parse_integer(text.split(|&byte| byte == 0).next()?)?).ok();
    let bits = number(request.arg(at + 1).get(1..)?)
        .filter(|_| request.arg_is(at, "set") || request.arg_is(at, "incrby"))?;
    let offset = match request.arg(at + 2) {
        [b'#', fields @ ..] => number(fields)?.saturating_mul(bits),
        offset => number(offset)?,
    };
    Some(offset.saturating_add(bits).div_ceil(8))
}

/// Refusing a command that changes the connection's state would leave the rest of a pipeline to
/// run in the wrong one.
#[inline]
fn is_limited(command: &Command, request: &Request) -> bool {
    use Handler::*;
    match command.handler {
        Wait | ClientList | ClientKill | Forward | Container => true,
        // A bare PING is a health check.
        Local(self::Local::Echo | self::Local::Ping) => request.len() > 1,
        Subscribe(_) | Unsubscribe(_) | Admin(_) | Http => false,
        _ => !command.has(flags::CONNECTION | flags::TRANSACTION),
    }
}

#[inline]
fn check_rates(cx: &mut Context, tenant: &Tenant, request: &Request) -> Outcome {
    let workers = cx.placement.workers;
    let bytes =
        tenant.bytes_rate.and_then(|rate| Some((rate, tenant.meter(cx.shell, Meter::Bytes)?)));
    if bytes.is_some_and(|(rate, cell)| !rate.has_any(cell, cx.now_us)) {
        return Err("RATELIMITED the tenant is over its byte_limit".into());
    }
    let is_within = |rate| match &tenant.allowance {
        Some(allowance) => allowance.take(cx.shell, workers),
        None => tenant
            .meter(cx.shell, Meter::Commands)
            .is_none_or(|cell| tenant.meters.take_command(rate, cell, cx.now_us, workers)),
    };
    if !tenant.commands_rate.is_none_or(is_within) {
        return Err("RATELIMITED the tenant is over its rate_limit".into());
    }
    bytes.inspect(|&(rate, cell)| {
        tenant.meters.charge_bytes(rate, cell, cx.now_us, workers, request.bytes.len())
    });
    Ok(())
}

/// The limit of the pool that has the request's first key. It holds with or without tenants.
#[inline]
pub fn limit_pool(cx: &mut Context, command: &Command, stored: &Request) -> Outcome {
    if !cx.config.has_pool_limits
        || !is_limited(command, stored)
        || matches!(command.handler, Handler::Local(_) | Handler::Info)
        || command.has(flags::FROM_PLUGIN)
    {
        return Ok(());
    }
    let (pool, _) = match command.keys.positions(stored).next().map(|index| stored.arg(index)) {
        None => cx.home(),
        // A plugin's command is the one kind that keeps the names that the client sent.
        Some(key) if matches!(command.handler, Handler::Plugin { .. }) => {
            cx.target_of(&[cx.prefix(), key].concat())
        }
        Some(key) => cx.target_of(key),
    };
    let config = &cx.backends.pool(pool).config;
    let workers = cx.placement.workers;
    let is_within = |rate| match &config.allowance {
        Some(allowance) => allowance.take(cx.shell, workers),
        None => (config.meters.get(cx.shell, "pool", &config.name, Meter::Commands))
            .is_none_or(|cell| config.meters.take_command(rate, cell, cx.now_us, workers)),
    };
    match config.rate.is_none_or(is_within) {
        true => Ok(()),
        false => Err("RATELIMITED the pool is over its rate_limit".into()),
    }
}
