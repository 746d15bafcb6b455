//! The backend users by which epochs are let in and shut out.
//!
//! Each user that proxies log in as has a copy for each epoch, with the same passwords and rules.
//! Shutting a copy takes its keys away and leaves its links open, so a proxy with an old layout gets
//! refusals, which it can retry, and not broken links, after which it could not know what has run.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use respool_fleet::fence::{Names, Stand};

use crate::resp::{Connection, Value};

/// Without PING a new link finds out at once. Without EXEC a transaction fails as a whole.
const SHUT: &str = "clearselectors resetkeys -ping -exec -flushall -flushdb";

pub struct Wish<'a> {
    pub names: &'a Names,
    pub originals: BTreeSet<&'a str>,
    pub epoch: u64,
    pub fenced: u64,
    /// The server is a source, and the epoch's move is to have begun on it.
    pub opened: bool,
    /// Its blocked links may be waiting for keys that will leave.
    pub unblock: bool,
    /// By `link_id`. They send nothing more by an old layout, whatever their idle links are called.
    pub current_proxies: BTreeSet<u64>,
}

pub struct Client {
    pub id: String,
    pub name: String,
    user: String,
    blocked: bool,
    idle: bool,
}

pub async fn clients(server: &mut Connection) -> Result<Vec<Client>> {
    let list = server.call(&["CLIENT", "LIST", "TYPE", "normal"]).await?;
    let read = |line: &str| {
        let field = |name: &str| {
            line.split(' ').find_map(|it| it.strip_prefix(name)).unwrap_or_default().to_owned()
        };
        // The age is counted in ticks of whole seconds.
        let idle = field("idle=").parse().is_ok_and(|seconds: u64| seconds > 1);
        Client {
            id: field("id="),
            name: field("name="),
            user: field("user="),
            blocked: field("flags=").contains('b'),
            idle,
        }
    };
    Ok(list.text().lines().map(read).collect())
}

/// Returns false while a link that cannot be shut out may still have requests on their way.
pub async fn settle(server: &mut Connection, wish: &Wish<'_>) -> Result<bool> {
    let listed = server.call(&["ACL", "LIST"]).await?;
    let lines: Vec<_> = listed.items().iter().map(Value::text).collect();
    let users: BTreeMap<_, _> =
        lines.iter().filter_map(|line| line.strip_prefix("user ")?.split_once(' ')).collect();
    let mut commands = changes(wish, &users)?;
    if wish.unblock {
        commands.extend(unblocking(wish, &clients(server).await?));
    }
    // At once, so that there is no moment with both the epoch and its opening, or with neither.
    if !commands.is_empty() {
        server.call(&["MULTI"]).await?;
        for command in &commands {
            server.call(command).await?;
        }
        let replies = server.call(&["EXEC"]).await?;
        // Its text could quote a password's hash.
        ensure!(
            !replies.items().iter().any(|it| matches!(it, Value::Error(_))),
            "it refuses ACL SETUSER"
        );
    }
    if wish.fenced == 0 {
        return Ok(true);
    }
    // After the change, so that a link which is not in this list has met the new users.
    let (clients, mut settled) = (clients(server).await?, true);
    for command in unblocking(wish, &clients).filter(|_| wish.unblock) {
        server.call(&command).await?;
    }
    for client in clients.iter().filter(|it| wish.names.read_user(&it.user).is_none()) {
        match wish.names.read_link(&client.name) {
            Some((epoch, proxy))
                if epoch < wish.fenced && wish.current_proxies.contains(&proxy) =>
            {
                settled &= client.idle || client.blocked
            }
            Some((epoch, _)) if epoch < wish.fenced => {
                _ = server.call(&["CLIENT", "KILL", "ID", &client.id]).await?
            }
            _ => {}
        }
    }
    for name in users.keys().filter(|name| clients.iter().all(|client| client.user != **name)) {
        let copy = wish.names.read_user(name);
        if copy.is_some_and(|(stand, original)| {
            is_past(wish, stand) || !wish.originals.contains(original)
        }) {
            server.call(&["ACL", "DELUSER", name]).await?;
        }
    }
    Ok(settled)
}

fn is_past(wish: &Wish, stand: Stand) -> bool {
    stand.epoch().is_some_and(|epoch| epoch < wish.fenced)
}

fn unblocking<'a>(wish: &'a Wish, clients: &'a [Client]) -> impl Iterator<Item = Vec<String>> {
    let is_opened = |client: &Client| {
        wish.names.read_user(&client.user).is_some_and(|(it, _)| it == Stand::Opened(wish.epoch))
    };
    let waiting = clients
        .iter()
        .filter(move |it| it.blocked && wish.names.read_link(&it.name).is_some() && !is_opened(it));
    waiting.map(|client| ["CLIENT", "UNBLOCK", &client.id, "ERROR"].map(String::from).into())
}

/// `users` has each user's rules, as the server lists them.
fn changes(wish: &Wish, users: &BTreeMap<&str, &str>) -> Result<Vec<Vec<String>>> {
    let present: BTreeSet<_> = users.keys().filter_map(|name| wish.names.read_user(name)).collect();
    if let Some(later) =
        present.iter().filter_map(|(stand, _)| stand.epoch()).find(|&it| it > wish.epoch + 1)
    {
        bail!(
            "it has been in epoch {}, and etcd says {}; is etcd from an old backup?",
            later - 1,
            wish.epoch
        );
    }
    // The next epoch is always ready, so that beginning it takes only a write to etcd.
    let stands = [
        (wish.fenced > 0).then_some(Stand::Shut),
        (wish.epoch > 0).then_some(Stand::Epoch(wish.epoch)),
        Some(Stand::Epoch(wish.epoch + 1)),
        wish.opened.then_some(Stand::Opened(wish.epoch)),
    ];
    // A script user may be meant for another pool.
    let originals = wish.originals.iter().copied().filter(|it| users.contains_key(it));
    let wanted =
        originals.flat_map(|original| stands.into_iter().flatten().map(move |it| (it, original)));
    let all: BTreeSet<_> = wanted.chain(present).collect();
    all.first().context("it does not list the pool's user")?;
    let mut commands = Vec::new();
    for &(stand, original) in &all {
        let name = wish.names.user(stand, original);
        // What the server has opened stays so, even if this wish is older than that.
        let is_opened = matches!(stand, Stand::Epoch(epoch) if all.iter().any(|(it, _)| *it == Stand::Opened(epoch)));
        let is_shut = stand == Stand::Shut || is_past(wish, stand) || is_opened;
        let (rules, now) =
            (users.get(original).copied().unwrap_or("off"), users.get(name.as_str()).copied());
        // Nor is anything let in again that has been shut out.
        let is_shut = is_shut
            || now.is_some_and(|now| {
                has_no_keys(now) && !has_no_keys(rules) && stand.epoch() < Some(wish.epoch)
            });
        let fits = |now| {
            if is_shut { has_no_keys(now) && logins(now).eq(logins(rules)) } else { now == rules }
        };
        if !now.is_some_and(fits) {
            let rules = rules.split(' ').chain(SHUT.split(' ').filter(|_| is_shut));
            commands.push(
                ["ACL", "SETUSER", &name, "reset"]
                    .into_iter()
                    .chain(rules)
                    .map(String::from)
                    .collect(),
            );
        }
    }
    Ok(commands)
}

fn has_no_keys(rules: &str) -> bool {
    !rules.split(' ').any(|rule| rule.starts_with(['~', '%', '(']))
}

fn logins(rules: &str) -> impl Iterator<Item = &str> {
    rules
        .split(' ')
        .filter(|rule| rule.starts_with('#') || matches!(*rule, "on" | "off" | "nopass"))
}
