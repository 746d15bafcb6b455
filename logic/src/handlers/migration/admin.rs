//! PROXY MIGRATIONS, and PROXY MIGRATION, on which `respoolctl` builds its backfill and its check.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::compare::Compare;
use super::copy::BATCH_KEYS;
use super::plan::{Plan, target_in};
use super::task::{self, Parts, Task, cause_in, error};
use super::write::Write;
use crate::clients::Client;
use crate::context::{Context, Target};
use crate::handlers::errors::{self, Outcome};
use crate::handlers::forward;
use crate::migration::{Verified, counts, stored};
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

pub const ENDED: &str = "ERR a reload has ended the migration";
const USAGE: &str = "ERR write PROXY MIGRATION SCAN <tenant> AUTHORITY|COPY|LOCK <cursor>, \
    VERIFIED <tenant> <percent>, or COPY or COMPARE with a tenant and 1 to 64 keys";
const PAGE_KEYS: &[u8] = b"512";

pub fn list(cx: &mut Context) -> Value {
    let mut rows = Vec::new();
    for migration in cx.config.migrating().filter_map(|routes| routes.migration.as_ref()) {
        let stage = &migration.stage;
        let verified = Verified::of(cx.shell, &migration.tenant);
        let mut row = json!({
            "tenant": migration.tenant,
            "from": stage.from,
            "to": stage.to,
            "stage": stage.name(),
            "dual_writes": stage.dual_writes,
            "switched_reads": stage.switched_reads,
            "handover": stage.handover,
            "authority": stage.authority,
            "verified": verified.bands(),
            "stage_id": verified.stage_id(),
        });
        for (name, family) in counts::ALL {
            row[name] = family.total(cx, &[&migration.tenant]).into();
        }
        rows.push(row);
    }
    rows.into()
}

pub fn run(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let tenant = String::from_utf8_lossy(request.arg(3));
    let routes = cx.config.routes_of(&tenant);
    let Some(migration) = routes.and_then(|routes| routes.migration.as_ref()) else {
        return Err(errors::quoting("ERR '", request.arg(3), "' has no migration"));
    };
    if client.session.profile.database != 0 {
        return Err("ERR a migration covers only database 0".into());
    }
    if request.arg_is(2, "verified") {
        let percent = request.integer(4).and_then(|it| u8::try_from(it).ok());
        let percent = percent.filter(|_| request.len() == 5).ok_or(USAGE)?;
        if !migration.stage.handover || percent > migration.stage.dual_writes {
            return Err("ERR that needs handover = true, and is at most dual_writes".into());
        }
        Verified::of(cx.shell, &tenant).set(percent, &migration.stage);
        client.queue.reply(cx.shell, OK);
        return Ok(());
    }
    let keys = || {
        let is_own = |key: &[u8]| key.starts_with(&migration.prefix) && !stored::is_side_key(key);
        match request.args_from(4) {
            keys if keys.len() > BATCH_KEYS => Err(USAGE),
            _ if !request.args_from(4).all(is_own) => Err("ERR a key is not one of the tenant's"),
            keys => Ok(keys.map(|key| key.to_vec().into()).collect()),
        }
    };
    let task = if request.arg_is(2, "copy") {
        Task::Write(Write::copy_of(keys()?))
    } else if request.arg_is(2, "compare") {
        Task::Compare(Compare::new(keys()?, false))
    } else {
        Task::Scan(Scan::of(request).ok_or(USAGE)?)
    };
    task::queue(cx, client, &Task::For(tenant.into(), Box::new(task)));
    Ok(())
}

/// One page of the mirrored keys, as their authorities, their copies or their locks have them. A
/// cursor is `0`, or the number of shards, one of them, and its own cursor.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Scan {
    of_copies: bool,
    of_locks: bool,
    shards: u64,
    shard: u64,
    cursor: u64,
    asked: Option<Target>,
}

impl Scan {
    fn of(request: &Request) -> Option<Self> {
        let (of_copies, of_locks) = (request.arg_is(4, "copy"), request.arg_is(4, "lock"));
        (request.len() == 6 && request.arg_is(2, "scan")).then_some(())?;
        (of_copies || of_locks || request.arg_is(4, "authority")).then_some(())?;
        let numbers = str::from_utf8(request.arg(5)).ok()?.split('-').map(|it| it.parse().ok());
        match numbers.collect::<Option<Vec<u64>>>()?[..] {
            [0] => Some(Self { of_copies, of_locks, ..Self::default() }),
            [shards, shard, cursor] if shard < shards => {
                Some(Self { of_copies, of_locks, shards, shard, cursor, asked: None })
            }
            _ => None,
        }
    }

    pub fn step(
        &mut self,
        cx: &mut Context,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Option<Vec<u8>> {
        let Some(plan) = Plan::of(cx) else { return Some(error(ENDED)) };
        let (Some((pool, slot)), &[page]) = (self.asked, replies) else {
            return self.ask(cx, plan, parts).err().map(|cause| error(cause.0));
        };
        let next = match page.item(0).text() {
            Some("0") if self.shard + 1 == self.shards => "0".into(),
            Some("0") => format!("{}-{}-0", self.shards, self.shard + 1),
            Some(cursor) => format!("{}-{}-{cursor}", self.shards, self.shard),
            None => return Some(error(cause_in(page))),
        };
        // A key on a shard that its name does not lead to is none that a client could reach.
        let is_here = |key| {
            cx.backends.owner(pool, target_in(cx, pool, key).1) == cx.backends.owner(pool, slot)
        };
        let is_wanted = |key| {
            plan.mirrors(key)
                && !stored::is_side_key(key)
                && (self.of_locks || (plan.authority(key) != pool) == self.of_copies)
        };
        let keys = page.item(1).items().filter_map(Frame::bytes);
        let keys =
            keys.filter_map(|it| if self.of_locks { stored::key_of_lock(it) } else { Some(it) });
        let keys: Vec<_> = keys.filter(|key| is_wanted(key) && is_here(key)).collect();
        Some(encoded(|out| out.array(2).bulk(next).command(&keys)))
    }

    fn ask(&mut self, cx: &mut Context, plan: Plan, parts: &mut Parts) -> Outcome {
        let (first, last) =
            if self.of_copies { (plan.old, plan.new) } else { (plan.new, plan.old) };
        let (moved, mirrored) = (plan.stage.authority, plan.stage.dual_writes);
        let pools = if self.of_locks {
            [Some(plan.old), None]
        } else {
            [(moved > 0).then_some(first), (moved < mirrored || moved == 0).then_some(last)]
        };
        let mut shards = Vec::new();
        for pool in pools.into_iter().flatten() {
            forward::check_reachable(cx, pool)?;
            if cx.backends.pool(pool).config.moving().is_some() {
                return Err("ERR slots are moving, so a scan could miss keys".into());
            }
            shards.extend(cx.backends.pool(pool).shards().iter().map(|shard| (pool, shard.slot)));
        }
        let is_same = [0, shards.len() as u64].contains(&self.shards);
        let target = shards.get(self.shard as usize).filter(|_| is_same);
        let &target = target.ok_or("ERR the shards have changed during the scan; start again")?;
        (self.shards, self.asked) = (shards.len() as u64, Some(target));
        let (cursor, pattern) = (self.cursor.to_string(), [plan.prefix, b"*"].concat());
        let pattern = if self.of_locks { stored::lock_of(&pattern) } else { pattern };
        let words = [b"SCAN", cursor.as_bytes(), b"MATCH", &pattern, b"COUNT", PAGE_KEYS];
        parts.send(cx, target, 0, &encoded(|out| out.command(&words)));
        Ok(())
    }
}
