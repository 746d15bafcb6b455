//! A config's way into the fleet: checked here, checked by every proxy, tried by one, published.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use respool_config::{Source, Spanned};
use respool_etcd::{Change, Guard};
use respool_fleet::{Action, Layout, Report, Revision, keys};
use serde::de::IgnoredAny;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::placement::{self, Effects};
use super::{KEPT_REVISIONS, Options, masking};
use crate::exit::Exit;
use crate::fleet::rollout::{self, DEFAULT_WATCH, Interrupts, Rollout, count, say};
use crate::fleet::{Fleet, State, unix_seconds, who};
use crate::output::{self, Format};

/// As stored. One transaction holds it twice, and etcd takes 1.5 MiB by default.
const MAX_BYTES: usize = 512 << 10;
/// The manager may change a layout between our look at it and our write.
const MAX_ATTEMPTS: usize = 5;
const IN_DOUBT: &str = "`config history` tells whether it was published";

pub struct Draft {
    pub origin: String,
    pub text: String,
    pub note: String,
}

struct Application<'a> {
    rollout: Rollout<'a>,
    options: &'a Options,
    format: Format,
    origin: String,
    old: Option<Revision>,
    /// The revision of etcd at which that was written.
    old_at: i64,
    new: Revision,
    canary: Option<String>,
}

pub async fn run(
    fleet: &Fleet,
    Draft { origin, text, note }: Draft,
    options: &Options,
    timeout: Duration,
    format: Format,
) -> Result<Exit> {
    check_form(Source { origin: &origin, text: &text })?;
    let rollout = Rollout::open(fleet, timeout).await?;
    let state = rollout.live.now();
    let (old, old_at) = (state.config()?, state.modified(keys::CONFIG));
    let number = old.as_ref().map_or(1, |old| old.number.saturating_add(1));
    let new = Revision { number, text, by: who(), at: unix_seconds(), note };
    let mut it = Application { rollout, options, format, origin, old, old_at, new, canary: None };
    let outcome = it.carry_out(&mut Interrupts::catch()?).await;
    it.rollout.close().await;
    outcome
}

/// What no proxy of any version accepts.
fn check_form(source: Source) -> Result<()> {
    let tables: BTreeMap<Spanned<String>, IgnoredAny> = source.parse().map_err(|it| anyhow!(it))?;
    match tables.keys().find(|name| ["shell", "listener"].contains(&name.get_ref().as_str())) {
        Some(name) => {
            bail!(source.error_at(name.span(), "this table belongs in each proxy's own file"))
        }
        None => Ok(()),
    }
}

impl Application<'_> {
    async fn carry_out(&mut self, interrupts: &mut Interrupts) -> Result<Exit> {
        rollout::check_canary(&self.rollout.live.now(), self.options.canary.as_deref())?;
        if let Some(old) = self.old.as_ref().filter(|old| old.text == self.new.text) {
            let number = old.number;
            let exit = self.confirm(number, self.old_at, interrupts).await;
            let sentence = format!("Revision {number} is the same.");
            return self.conclude("unchanged", number, sentence).map(|_| exit);
        }
        let size = respool_fleet::encode(&self.new).len();
        ensure!(
            size <= MAX_BYTES,
            "{} takes {size} bytes as stored, and the limit is 512 KiB",
            self.origin
        );
        if let Err(cause) = interrupts.or(self.prepare()).await {
            let _ = interrupts.or(self.end_trial()).await;
            return Err(cause.context("nothing was published"));
        }
        let number = self.new.number;
        if self.options.dry_run {
            return self.conclude("valid", number, "It is valid. Nothing was published.".into());
        }
        let published = interrupts.or(async { Ok(self.publish().await) }).await;
        let at = published.context(IN_DOUBT)??;
        let exit = self.confirm(number, at, interrupts).await;
        self.conclude("published", number, format!("Published revision {number}.")).map(|_| exit)
    }

    async fn confirm(&mut self, number: u64, since: i64, interrupts: &mut Interrupts) -> Exit {
        match interrupts.or(self.await_proxies(number, since)).await {
            Ok(()) => Exit::Done,
            Err(cause) => {
                output::remark("warning", format!("not every proxy runs it yet: {cause:#}"));
                Exit::Attention
            }
        }
    }

    fn sha256(&self) -> String {
        respool_config::hex(Sha256::digest(&self.new.text))
    }

    /// With no config in etcd, nothing tells whether this one keeps the keys where they are.
    fn check_against_lost(&self) -> Result<()> {
        if self.old.is_some() || self.options.force {
            return Ok(());
        }
        let (sha256, proxies) = (self.sha256(), self.rollout.live.now().proxies());
        match proxies.iter().find(|(_, it)| it.revision != 0 && it.config_sha256 != sha256) {
            Some((id, _)) => bail!(
                "etcd has lost the config that {id} runs, so this one cannot be compared with it. \
                 Apply that one first; --force publishes this as it is"
            ),
            None => Ok(()),
        }
    }

    async fn prepare(&mut self) -> Result<()> {
        self.check().await?;
        self.check_against_lost()?;
        if self.format == Format::Tables {
            output::print(&masking::fit_to_print(&self.difference()))?;
        }
        let Effects { moves, notes, .. } = self.effects(&self.rollout.live.now())?;
        notes.iter().for_each(|note| output::remark("note", note));
        moves.iter().for_each(|change| output::remark("warning", change));
        let watch = self.options.watch.unwrap_or(DEFAULT_WATCH);
        if self.options.dry_run || watch.is_zero() {
            return Ok(());
        }
        if !moves.is_empty() {
            say("there is no trial, as a canary would keep keys elsewhere than the others");
            return Ok(());
        }
        self.try_out(watch).await
    }

    /// Live proxies have the last word: they may be newer, and have the plugins and the secrets.
    async fn check(&mut self) -> Result<()> {
        let state = self.rollout.live.now();
        let source = Source { origin: &self.origin, text: &self.new.text };
        let routing = state.under(keys::ROUTING).map(|(key, entry)| (key, entry.value.as_str()));
        let own_verdict = respool_logic_core::vet(source, &self.rollout.fleet.name, routing);
        let all = Vec::from_iter(state.proxies().into_keys());
        let reports = self.rollout.order(&all, Action::Check { config: self.new.clone() }).await?;
        rollout::all_agree(&reports).map_err(|cause| {
            let theirs = format!("revision {}:", self.new.number);
            anyhow!(cause.to_string().replace(&theirs, &format!("{}:", self.origin)))
        })?;
        match (own_verdict, reports.len()) {
            (Err(cause), 0) => bail!(cause),
            (Ok(()), 0) => say("no proxy is live, so secrets and plugins were not checked"),
            (_, proxies) => say(format!("accepted by {}", count(proxies))),
        }
        Ok(())
    }

    fn effects(&self, state: &State) -> Result<Effects> {
        let effects = placement::compare(self.old_text(), &self.new.text, state)?;
        ensure!(
            effects.moves.is_empty() || self.options.force,
            "{}. Existing keys would no longer be found. `slots move` takes them along; \
             --force publishes this as it is",
            effects.moves.join("; ")
        );
        Ok(effects)
    }

    async fn try_out(&mut self, watch: Duration) -> Result<()> {
        // A proxy that has no config has no clients either.
        let serves = |report: &Report| report.revision != 0;
        if !self.rollout.live.now().proxies().values().any(serves) {
            return Ok(());
        }
        let baselines = self.rollout.baselines(watch).await?;
        let fit = baselines.iter().filter(|(_, it)| serves(&it.report));
        let canary = rollout::choose_canary(fit, self.options.canary.as_deref())?;
        let canary = self.canary.insert(canary.context("every proxy has left the fleet")?).clone();
        say(format!("trying it on {canary} for {}", humantime::format_duration(watch)));
        self.rollout.order(&[canary], Action::Try { config: self.new.clone() }).await?;
        let watched = self.rollout.watch(&baselines, watch, |report| report.on_trial).await;
        watched.context("the trial failed")
    }

    async fn end_trial(&mut self) -> Result<()> {
        let Some(canary) = self.canary.take() else { return Ok(()) };
        // Its answer to a later order shows that it is not still on its way into the trial.
        let answer = self.rollout.order(std::slice::from_ref(&canary), Action::Watch).await;
        match answer.ok().and_then(|mut reports| reports.remove(&canary)) {
            Some(report) if !report.on_trial => {
                say(format!("{canary} is back on revision {}", report.revision))
            }
            _ => output::remark("warning", format!("{canary} has not said that its trial is over")),
        }
        Ok(())
    }

    /// The order goes in the same transaction, so the canary never turns back in between.
    async fn publish(&mut self) -> Result<i64> {
        let (fleet, number) = (self.rollout.fleet, self.new.number);
        self.new.at = unix_seconds();
        let changes = [
            fleet.put(keys::FORMAT, &respool_fleet::FORMAT),
            fleet.put(keys::CONFIG, &self.new),
            Change::put(keys::revision(&fleet.name, number), respool_fleet::encode(&self.new)),
            Change::Delete(keys::revision(&fleet.name, number.saturating_sub(KEPT_REVISIONS))),
            Change::Delete(fleet.key(keys::ORDER)),
        ];
        for _ in 0..MAX_ATTEMPTS {
            let state = fleet.state().await?;
            ensure!(state.modified(keys::CONFIG) == self.old_at, "another revision came first");
            let mut guards =
                vec![self.rollout.guard(), Guard::Modified(fleet.key(keys::CONFIG), self.old_at)];
            let layouts =
                self.effects(&state)?.regrouped.into_iter().map(|pool| Layout::key(&pool));
            guards
                .extend(layouts.map(|key| Guard::Modified(fleet.key(&key), state.modified(&key))));
            let outcome = fleet.etcd.commit(&guards, &changes).await;
            if let Some(at) = outcome.context(IN_DOUBT)? {
                return Ok(at);
            }
        }
        bail!("nothing was published: the lease in etcd was lost, or the layouts keep changing")
    }

    async fn await_proxies(&mut self, number: u64, since: i64) -> Result<()> {
        let (live, sha256) = (self.rollout.live.clone(), self.sha256());
        let all = Vec::from_iter(live.now().proxies().into_keys());
        let refusal = |report: &Report| report.refused.clone().filter(|it| it.revision == number);
        // A number alone may be from before etcd lost its data.
        let is_superseded = || live.now().modified(keys::CONFIG) > since;
        let runs = |report: &Report| match report.revision == number {
            true => !report.on_trial && report.config_sha256 == sha256,
            false => report.revision > number && is_superseded(),
        };
        let reports =
            self.rollout.wait_for(&all, since, |it| runs(it) || refusal(it).is_some()).await?;
        match reports.iter().find_map(|(id, report)| Some((id, refusal(report)?))) {
            Some((id, refused)) => bail!("{id}: {}", refused.cause),
            None => say(format!("running on {}", count(reports.len()))),
        }
        Ok(())
    }

    fn old_text(&self) -> &str {
        self.old.as_ref().map_or("", |old| &old.text)
    }

    fn difference(&self) -> String {
        masking::difference(self.old_text(), &self.new.text, self.options.show_secrets)
    }

    fn conclude(&self, outcome: &str, revision: u64, sentence: String) -> Result<Exit> {
        match self.format {
            Format::Tables => output::print(&(sentence + "\n"))?,
            Format::Json => output::print_json(&json!({
                "outcome": outcome,
                "revision": revision,
                "canary": self.canary,
                "difference": self.difference(),
            }))?,
        }
        Ok(Exit::Done)
    }
}
