//! Runs a plugin's commands in a unit test, with no proxy and no Redis.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use respool_abi::{Level, MAX_PLUGIN_STEPS, PluginHost, RSlice, SharedRecord, StepInput};

use crate::runtime::{self, Declaration};
use crate::step::Next;
use crate::{Argument, Call, Command, Error, Reply, resp};

/// Stands in for the proxy. It checks arity and the number of steps, but not keys or rights.
/// A pause only moves its clock on.
pub struct Sandbox {
    commands: &'static [Command],
    step: fn(&StepInput, &mut dyn PluginHost) -> Next,
    config: String,
    tenant: String,
    now: SystemTime,
    scope: u64,
    host: Host,
}

impl Sandbox {
    /// `Sandbox::of::<Plugin>()`, with the type that [`plugin!`](crate::plugin) declares.
    pub fn of<P: Declaration>() -> Self {
        static SCOPES: AtomicU64 = AtomicU64::new(0);
        Self {
            commands: P::COMMANDS,
            step: runtime::run::<P>,
            config: "{}".into(),
            tenant: String::new(),
            now: SystemTime::now(),
            scope: SCOPES.fetch_add(1, Relaxed),
            host: Host::default(),
        }
    }

    /// The plugin's section of the config, written as a JSON object.
    pub fn config(self, json: &str) -> Self {
        Self { config: json.into(), ..self }
    }

    pub fn tenant(self, name: &str) -> Self {
        Self { tenant: name.into(), ..self }
    }

    pub fn set_now(&mut self, now: SystemTime) {
        self.now = now;
    }

    /// Runs a command to its reply. `redis` gets the words of each call, and answers it.
    pub fn run<A: Argument>(
        &mut self,
        words: impl IntoIterator<Item = A>,
        mut redis: impl FnMut(&[&[u8]]) -> Reply,
    ) -> Reply {
        let mut owned = Vec::new();
        words.into_iter().for_each(|word| word.with_bytes(&mut |bytes| owned.push(bytes.to_vec())));
        let words: Vec<RSlice<u8>> = owned.iter().map(|word| word.as_slice().into()).collect();
        let name = owned.first().map(|name| String::from_utf8_lossy(name)).unwrap_or_default();
        let Some(command) = self.commands.iter().position(|it| it.name.eq_ignore_ascii_case(&name))
        else {
            return Error::from(format!("unknown command '{name}'")).into();
        };
        let (arity, count) = (self.commands[command].arity, words.len() as i32);
        if count != arity && !(arity < 0 && count >= -arity) {
            let name = name.to_lowercase();
            return Error::from(format!("wrong number of arguments for '{name}' command")).into();
        }

        let (mut state, mut replies) = (Vec::new(), Vec::new());
        for _ in 0..MAX_PLUGIN_STEPS {
            let input = StepInput {
                command: command as u32,
                arguments: words.as_slice().into(),
                state: state.as_slice().into(),
                replies: replies.as_slice().into(),
                config: self.config.as_str().into(),
                tenant: self.tenant.as_str().into(),
                scope: self.scope,
                wall_us: self
                    .now
                    .duration_since(SystemTime::UNIX_EPOCH)
                    .unwrap_or_default()
                    .as_micros() as u64,
                resp3: true,
            };
            match (self.step)(&input, &mut self.host) {
                Next::Reply(reply) => return reply,
                Next::Calls { calls, state: next, pause, .. } => {
                    self.now += pause;
                    (state, replies) = (next, Vec::new());
                    for call in calls {
                        let words = words_of(call);
                        let words: Vec<_> = words.iter().map(Vec::as_slice).collect();
                        resp::write(&mut replies, &redis(&words), false);
                    }
                }
            }
        }
        Error::from(format!("the command took more than {MAX_PLUGIN_STEPS} steps")).into()
    }

    /// Every line that the plugin has logged.
    pub fn log(&self) -> &[(Level, String)] {
        &self.host.log
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.host.counters.get(name).copied().unwrap_or(0)
    }
}

fn words_of(call: Call) -> Vec<Vec<u8>> {
    let request = resp::read_all(&call.into_abi().request).into_iter().flatten();
    request.flat_map(Reply::array).flatten().flat_map(Reply::bytes).flatten().collect()
}

#[derive(Default)]
struct Host {
    log: Vec<(Level, String)>,
    counters: BTreeMap<String, u64>,
    kept: BTreeMap<String, Vec<u8>>,
}

impl PluginHost for Host {
    fn log(&mut self, level: Level, message: &str) {
        self.log.push((level, message.into()));
    }

    fn count(&mut self, name: &str, amount: u64) {
        *self.counters.entry(name.into()).or_default() += amount;
    }

    fn load(&mut self, name: &str) -> SharedRecord {
        SharedRecord { revision: 1, bytes: self.kept.get(name).cloned().unwrap_or_default().into() }
    }

    fn store(&mut self, name: &str, bytes: &[u8], _: u64) -> Result<bool, String> {
        self.kept.insert(name.into(), bytes.into());
        Ok(true)
    }
}
