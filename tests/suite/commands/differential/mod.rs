//! Seeded random commands go to a plain server and through the proxy, and the replies must match.
//!
//! | module | holds |
//! |---|---|
//! | `templates` | what is sent, and the lists of commands that are refused or cannot succeed |
//! | `generator` | makes commands from templates, and damages some |
//! | `pair` | the two connections |
//! | `agreement` | where two right replies may differ |
//! | `tenant` | what the manual says is different with a namespace and compression |
//!
//! `RESPOOL_TEST_SEED` picks other sequences.

mod agreement;
mod generator;
mod pair;
mod templates;
mod tenant;

use std::collections::{BTreeMap, BTreeSet};

use respool_tests::{Cluster, Flavor, Proxy, Redis};

use self::generator::{Generator, Words, words};
use self::pair::Pair;
use self::templates::*;

/// Each round uses every template once.
const ROUNDS: usize = 4;
/// For the commands that have yet to succeed after that.
const EXTRA_TRIES: usize = 40;

/// For the backends and the plain server alike. A fast clock ends short blocking commands sooner,
/// and a hash that stays a listpack keeps its order.
pub const SERVER_ARGUMENTS: &[&str] = &["--hz", "200", "--hash-max-listpack-value", "1000000"];

/// What is to be compared with one plain server.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub proxy: &'a Proxy,
    pub flavor: Flavor,
    /// Keys with different hash tags may be on different servers.
    pub sharded: bool,
    /// There are databases besides 0.
    pub databases: bool,
    /// `AUTH NAME PASSWORD`, run on each new or reset connection. The plain server gets that user too.
    pub login: Option<&'a str>,
    /// What this login may not run, beyond what the proxy refuses to all. `name|*` stands for a
    /// container and its subcommands.
    pub forbidden: &'a [&'a str],
    /// The login has a namespace with this prefix, and compression.
    pub prefix: Option<&'a str>,
}

impl<'a> Subject<'a> {
    pub fn standalone(proxy: &'a Proxy, flavor: Flavor) -> Self {
        Self {
            proxy,
            flavor,
            sharded: false,
            databases: true,
            login: None,
            forbidden: &[],
            prefix: None,
        }
    }

    pub fn cluster(proxy: &'a Proxy, flavor: Flavor) -> Self {
        Self { sharded: true, databases: false, ..Self::standalone(proxy, flavor) }
    }

    /// Runs the whole comparison, over RESP2 and over RESP3.
    pub fn compare(self) {
        let seed = std::env::var("RESPOOL_TEST_SEED").map_or(1, |seed| seed.parse().unwrap());
        let plain = Redis::start_with(self.flavor, SERVER_ARGUMENTS);
        if let Some((name, password)) =
            self.login.and_then(|it| it["AUTH ".len()..].split_once(' '))
        {
            plain.client().ok(&format!("ACL SETUSER {name} on >{password} +@all ~* &*"));
        }
        let catalog = Catalog::of(&plain);
        for protocol in [2, 3] {
            let pair = Pair::connect(self, &plain, &catalog, protocol);
            let mut generator = Generator::new(seed * 4 + u64::from(protocol));
            generator.compressible = self.prefix.is_some();
            Run { subject: self, catalog: &catalog, pair, generator }.run(seed);
        }
        self.proxy.assert_no_buffers();
    }

    fn refuses(&self, name: &str) -> bool {
        is_listed(REFUSED, name) && !is_listed(SERVED_AMONG_REFUSED, name)
            || is_listed(self.forbidden, name)
    }
}

fn is_listed(list: &[&str], name: &str) -> bool {
    let container = name.split('|').next();
    list.iter().any(|it| *it == name || it.strip_suffix("|*") == container)
}

/// The arity of each command and subcommand that a server has.
struct Catalog(BTreeMap<String, i64>);

impl Catalog {
    fn of(server: &Redis) -> Self {
        let reply = server.client().run("COMMAND");
        let all = reply.items().iter().flat_map(|it| it.items()[9].items().iter().chain([it]));
        Self(all.map(|it| (it.items()[0].text().into(), it.items()[1].integer())).collect())
    }

    fn name_of(&self, command: &Words) -> String {
        let name = |count| {
            let words = &command[..command.len().min(count)];
            String::from_utf8_lossy(&words.join(&b'|')).to_lowercase()
        };
        if self.0.contains_key(&name(2)) { name(2) } else { name(1) }
    }

    /// Whether it is only a first word, which does nothing by itself.
    fn is_container(&self, name: &str) -> bool {
        self.0[name] == -2 && self.0.contains_key(&format!("{name}|help"))
    }
}

fn padded(name: &str, length: usize) -> Words {
    let mut command = words(&name.replace('|', " "));
    command.resize(length.max(command.len()), b"x".into());
    command
}

struct Run<'a> {
    subject: Subject<'a>,
    catalog: &'a Catalog,
    pair: Pair<'a>,
    generator: Generator,
}

impl Run<'_> {
    fn run(mut self, seed: u64) {
        self.play("FLUSHALL; SCRIPT FLUSH; FUNCTION FLUSH");
        self.try_wrong_arities();
        for _ in 0..ROUNDS {
            self.round();
            self.pair.compare_data();
        }
        for _ in 0..EXTRA_TRIES {
            let missing = self.unproven();
            for template in self.templates() {
                let commands = self.expand(template);
                if commands.iter().any(|it| missing.contains(&self.catalog.name_of(it))) {
                    self.prime();
                    self.play(template);
                }
            }
        }
        self.check_refusals();
        self.play("QUIT");
        assert!(self.pair.faults.is_empty(), "with seed {seed}:\n{}", self.pair.faults.join("\n"));
        assert_eq!(self.unproven(), BTreeSet::new(), "neither exercised nor listed as refused");
    }

    fn templates(&self) -> Vec<&'static str> {
        let Subject { sharded, databases, .. } = self.subject;
        let groups = [
            (DATA, true),
            (WIDE, true),
            (FIXED, true),
            (DATABASES, databases),
            (ONE_SERVER, !sharded),
        ];
        groups.into_iter().filter(|(_, used)| *used).flat_map(|(all, _)| all).copied().collect()
    }

    fn expand(&mut self, template: &str) -> Vec<Words> {
        let mut commands = self.generator.expand(&tenant::adapt(self.subject, template));
        commands.retain(|command| {
            let name = self.catalog.name_of(command);
            let name_in_full = command.join(&b' ').to_ascii_uppercase();
            let is_extra = ON_ANY_SERVER.iter().any(|it| name_in_full.starts_with(it.as_bytes()));
            !self.subject.refuses(&name) && (name.contains('|') || !is_extra)
        });
        commands
    }

    fn play(&mut self, template: &str) {
        let commands = self.expand(template);
        self.pair.send(&commands, false);
    }

    fn prime(&mut self) {
        let commands = self.generator.without_wrong_types(PRIME);
        self.pair.send(&commands, false);
    }

    fn round(&mut self) {
        let mut templates = self.templates();
        self.generator.rng.shuffle(&mut templates);
        while !templates.is_empty() {
            self.generator.pick_tag();
            if self.generator.rng.u8(..6) == 0 {
                self.prime();
            }
            let count = self.generator.rng.usize(1..=8).min(templates.len());
            let batch = templates.split_off(templates.len() - count);
            let mut commands = Vec::new();
            for template in batch {
                commands.extend(self.varied(template));
                if self.generator.rng.u8(..6) == 0 {
                    commands.extend(self.transaction());
                }
            }
            let inline = self.generator.rng.u8(..5) == 0;
            if self.generator.rng.bool() {
                self.pair.send(&commands, inline);
            } else {
                commands.chunks(1).for_each(|one| self.pair.send(one, inline));
            }
        }
    }

    /// The template's commands, and now and then a damaged copy of the last.
    fn varied(&mut self, template: &str) -> Vec<Words> {
        let mut commands = self.expand(template);
        let may_damage = DATA.contains(&template) || WIDE.contains(&template);
        if let Some(last) = commands.last().filter(|_| may_damage && self.generator.rng.bool()) {
            let damaged = self.generator.damage(last);
            let name = self.catalog.name_of(&damaged);
            if !self.subject.refuses(&name) && self.pair.stays_under(&damaged, &self.generator.tag)
            {
                commands.push(damaged);
            }
        }
        commands
    }

    fn transaction(&mut self) -> Vec<Words> {
        let before = self.generator.rng.choice(BEFORE_MULTI).unwrap();
        let mut commands = self.expand(before);
        commands.push(words("MULTI"));
        for _ in 0..self.generator.rng.usize(..5) {
            let group = match self.generator.rng.u8(..10) {
                0 => IN_MULTI,
                1 if !self.subject.sharded => WIDE,
                _ => DATA,
            };
            let template = self.generator.rng.choice(group).unwrap();
            if tenant::fits_in_multi(self.subject, template) {
                commands.extend(self.varied(template));
            }
        }
        let end = self.generator.rng.choice(["EXEC", "EXEC", "EXEC", "EXEC", "DISCARD", "EXEC x"]);
        commands.push(words(end.unwrap()));
        commands
    }

    fn try_wrong_arities(&mut self) {
        for (name, &arity) in self.catalog.0.iter().filter(|(name, _)| !self.subject.refuses(name))
        {
            let least = arity.unsigned_abs() as usize;
            let too_few = (least > name.split('|').count()).then(|| padded(name, least - 1));
            let too_many = (arity > 0).then(|| padded(name, least + 1));
            self.pair.send(&too_few.into_iter().chain(too_many).collect::<Vec<_>>(), false);
        }
    }

    fn check_refusals(&mut self) {
        for (name, arity) in &self.catalog.0 {
            if self.subject.refuses(name) && !self.catalog.is_container(name) {
                self.pair.expect_refusal(&padded(name, arity.unsigned_abs() as usize));
            }
        }
    }

    /// The server's commands that are not refused, and have not been seen to work.
    fn unproven(&self) -> BTreeSet<String> {
        let proven = |name: &str| {
            let cannot_succeed = is_listed(NEVER_SUCCEED, name) || self.catalog.is_container(name);
            self.subject.refuses(name)
                || is_listed(OF_THE_PROXY, name)
                || self.pair.succeeded.contains(name)
                || (cannot_succeed && self.pair.sent.contains(name))
                || (!self.subject.databases && is_listed(NEED_DATABASES, name))
        };
        self.catalog.0.keys().filter(|name| !proven(name)).cloned().collect()
    }
}

fn standalone(flavor: Flavor) {
    let backend = Redis::start_with(flavor, SERVER_ARGUMENTS);
    Subject::standalone(&Proxy::to(&[backend.address()]).start(), flavor).compare();
}

fn cluster(flavor: Flavor) {
    let cluster = Cluster::start_with(flavor, SERVER_ARGUMENTS);
    Subject::cluster(&Proxy::to(&cluster.addresses()).start(), flavor).compare();
}

#[test]
fn standalone_redis_answers_as_without_a_proxy() {
    standalone(Flavor::Redis);
}

#[test]
fn standalone_valkey_answers_as_without_a_proxy() {
    standalone(Flavor::Valkey);
}

#[test]
fn a_redis_cluster_answers_as_one_server() {
    cluster(Flavor::Redis);
}

#[test]
fn a_valkey_cluster_answers_as_one_server() {
    cluster(Flavor::Valkey);
}

#[test]
fn sharded_servers_answer_as_one() {
    let servers = [(); 3].map(|()| Redis::start_with(Flavor::Redis, SERVER_ARGUMENTS));
    let proxy = super::shard_over(&servers);
    Subject { sharded: true, ..Subject::standalone(&proxy, Flavor::Redis) }.compare();
}
