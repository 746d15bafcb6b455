//! Turns a declaration into the ABI's step function.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::rc::Rc;

use respool_abi::{CommandSpec, Label, Plugin, PluginHost, RStr, StepInput, StepOutput};
use serde::de::DeserializeOwned;

use crate::context::Caches;
use crate::step::Next;
use crate::{Call, Command, Context, Reply, Result, Step, resp};

/// With more tenants and databases than this on a worker, the caches start again.
const MAX_SCOPES: usize = 4096;

pub trait Declaration: 'static {
    const NAME: &'static str;
    const VERSION: &'static str;
    const COMMANDS: &'static [Command];

    fn read_config(json: &str) -> std::result::Result<Rc<dyn Any>, String>;

    fn read_as<T: DeserializeOwned + 'static>(
        json: &str,
    ) -> std::result::Result<Rc<dyn Any>, String> {
        // Through a value, or the error would name a line of JSON that the operator never wrote.
        let config = serde_json::from_str(json).and_then(serde_json::from_value::<T>);
        config.map(|config| Rc::new(config) as _).map_err(|cause| cause.to_string())
    }
}

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoConfig {}

/// A config as read, and the caches that were filled under it.
struct Configured {
    source: (TypeId, String),
    config: Rc<dyn Any>,
    caches: HashMap<u64, Caches>,
}

thread_local! {
    /// Taken out during a step, so a panic leaves no half-changed cache.
    static CONFIGURED: RefCell<Option<Configured>> = const { RefCell::new(None) };
}

pub(crate) fn run<P: Declaration>(input: &StepInput, host: &mut dyn PluginHost) -> Next {
    try_run::<P>(input, host).map_or_else(|error| Next::Reply(Reply::Error(error)), |step| step.0)
}

fn try_run<P: Declaration>(input: &StepInput, host: &mut dyn PluginHost) -> Result<Step> {
    let (plugin, json) = (TypeId::of::<P>(), input.config.as_str());
    let mut configured = match CONFIGURED.take() {
        Some(same) if same.source.0 == plugin && same.source.1 == json => same,
        _ => Configured {
            source: (plugin, json.into()),
            config: P::read_config(json)?,
            caches: HashMap::new(),
        },
    };
    if configured.caches.len() > MAX_SCOPES {
        configured.caches.clear();
    }
    let caches = configured.caches.entry(input.scope).or_default();
    let cx = &mut Context { input, host, config: &*configured.config, caches };
    let step = if input.state.is_empty() {
        (P::COMMANDS[input.command as usize].start)(cx)
    } else {
        resp::read_all(&input.replies).and_then(|replies| Step::resume(cx, &input.state, replies))
    };
    CONFIGURED.set(Some(configured));
    step
}

pub struct Exported<P>(PhantomData<P>);

impl<P: Declaration> Plugin for Exported<P> {
    const LABEL: Label =
        Label { name: RStr::from_str(P::NAME), version: RStr::from_str(P::VERSION) };

    fn commands() -> Vec<CommandSpec> {
        P::COMMANDS.iter().map(Command::spec).collect()
    }

    fn check_config(config: &str) -> std::result::Result<(), String> {
        P::read_config(config).map(drop)
    }

    fn step(input: &StepInput, host: &mut dyn PluginHost) -> StepOutput {
        match run::<P>(input, host) {
            Next::Reply(reply) => {
                let mut bytes = Vec::new();
                resp::write(&mut bytes, &reply, input.resp3);
                StepOutput::Reply(bytes.into())
            }
            Next::Calls { calls, state, last, pause } => {
                let writes = P::COMMANDS[input.command as usize].writes;
                let calls =
                    calls.into_iter().map(|call| if writes { call } else { call.read_only() });
                let calls = calls.map(Call::into_abi).collect();
                StepOutput::Calls {
                    calls,
                    state: state.into(),
                    last,
                    pause_us: pause.as_micros() as u32,
                }
            }
        }
    }
}
