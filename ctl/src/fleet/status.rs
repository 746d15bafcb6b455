//! `status` for a fleet. All but the migrations comes from etcd, and needs no admin password.

use anyhow::Result;
use serde_json::Value as Json;

use super::{Fleet, overview};
use crate::commands::lists::PROXY;
use crate::commands::migrations;
use crate::exit::Exit;
use crate::output::Kind::{Count, Hash, Text, UnixTime};
use crate::output::{self, Column, Format};
use crate::proxies::Proxies;

const POOL: Column = Column("POOL", "pool", Text);
const GROUP: Column = Column("GROUP", "group", Text);
const SLOTS: Column = Column("SLOTS", "slots", Text);
const FROM: Column = Column("FROM", "from", Text);
const TO: Column = Column("TO", "to", Text);

#[rustfmt::skip]
const TABLES: [(&str, &[Column]); 5] = [
    ("proxies", &[
        PROXY, Column("REVISION", "revision", Count), Column("ON TRIAL", "on_trial", Text),
        Column("VERSION", "version", Text), Column("GENERATION", "generation", Count),
        Column("SHA256", "sha256", Hash), Column("PANICS", "panics", Count),
    ]),
    ("groups", &[POOL, GROUP, Column("PRIMARY", "primary", Text), Column("SERVERS", "nodes", Text), SLOTS]),
    ("moves", &[
        Column("MOVE", "move", Count), POOL, SLOTS, FROM, TO, Column("STAGE", "stage", Text),
        Column("PAUSED", "paused", Text), Column("KEYS", "keys_moved", Count),
        Column("OF ABOUT", "keys_expected", Count), Column("REMARK", "remark", Text),
    ]),
    ("failovers", &[Column("FAILOVER", "at", UnixTime), POOL, GROUP, FROM, TO, Column("CAUSE", "cause", Text)]),
    ("migrations", &migrations::COLUMNS),
];

pub async fn run(fleet: Fleet, proxies: Result<Proxies>, format: Format) -> Result<Exit> {
    let state = fleet.state().await?;
    let mut all = overview::of(&fleet.name, &state);
    all["migrations"] = Json::Array(Vec::new());
    if state.config().ok().flatten().is_some_and(|it| it.text.contains("migration")) {
        match ask_for_migrations(proxies).await {
            Ok(rows) => all["migrations"] = rows.into(),
            Err(cause) => output::remark("warning", format!("migrations are not shown: {cause:#}")),
        }
    }
    let rows = |name: &str| all[name].as_array().map_or(&[][..], Vec::as_slice);
    let exit = if rows("troubles").is_empty() { Exit::Done } else { Exit::Attention };
    if format == Format::Json {
        return output::print_json(&all).map(|()| exit);
    }
    let mut text = headline(&all);
    for (name, columns) in TABLES.into_iter().filter(|(name, _)| !rows(name).is_empty()) {
        text += &format!("\n{}", output::table(columns, rows(name)));
    }
    let troubles: String =
        rows("troubles").iter().map(|it| format!("\n{}", Text.show(it))).collect();
    let end = if troubles.is_empty() { "" } else { "\n" };
    output::print(&format!("{text}{troubles}{end}")).map(|()| exit)
}

async fn ask_for_migrations(proxies: Result<Proxies>) -> Result<Vec<Json>> {
    let answers = proxies?.ask(|mut to| async move { migrations::fetch(&mut to).await }).await?;
    let mut rows = Vec::new();
    for answer in answers {
        match answer.result {
            Ok(own) => rows.extend(own),
            Err(cause) => {
                output::remark("warning", format!("no migrations from {}: {cause}", answer.proxy))
            }
        }
    }
    Ok(migrations::add_up(rows))
}

fn headline(all: &Json) -> String {
    let [name, leader, rollout] = ["name", "leader", "rollout_by"].map(|it| Text.show(&all[it]));
    let mut text = format!("Fleet {name}");
    if let config @ Json::Object(_) = &all["config"] {
        let (by, at) = (Text.show(&config["by"]), UnixTime.show(&config["at"]));
        text +=
            &format!(", revision {}, published by {by} at {at}", Count.show(&config["revision"]));
    }
    text += &match all["managers"].as_array().map_or(0, Vec::len) {
        0 => "\nNo manager runs.\n".into(),
        managers => format!("\nManagers: {managers}, led by {leader}\n"),
    };
    if all["rollout_by"].is_string() {
        text += &format!("A rollout by {rollout} is under way.\n");
    }
    text
}
