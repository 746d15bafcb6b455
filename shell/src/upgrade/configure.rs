//! Swaps to the same code with new settings.

use anyhow::{Context, Result, anyhow};
use respool_abi::Settings;
use serde_json::{Value, json};
use tracing::{info, warn};

use super::plugins::Plugins;
use super::{Order, Plan, Upgrader, probe};
use crate::config::{Config, Supplement, Tls};
use crate::logging::printable;
use crate::shared::lock;

impl Upgrader {
    pub(super) fn reload(&mut self, order: &Order) -> Result<Value> {
        let Config { fixed, loading, settings, mut tls, .. } =
            Config::load(&self.flags, &self.current.supplement)?;
        if !self.fixed.same_listeners(&fixed) {
            tls.keep_listeners_of(&self.current.tls);
        }
        let mut plugins = Plugins::clone(&self.current.plugins);
        let added =
            plugins.follow_config(&mut self.loader, &self.rules.plugins, &loading, &order.by)?;
        let (settings, plugins, tls) = (settings.into(), plugins.into(), tls.into());
        let plan = Plan { settings, plugins, tls, ..self.current.clone() };
        if added {
            plan.try_in_child(&self.loader, &loading)?;
        }
        plan.start(probe::TRIAL).map_err(|cause| anyhow!(cause))?;
        let pause_us = self.swap(&plan, false)?;
        lock(&self.published.history).rules = loading.clone();
        (self.current, self.rules) = (plan, loading);
        let needs_restart = self.fixed.changes(&fixed);
        info!(by = order.by, pause_us, "reloaded the config");
        if !needs_restart.is_empty() {
            warn!("these changes need a restart: {}", needs_restart.join(", "));
        }
        Ok(json!({ "pause_us": pause_us, "needs_restart": needs_restart }))
    }

    /// The logic hands in its own part of the config. The file stays as it was last loaded.
    pub(super) fn configure(&mut self, order: &Order) -> Result<Value> {
        let owner = self.flags.fleet.clone().context("this process was started without --fleet")?;
        let base = self.lasting.as_ref().filter(|_| order.restore).unwrap_or(&self.current);
        let kept = || (base.supplement.origin.clone(), base.supplement.text.clone());
        let (origin, text) = order.config.clone().unwrap_or_else(kept);
        let (notes, shown) = (order.notes.clone(), order.shown.clone());
        let supplement = Supplement { owner, origin, text, notes, shown };
        let mut plan = self.current.clone();
        let mut settings =
            Settings { flags: plan.settings.flags.clone(), ..Settings::clone(&base.settings) };
        // New notes alone, or a way back, must not fail on a secret that has gone since.
        let mut tls = if order.config.is_some() { Tls::default() } else { Tls::clone(&base.tls) };
        tls.keep_listeners_of(&plan.tls);
        if order.config.is_some() {
            supplement.read_into(&mut settings, &mut tls, &self.rules.reach)?;
        }
        plan.tls = tls.into();
        supplement.note_in(&mut settings);
        (plan.settings, plan.supplement) = (settings.into(), supplement.into());
        plan.start(probe::TRIAL).map_err(|cause| anyhow!(cause))?;
        if order.check {
            return Ok(json!({}));
        }
        let pause_us = self.swap(&plan, false)?;
        info!(by = order.by, origin = plan.supplement.origin, pause_us, "changed the config");
        if !order.transient
            && let Err(cause) = plan.supplement.keep_in(&self.fixed.state_dir)
        {
            warn!("a restart will not have this config: {}", printable(&format!("{cause:#}")));
        }
        let before = std::mem::replace(&mut self.current, plan);
        self.lasting = self.lasting.take().or(Some(before)).filter(|_| order.transient);
        Ok(json!({ "pause_us": pause_us }))
    }
}
