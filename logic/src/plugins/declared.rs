//! Checks what a plugin declares, and turns it into entries of the command table.

use respool_abi::{CommandSpec, Label, LoadedPlugin, PluginLibrary};

use crate::commands::flags::{self, Flags};
use crate::commands::keys::Keys;
use crate::commands::{Command, Handler};

const MAX_COMMANDS: usize = 256;
const MAX_NAME_BYTES: usize = 48;
const NAME_RULE: &str = "1 to 48 of a-z, 0-9 and . _ -";
/// These change how the proxy treats a command, in ways that a plugin's cannot be treated.
const RESERVED: Flags = flags::READ
    | flags::WRITE
    | flags::PUBSUB
    | flags::BLOCKING
    | flags::CONNECTION
    | flags::TRANSACTION
    | flags::SCRIPTING;

pub struct Declared {
    pub command: Command,
    pub summary: String,
}

fn is_plain(name: &str) -> bool {
    let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'_' | b'-');
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.bytes().all(is_allowed)
}

/// Whether any plugin that the process has had knows this command. Retired ones count, so that a
/// rule that names a command does not keep its plugin from being unloaded.
pub fn declares(loaded: &[LoadedPlugin], name: &str) -> bool {
    let commands = |plugin: &LoadedPlugin| PluginLibrary::from_entry(plugin.entry)?.commands();
    loaded.iter().rev().flat_map(commands).flatten().any(|spec| spec.name == name)
}

pub fn check(label: &Label, plugin: usize, specs: &[CommandSpec]) -> Result<Vec<Declared>, String> {
    if !is_plain(&label.name) {
        return Err(format!("a plugin's name is {NAME_RULE}"));
    }
    if !(1..=MAX_COMMANDS).contains(&specs.len()) {
        return Err(format!("a plugin has 1 to {MAX_COMMANDS} commands"));
    }
    let plugin = u8::try_from(plugin).map_err(|_| "there are too many plugins")?;
    let declare = |(index, spec): (usize, &CommandSpec)| {
        let handler = Handler::Plugin { plugin, command: index as u8 };
        let twice = specs[..index].iter().any(|earlier| earlier.name == spec.name);
        let command =
            if twice { Err("it is declared twice".into()) } else { to_command(spec, handler) };
        let command =
            command.map_err(|cause| format!("command {:?}: {cause}", spec.name.as_str()))?;
        Ok(Declared { command, summary: spec.summary.as_str().into() })
    };
    specs.iter().enumerate().map(declare).collect()
}

fn to_command(spec: &CommandSpec, handler: Handler) -> Result<Command, String> {
    if !is_plain(&spec.name) {
        return Err(format!("a command's name is {NAME_RULE}"));
    }
    let arity = i8::try_from(spec.arity).ok().filter(|&arity| arity != 0);
    let arity = arity.ok_or("its arity must be from -128 to 127, and not 0")?;
    let keys = keys(spec).ok_or("its key positions do not fit its arity")?;
    let mut flags = 0;
    for word in &spec.flags {
        flags |= match word.as_str() {
            "write" => flags::WRITE,
            "denyoom" => flags::GROWS,
            "@slow" => 0,
            word => (word.strip_prefix('@').and_then(flags::category))
                .filter(|category| category & RESERVED == 0)
                .ok_or_else(|| format!("a plugin's command cannot be {word:?}"))?,
        };
    }
    flags |= if flags & flags::WRITE == 0 { flags::READ } else { 0 };
    Ok(Command { name: spec.name.as_str(), arity, keys, flags, handler, index: 0 })
}

fn keys(spec: &CommandSpec) -> Option<Keys> {
    let CommandSpec { first_key: first, last_key: last, key_step: step, .. } = *spec;
    if first == 0 {
        return Some(Keys::None);
    }
    let within = |position| spec.arity < 0 || position < spec.arity;
    let fits = step > 0 && within(first) && within(last) && (last < 0 || last >= first);
    let (first, last, step) =
        (first.try_into().ok()?, last.try_into().ok()?, step.try_into().ok()?);
    fits.then_some(Keys::Range { first, last, step })
}
