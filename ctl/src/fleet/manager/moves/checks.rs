//! What is tried before a move is announced, since one that has begun cannot be taken back.

use anyhow::{Context, Result, ensure};
use respool_fleet::jobs::Job;

use super::copy::{Walk, migrate_words};
use super::site::Site;
use crate::resp::{Address, Connection};
use crate::text::printable;

/// For each second of the pool's timeout. Neither server answers while one key is being moved.
const KEY_BYTES_PER_SECOND: f64 = (32 << 20) as f64;
const PROBE: &str = "respool:move-probe";

pub async fn run(site: &Site<'_>, job: &Job) -> Result<()> {
    let (from, to) = (site.group(&job.from)?, site.group(&job.to)?);
    ensure!(
        job.slots.without(&from.slots).is_empty(),
        "group {} no longer has these slots",
        from.name
    );
    let (source_address, target_address) = (site.primary(from).await?, site.primary(to).await?);
    ensure!(
        matches!(site.backend(&target_address)?.target.address, Address::Tcp { .. }),
        "MIGRATE cannot reach a Unix socket, which {target_address} is"
    );
    site.settle(&site.layout, from, &source_address, false).await?;
    site.settle(&site.layout, to, &target_address, false).await?;
    let (mut source, mut target) =
        (site.connect(&source_address).await?, site.connect(&target_address).await?);
    let [source_info, target_info] =
        [source.call(&["INFO"]).await?.info(), target.call(&["INFO"]).await?.info()];
    ensure!(
        source_info.get("run_id") != target_info.get("run_id"),
        "{source_address} and {target_address} are one server"
    );

    for other in site.pool()?.groups.iter().filter(|it| it.name != from.name && it.name != to.name)
    {
        let run_id = async {
            anyhow::Ok(
                site.connect(&site.primary(other).await?)
                    .await?
                    .call(&["INFO", "server"])
                    .await?
                    .info()
                    .remove("run_id"),
            )
        };
        let is_same = run_id.await.is_ok_and(|it| it.as_ref() == target_info.get("run_id"));
        ensure!(!is_same, "{target_address} is the server of group {} too", other.name);
    }

    let bytes = |info: &std::collections::BTreeMap<String, String>, field| {
        info.get(field).and_then(|it| it.parse().ok()).unwrap_or(0u64)
    };
    let needed = bytes(&source_info, "used_memory_dataset") / from.slots.len().max(1) as u64
        * job.slots.len() as u64;
    let room = bytes(&target_info, "maxmemory").saturating_sub(bytes(&target_info, "used_memory"));
    let evicts = target_info.get("maxmemory_policy").is_some_and(|policy| policy != "noeviction");
    ensure!(
        evicts || bytes(&target_info, "maxmemory") == 0 || needed < room,
        "the keys take about {needed} bytes, and {target_address} has room for {room}"
    );

    let probe = probe(&mut source, &mut target, migrate_words(site, &target_address, 0)?).await;
    probe.with_context(|| format!("{source_address} cannot send a key to {target_address}"))?;
    for database in Walk::databases(&mut source).await? {
        let selected = target.call(&["SELECT", &database.to_string()]).await;
        selected.with_context(|| format!("{target_address} needs database {database}"))?;
    }

    let most = (site.timeout().as_secs_f64() * KEY_BYTES_PER_SECOND) as u64;
    let mut walk = Walk::start(source, job.slots.clone(), site.is_codis()).await?;
    while let Some(keys) = walk.next_page().await? {
        if let Some((key, bytes)) = walk.find_larger(keys, most).await? {
            anyhow::bail!(
                "key {} in database {} takes {bytes} bytes, and its servers would pass for dead while it moves; raise the pool's timeout to {}s first",
                printable(&key[..key.len().min(100)]),
                walk.database(),
                (bytes as f64 / KEY_BYTES_PER_SECOND).ceil(),
            );
        }
    }

    let mut walk = Walk::start(target, job.slots.clone(), site.is_codis()).await?;
    while let Some(keys) = walk.next_page().await? {
        if let Some(key) = keys.iter().find(|key| *key != PROBE.as_bytes()) {
            anyhow::bail!(
                "{target_address} has keys of these slots already, such as {} in database {}; delete them first",
                printable(&key[..key.len().min(100)]),
                walk.database(),
            );
        }
    }
    Ok(())
}

/// It shows that the address, the login, TLS and the two versions' formats all fit.
async fn probe(
    source: &mut Connection,
    target: &mut Connection,
    mut migrate: Vec<Vec<u8>>,
) -> Result<()> {
    // If the pool is in use, a key of this name can only be an earlier probe.
    target.call(&["UNLINK", PROBE]).await?;
    source.call(&["SET", PROBE, "", "PX", "60000"]).await?;
    migrate.push(PROBE.into());
    let moved = source.swap(&migrate).await;
    source.call(&["UNLINK", PROBE]).await?;
    moved?;
    ensure!(
        target.call(&["UNLINK", PROBE]).await?.int() == Some(1),
        "it arrives at another server"
    );
    Ok(())
}
