//! A plugin for the tests. They make other versions of it by changing text in the built file.

use std::time::Duration;

use respool_plugin::{
    Call, Calls, Command, Context, Error, Level, Reply, Result, Step, pause, reply,
};
use serde::{Deserialize, Deserializer};

fn build() -> &'static str {
    std::hint::black_box("build-one")
}

#[derive(Deserialize, Default)]
#[serde(default, deny_unknown_fields)]
struct Config {
    word: String,
    number: i64,
    #[serde(rename = "crash", deserialize_with = "crash")]
    _crash: (),
}

fn crash<'de, D: Deserializer<'de>>(_: D) -> std::result::Result<(), D::Error> {
    std::process::abort()
}

/// `TRIAL.CHAIN key n` increments the key in each of n steps. It replies with the last value, and
/// the build and config that each step ran with.
fn chain(cx: &mut Context) -> Result<Step> {
    fn link(cx: &mut Context, mut seen: Vec<String>, value: Reply) -> Result<Step> {
        let value = value.check()?;
        seen.push(format!("{} {}", build(), cx.config::<Config>().word));
        if seen.len() as i64 > cx.integer(2)? {
            seen.dedup();
            return reply([value, seen.into_iter().collect()]);
        }
        Call::new("INCR").arg(cx.arg(1)).then(seen, link)
    }
    link(cx, Vec::new(), Reply::Nil)
}

fn given_call(cx: &Context) -> Result<Call> {
    Ok(Call::new(cx.text(1)?).args(cx.args_from(2)))
}

/// `TRIAL.FAN key...` sets each key to its name and reads it back, all in one step.
fn fan(cx: &mut Context) -> Result<Step> {
    let both = |key| [Call::new("SET").arg(key).arg(key), Call::new("GET").arg(key)];
    let calls: Calls = cx.args_from(1).flat_map(both).collect();
    calls.finally((), |_, (), replies| Ok(replies.into_iter().skip(1).step_by(2).collect()))
}

/// `TRIAL.BOTH a b` increments one key and, after a pause, the other.
fn both(cx: &mut Context) -> Result<Step> {
    Call::new("INCR").arg(cx.arg(1)).then((), |_, (), first| {
        first.check()?;
        pause(Duration::from_millis(20), (), |cx, ()| Call::new("INCR").arg(cx.arg(2)).relay())
    })
}

fn types(_: &mut Context) -> Result<Step> {
    reply([
        Reply::Nil,
        Reply::NilArray,
        Reply::Status("two\r\nlines".into()),
        Error::with_code("MINE", "no").into(),
        Reply::Map(vec![("half".into(), 0.5.into())]),
        Reply::Set(vec![true.into()]),
        u64::MAX.into(),
        Reply::Verbatim("text".into()),
    ])
}

fn panics(cx: &mut Context) -> Result<Step> {
    assert!(cx.arg(1) == b"later", "a bug in the first step");
    Call::new("GET").arg("k").finally((), |_, (), _| panic!("a bug in the second step"))
}

/// `TRIAL.KEEP name bytes` counts its uses of the name, beside that much padding.
fn keep(cx: &mut Context) -> Result<Step> {
    let (name, padding) = (cx.text(1)?, " ".repeat(cx.integer(2)? as usize));
    reply(cx.update(name, |kept: &mut (i64, String)| {
        *kept = (kept.0 + 1, padding.clone());
        kept.0
    })?)
}

fn about(cx: &mut Context) -> Result<Step> {
    cx.log(Level::Info, cx.text(1)?);
    cx.count("abouts", 2);
    let Config { word, number, .. } = cx.config();
    reply([build().into(), word.as_str().into(), (*number).into(), cx.tenant().into()])
}

fn cached(cx: &mut Context) -> Result<Step> {
    let word = cx.text(1)?.to_owned();
    reply(std::mem::replace(cx.cache::<String>(), word))
}

respool_plugin::plugin! {
    name: "trial-plugin",
    config: Config,
    commands: [
        Command::new("trial.chain", 3, chain).key().writes().summary("Counts in steps"),
        Command::new("trial.write", -2, |cx| given_call(cx)?.relay()).writes(),
        Command::new("trial.verbatim", -2, |cx| given_call(cx)?.verbatim().relay()).writes(),
        Command::new("trialread", -2, |cx| given_call(cx)?.relay()).categories(&["fast"]),
        Command::new("trial.fan", -2, fan).keys(1, -1, 1).writes(),
        Command::new("trial.both", 3, both).keys(1, 2, 1).writes(),
        Command::new("trial.types", 1, types),
        Command::new("trial.panic", -1, panics),
        Command::new("trial.keep", 3, keep),
        Command::new("trial.forget", 2, |cx| cx.remove(cx.text(1)?).and(reply(Reply::ok()))),
        Command::new("trial.about", -1, about),
        Command::new("trial.cached", 2, cached),
    ],
}
