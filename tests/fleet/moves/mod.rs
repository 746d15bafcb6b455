//! Slots move between the groups of a sharded pool.

mod commands;
mod faults;
mod operating;
mod restoring;

use respool_tests::{Client, CountingLoad, Fleet, Proxy, Redis, Running, slot_of, wait_until};

const HALF: &str = "0-8191";

/// Group `a` has every slot, and `b` none.
struct Estate {
    proxies: [Proxy; 2],
    fleet: Fleet,
    a: Redis,
    b: Redis,
}

impl Estate {
    fn start(more: &str) -> Self {
        Self::on(Redis::start(), Redis::start(), more)
    }

    fn on(a: Redis, b: Redis, more: &str) -> Self {
        let fleet = Fleet::start(&format!(
            "[pools.main]\ntimeout = '30s'\ngroups = [\n{{ name = 'a', nodes = ['{}'], slots = '0-16383' }},\n\
             {{ name = 'b', nodes = ['{}'], slots = '' }}]\n{more}",
            a.address(),
            b.address()
        ));
        let proxies =
            [(); 2].map(|()| fleet.join(fleet.proxy_builder().shell("etcd = { lease = '2s' }")));
        Self { proxies, fleet, a, b }
    }

    /// Returns once both proxies are in its first epoch.
    fn manager(&self) -> Running {
        let manager = self.fleet.manager(&["--lease", "2s"]);
        let has_epoch = |proxy| self.fleet.report_of(proxy)["epochs"]["main"].as_u64() > Some(0);
        wait_until("the proxies have an epoch", || self.proxies.iter().all(has_epoch));
        manager
    }

    #[track_caller]
    fn slots(&self, words: &str) -> String {
        self.fleet.ctl(&Vec::from_iter(
            ["slots"].into_iter().chain(words.split(' ')).chain(["--pool", "main"]),
        ))
    }

    /// Leaves the move begun, with no key copied.
    fn begin_paused(&self, range: &str, to: &str) {
        self.slots("pause");
        self.slots(&format!("move --range {range} --to {to} --no-wait"));
        self.wait_for_job("remark", "paused");
    }

    fn wait_for_job(&self, field: &str, start: &str) {
        wait_until(&format!("the last job's {field} is {start}"), || {
            let jobs = self.fleet.stored("jobs/");
            jobs.values()
                .next_back()
                .is_some_and(|job| job[field].as_str().unwrap().starts_with(start))
        });
    }

    fn load(&self) -> CountingLoad {
        let clients = self.proxies.iter().flat_map(|proxy| [proxy.client(), proxy.client()]);
        CountingLoad::start(
            clients.collect(),
            &["w", "x", "y", "z", &format!("{{{}}}", key_in(0, true))],
        )
    }

    /// But for the one in which the agent keeps what is wanted.
    fn assert_no_buffers(&self) {
        let has_none = |proxy: &Proxy| proxy.status()["held_buffers"] == 1;
        wait_until("all buffers are released", || self.proxies.iter().all(has_none));
    }

    /// Every key is on its slot's server and no other.
    #[track_caller]
    fn assert_placed(&self, is_on_b: impl Fn(u16) -> bool) {
        for (server, is_b) in [(&self.a, false), (&self.b, true)] {
            for database in [0, 3] {
                let keys = server
                    .client()
                    .pipeline(&[format!("SELECT {database}"), "KEYS *".into()])
                    .remove(1);
                let stray = keys.items().iter().find(|key| is_on_b(slot_of(key.text())) != is_b);
                assert!(stray.is_none(), "{} is on the wrong server", stray.unwrap());
            }
        }
    }
}

/// The `number`th key that is in the half that moves, or in the other.
fn key_in(number: usize, moving: bool) -> String {
    (0..)
        .map(|n| format!("k{n}"))
        .filter(|key| (slot_of(key) < 8192) == moving)
        .nth(number)
        .unwrap()
}

const KEYS: usize = 600;
const EXPIRY_MS: i64 = 4_000_000_000_000;

/// Writes and reads for each kind of value. Every other key expires.
fn data(n: usize) -> (Vec<String>, String) {
    let (write, read) = match n % 5 {
        0 => (format!("SET d{n} v{n}"), format!("GET d{n}")),
        1 => (format!("HSET d{n} f {n}"), format!("HGETALL d{n}")),
        2 => (format!("RPUSH d{n} a b {n}"), format!("LRANGE d{n} 0 -1")),
        3 => (format!("ZADD d{n} {n} m"), format!("ZRANGE d{n} 0 -1 WITHSCORES")),
        _ => (format!("XADD d{n} 1-{n} f v"), format!("XRANGE d{n} - +")),
    };
    let expiry = n.is_multiple_of(2).then(|| format!("PEXPIREAT d{n} {EXPIRY_MS}"));
    ([write].into_iter().chain(expiry).collect(), read)
}

/// Returns what reading it all gives.
fn fill(client: &mut Client) -> Vec<String> {
    for database in ["SELECT 3", "SELECT 0"] {
        client.ok(database);
        let replies = client.pipeline(&Vec::from_iter((0..KEYS).flat_map(|n| data(n).0)));
        assert!(replies.iter().all(|reply| !reply.is_error()));
    }
    read_all(client)
}

fn read_all(client: &mut Client) -> Vec<String> {
    let mut found = Vec::new();
    for database in ["SELECT 3", "SELECT 0"] {
        client.ok(database);
        let reads = (0..KEYS).flat_map(|n| [data(n).1, format!("PEXPIRETIME d{n}")]);
        for pair in client.pipeline(&Vec::from_iter(reads)).chunks(2) {
            // MIGRATE carries the time that is left, so the expiry slips by the time that it takes.
            let slip_ms = pair[1].to_string().parse::<i64>().unwrap() - EXPIRY_MS;
            found.push(format!(
                "{} {}",
                pair[0],
                if (-1..10_000).contains(&slip_ms) { 0 } else { slip_ms }
            ));
        }
    }
    found
}
