//! `migration verify`
//!
//! A key that is being written differs until its mirror arrives. So a difference counts only if it
//! is still there at each further look, and the copy has not changed in between. A stale copy
//! changes too, when it expires, so after a change the looks begin again.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value as Json, json};

use super::job::{self, Difference, Job, Key, MOST_LISTED, Side};
use crate::exit::Exit;
use crate::output::Kind::Text;
use crate::output::{self, Column, Format};
use crate::proxies::Proxies;
use crate::text::printable;

const PAUSES_MS: [u64; 4] = [20, 80, 300, 1000];
/// Suspects are saved up, so that they share the pauses.
const MOST_SUSPECTS: usize = 50_000;
const CHANGES_OF_A_BUSY_KEY: usize = 3;

type Suspects = BTreeMap<Key, Difference>;

#[derive(Default)]
struct Findings {
    compared: usize,
    different: usize,
    repaired: usize,
    /// They differed at every look, but their copies kept changing.
    busy: usize,
    listed: Vec<Json>,
    suspects: Suspects,
}

impl Findings {
    async fn judge(&mut self, job: &mut Job, repair: bool) -> Result<()> {
        let (mut unclear, mut suspects) = (std::mem::take(&mut self.suspects), Suspects::new());
        for _ in 0..CHANGES_OF_A_BUSY_KEY {
            let (lasting, changed) = watch(job, unclear).await?;
            suspects.extend(lasting);
            unclear = changed;
        }
        self.busy += unclear.len();
        self.different += suspects.len();
        let listed = suspects.values().take(MOST_LISTED - self.listed.len());
        self.listed.extend(listed.map(|it| json!({ "key": printable(&it.key), "kind": it.kind })));
        if repair {
            self.repaired += job.copy(&Vec::from_iter(suspects.into_keys())).await?;
            // These were never seen to be equal either.
            job.copy(&Vec::from_iter(unclear.into_keys())).await?;
        }
        Ok(())
    }
}

/// Returns those that go on differing: with the same copy throughout, and with a changed one.
async fn watch(job: &mut Job, mut suspects: Suspects) -> Result<(Suspects, Suspects)> {
    let mut changed = Suspects::new();
    for pause_ms in PAUSES_MS {
        if suspects.is_empty() {
            break;
        }
        tokio::time::sleep(Duration::from_millis(pause_ms)).await;
        let before = std::mem::take(&mut suspects);
        let keys: Vec<_> = before.keys().cloned().collect();
        for now in job.compare(&keys).await? {
            let is_same = before.get(&now.key).is_some_and(|it| it.copy == now.copy);
            let group = if is_same { &mut suspects } else { &mut changed };
            group.insert(now.key.clone(), now);
        }
    }
    Ok((suspects, changed))
}

pub async fn run(
    job: &mut Job,
    proxies: &mut Proxies,
    repair: bool,
    format: Format,
) -> Result<Exit> {
    let mut found = Findings::default();
    let locks = job.is_handover().then_some(Side::Lock);
    for side in [Side::Authority, Side::Copy].into_iter().chain(locks) {
        let mut cursor = job::start();
        while let Some(keys) = job.next_page(side, &mut cursor).await? {
            let mut differences = job.compare(&keys).await?;
            match side {
                Side::Authority => found.compared += keys.len(),
                Side::Copy => differences.retain(|it| it.kind == "extra"),
                Side::Lock => {}
            }
            found.suspects.extend(differences.into_iter().map(|it| (it.key.clone(), it)));
            if found.suspects.len() >= MOST_SUSPECTS {
                found.judge(job, repair).await?;
            }
            let doing = if side == Side::Copy { "; looking for extra keys" } else { "" };
            job.show(format!(
                "{} keys compared, {} differ{doing}",
                found.compared, found.different
            ));
        }
    }
    found.judge(job, repair).await?;
    job.finish(proxies).await?;
    let Findings { compared, different, repaired, busy, listed, .. } = found;
    if format == Format::Json {
        output::print_json(&json!({
            "tenant": job.tenant,
            "compared": compared,
            "different": different,
            "repaired": repaired,
            "busy": busy,
            "differences": listed,
            "failures": job.failures,
        }))?;
    } else {
        if !listed.is_empty() {
            let columns = [Column("KEY", "key", Text), Column("DIFFERENCE", "kind", Text)];
            output::print(&output::table(&columns, &listed))?;
        }
        job.report_failures();
        output::print(&format!(
            "{compared} keys compared: {different} differ, {repaired} repaired, {busy} being written\n"
        ))?;
    }
    Ok(match () {
        () if job.failed > 0 => Exit::Failed,
        () if different > repaired => Exit::Attention,
        () => Exit::Done,
    })
}
