//! A generation of the code, and what it runs with.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Result, anyhow};
use respool_abi::{Instance, Placement, Settings};

use super::loader::{Code, Loader};
use super::plugins::Plugins;
use super::probe;
use crate::config::{Config, Loading, Supplement, Tls};

pub struct Generation {
    pub number: u64,
    pub code: Code,
    pub panics: AtomicU64,
}

impl Generation {
    pub(super) fn new(number: u64, code: Code) -> Arc<Self> {
        Arc::new(Self { number, code, panics: 0.into() })
    }

    pub(super) fn version(&self) -> &str {
        &self.code.library.description.version
    }
}

/// All that it takes to make an instance.
#[derive(Clone)]
pub struct Plan {
    pub generation: Arc<Generation>,
    pub(super) settings: Arc<Settings>,
    pub(super) supplement: Arc<Supplement>,
    pub(super) plugins: Arc<Plugins>,
    pub tls: Arc<Tls>,
}

impl Plan {
    pub fn first(loader: &mut Loader, config: &mut Config, supplement: Supplement) -> Result<Self> {
        let Config { loading, settings, tls, .. } = config;
        let mut plugins = Plugins::default();
        let has_plugins = plugins.follow_config(loader, &[], loading, "start-up")?;
        let code =
            match loading.configured_logic() {
                Some(path) => loader.load(&path, None, loading, settings, &plugins.all()).map_err(
                    |cause| match cause.to_string().strip_prefix(probe::REJECTS_CONFIG) {
                        Some(fault) => anyhow!("{fault}"),
                        None => cause.context(format!("cannot load {}", path.display())),
                    },
                )?,
                None => Code::built_in()?,
            };
        let (settings, tls) = (Arc::new(settings.clone()), Arc::new(std::mem::take(tls)));
        let (generation, supplement) = (Generation::new(1, code), supplement.into());
        let plan = Self { generation, settings, supplement, plugins: plugins.into(), tls };
        if has_plugins {
            plan.try_in_child(loader, loading)?;
        }
        plan.start(probe::TRIAL).map_err(|cause| anyhow!(cause))?;
        Ok(plan)
    }

    pub fn start(&self, placement: Placement) -> Result<Instance, String> {
        self.generation.code.library.start(&self.settings, &self.plugins.all(), placement)
    }

    pub(super) fn try_in_child(&self, loader: &Loader, rules: &Loading) -> Result<()> {
        let tried =
            loader.try_together(&self.generation.code, rules, &self.settings, &self.plugins.all());
        tried.map_err(probe::without_preface)
    }

    pub(super) fn with_code_of(&self, generation: Arc<Generation>) -> Self {
        Self { generation, ..self.clone() }
    }
}
