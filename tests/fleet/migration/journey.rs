//! The whole way, there and back, under writes.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use respool_tests::{Client, Cluster, Fleet, Proxy, Redis, slot_of, wait_until};

use super::{assert_equal, between, ctl, set_stage, stage, try_rewrite};

const COUNTERS: u64 = 12;
const RESTING_KEYS: usize = 100;

#[derive(Default)]
struct Load {
    rounds: [AtomicU64; 4],
    stop: AtomicBool,
}

/// Stops the load, also when the test fails.
struct Stop<'a>(&'a Load);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, SeqCst);
    }
}

impl Load {
    /// Every client works on the same counters and queue, and reads its own writes.
    fn run(&self, id: usize, client: &mut Client) {
        let _stop = Stop(self);
        while !self.stop.load(SeqCst) {
            let round = self.rounds[id].load(SeqCst);
            let counter = format!("counter:{}", round % COUNTERS);
            let replies = client.pipeline(&[
                "INCR hot".to_owned(),
                format!("INCR {counter}"),
                format!("GET {counter}"),
                format!("MSET own:{id}:a {round} own:{id}:b {round}"),
                format!("DEL own:{id}:a"),
                format!("MGET own:{id}:a own:{id}:b"),
                "RPUSH queue job".to_owned(),
                "BLPOP queue 0".to_owned(),
                "MULTI".to_owned(),
                "HINCRBY {t}hash n 1".to_owned(),
                "INCR {t}twin".to_owned(),
                "EXEC".to_owned(),
            ]);
            assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
            assert!(
                replies[2].text().parse::<i64>().unwrap() >= replies[1].integer(),
                "{replies:?}"
            );
            assert_eq!(replies[5], format!("[nil, {round}]").as_str());
            assert_eq!(replies[7], "[queue, job]");
            assert_eq!(replies[11].items()[0].integer(), replies[11].items()[1].integer());
            self.rounds[id].fetch_add(1, SeqCst);
        }
    }

    fn let_each_work(&self) {
        let before = self.rounds.each_ref().map(|rounds| rounds.load(SeqCst));
        wait_until("each client has done a whole round", || {
            assert!(!self.stop.load(SeqCst), "a client has failed");
            self.rounds.iter().zip(before).all(|(rounds, before)| rounds.load(SeqCst) > before + 1)
        });
    }

    fn assert_exact(&self, client: &mut Client) {
        let rounds = self.rounds.each_ref().map(|rounds| rounds.load(SeqCst));
        let total = rounds.iter().sum::<u64>();
        let replies = client.pipeline(&["GET hot", "GET {t}twin", "HGET {t}hash n", "LLEN queue"]);
        let expected = [total, total, total, 0].map(|it| it.to_string());
        assert_eq!(replies.iter().map(|it| it.to_string()).collect::<Vec<_>>(), expected);
        for counter in 0..COUNTERS {
            let share = |rounds: &u64| (0..*rounds).filter(|it| it % COUNTERS == counter).count();
            let expected = rounds.iter().map(share).sum::<usize>().to_string();
            assert_eq!(client.run(&format!("GET counter:{counter}")), expected.as_str());
        }
    }
}

#[test]
fn from_twemproxy_to_a_cluster_and_back_and_there_again() {
    let (old, cluster) = ([Redis::start(), Redis::start()], Cluster::start());
    let config = format!(
        "[admin]\npassword = \"root\"\n\
         [pools.new]\nnodes = {:?}\ntimeout = \"30s\"\n\
         [pools.old]\nkind = \"sharded\"\nscheme = \"twemproxy\"\nhash_tag = \"{{}}\"\n\
         timeout = \"30s\"\n\
         groups = [{{ name = \"a\", nodes = [\"{}\"] }}, {{ name = \"b\", nodes = [\"{}\"] }}]\n\
         [tenants.shop]\npassword = \"secret\"\nnamespace = \"shop\"\npool = \"old\"\n",
        cluster.addresses(),
        old[0].address(),
        old[1].address(),
    );
    let proxies = [(); 2].map(|()| Proxy::builder().config(&config).start());
    let both = [&proxies[0], &proxies[1]];
    let log_in = |id: usize| {
        let mut client = both[id % 2].client();
        assert!(!client.run(&format!("HELLO {} AUTH shop secret", 2 + id / 2)).is_error());
        client
    };
    let mut client = log_in(0);
    let make = |n| match n % 5 {
        0 => format!("SET rest:{n} v EXAT 4000000000"),
        1 => format!("HSET rest:{n} a 1 b 2"),
        2 => format!("SADD rest:{n} x y z"),
        3 => format!("ZADD rest:{n} 0.1 x inf y"),
        _ => format!("XADD rest:{n} * a 1"),
    };
    client.pipeline(&(0..RESTING_KEYS).map(make).collect::<Vec<_>>());

    let load = Load::default();
    thread::scope(|scope| {
        let _stop = Stop(&load);
        for id in 0..4 {
            let (load, mut client) = (&load, log_in(id));
            scope.spawn(move || load.run(id, &mut client));
        }
        let rewrite = |rest: &str| {
            for proxy in both {
                try_rewrite(proxy, "namespace = \"shop\"\n", rest).unwrap();
                load.let_each_work();
            }
        };
        let step =
            |stage: String| rewrite(&format!("pool = \"old\"\n[tenants.shop.migration]\n{stage}"));
        step(stage(40, 0, false, 0));
        step(stage(100, 0, false, 0));
        let (code, report) = ctl(&both, "root", "verify");
        assert!(code == 5 && report["different"] == RESTING_KEYS, "{report}");
        let (code, report) = ctl(&both, "root", "backfill shop");
        assert!(code == 0 && report["copied"].as_u64() > Some(RESTING_KEYS as u64), "{report}");
        assert_equal(&both, "root");
        // Each leg ends where the next needs a pass.
        let legs: [&[(u8, bool, u8)]; 5] = [
            &[(100, true, 0), (50, false, 0), (100, true, 0)],
            &[(100, true, 50), (100, true, 100)],
            &[(100, false, 100), (100, true, 100)],
            &[(100, true, 0), (100, true, 100)],
            &[(100, false, 100)],
        ];
        for leg in legs {
            for &(reads, handover, authority) in leg {
                step(stage(100, reads, handover, authority));
            }
            assert_equal(&both, "root");
        }
        let (code, status) = ctl(&both, "root", "status");
        assert!(code == 0 && status[0]["agree"] == true, "{status}");
        for row in status[0]["proxies"].as_array().unwrap() {
            assert!(row["mirror_failures"] == 0 && row["new_reads"] != 0, "{row}");
        }
        rewrite("pool = \"new\"\n");
    });
    drop(old);
    load.assert_exact(&mut client);
    assert_eq!(client.run("EXPIRETIME rest:0"), "4000000000");
    let resting: String = (0..RESTING_KEYS).map(|n| format!(" rest:{n}")).collect();
    assert_eq!(client.run(&format!("EXISTS{resting}")).integer(), RESTING_KEYS as i64);
    proxies.iter().for_each(Proxy::assert_no_buffers);
}

#[test]
fn stages_come_through_etcd() {
    let (old, new) = (Redis::start(), Redis::start());
    let config = |stage: String| between(&old, &new, "30s") + &stage;
    let fleet = Fleet::start(&config(stage(100, 0, false, 0)));
    let proxies = [fleet.proxy(), fleet.proxy()];
    let both = [&proxies[0], &proxies[1]];
    let load = Load::default();
    thread::scope(|scope| {
        let _stop = Stop(&load);
        for id in 0..4 {
            let (load, mut client) = (&load, both[id % 2].client());
            scope.spawn(move || load.run(id, &mut client));
        }
        for (handover, authority) in [(true, 0), (true, 100), (false, 100)] {
            fleet.apply(&config(stage(100, 100, handover, authority)));
            wait_until("both proxies are at the stage", || {
                let (code, status) = ctl(&both, "", "status");
                let row = &status[0]["proxies"][0];
                code == 0 && row["handover"] == u8::from(handover) && row["authority"] == authority
            });
            load.let_each_work();
            assert_equal(&both, "");
        }
    });
    assert_equal(&both, "");
    load.assert_exact(&mut new.client());
    load.assert_exact(&mut old.client());
}

#[test]
fn a_percentage_covers_keys_by_their_slot_and_no_step_is_skipped() {
    let (old, new) = (Redis::start(), Redis::start());
    let proxy =
        Proxy::builder().config(&(between(&old, &new, "30s") + &stage(30, 0, false, 0))).start();
    let (mut client, mut copy) = (proxy.client(), new.client());
    for key in (0..50).map(|n| format!("k{n}")) {
        client.ok(&format!("SET {key} v"));
        assert_eq!(copy.run(&format!("EXISTS {key}")) == "1", slot_of(&key) % 100 < 30, "{key}");
    }
    for (stage, cause) in [
        (stage(100, 100, false, 0), "raise dual_writes first"),
        (stage(30, 30, true, 30), "only change while handover"),
        (stage(30, 31, false, 0), "at most dual_writes"),
        (stage(101, 0, false, 0), "100"),
        ("to = \"old\"".into(), "use already"),
    ] {
        let error = try_rewrite(&proxy, "migration]\n", &stage).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let error = try_rewrite(&proxy, "[routing]\n", "pool = \"new\"").unwrap_err();
    assert!(error.contains("authority = 100"), "{error}");
    set_stage(&proxy, &stage(0, 0, false, 0));
    client.ok("FLUSHALL");

    client.pipeline(&["SET kept v", "MULTI", "FLUSHALL"]);
    set_stage(&proxy, &stage(100, 0, false, 0));
    client.run("EXEC").assert_error(&["EXECABORT", "migration"]);
    assert_eq!(client.run("GET kept"), "v");
}
