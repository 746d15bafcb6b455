//! `HELLO.GREET name` greets someone, and counts their visits in Redis.
#![forbid(unsafe_code)]

use respool_plugin::{Call, Command, Context, Reply, Result, Step};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    greeting: Option<String>,
}

fn greet(cx: &mut Context) -> Result<Step> {
    let name = cx.text(1)?.to_owned();
    Call::new("INCR").arg(&name).finally(name, answer)
}

fn answer(cx: &mut Context, name: String, visits: Reply) -> Result<Reply> {
    let greeting = cx.config::<Config>().greeting.as_deref().unwrap_or("Hello");
    cx.count("greetings", 1);
    Ok(format!("{greeting}, {name}! This is visit {}.", visits.integer()?).into())
}

respool_plugin::plugin! {
    name: "hello",
    config: Config,
    commands: [Command::new("hello.greet", 2, greet).key().writes().summary("Greets someone")],
}

#[test]
fn it_greets() {
    let mut proxy = respool_plugin::testing::Sandbox::of::<Plugin>();
    let reply = proxy.run(["HELLO.GREET", "Ada"], |call| match call {
        [b"INCR", b"Ada"] => Reply::Integer(3),
        _ => panic!("an unexpected call"),
    });
    assert_eq!(reply, "Hello, Ada! This is visit 3.".into());
    assert_eq!(proxy.counter("greetings"), 1);
}
