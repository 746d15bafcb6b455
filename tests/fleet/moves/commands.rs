//! What commands do while their slot is moving.

use respool_tests::Flavor;

use super::*;

#[test]
fn each_kind_finds_its_keys_on_either_group() {
    let estate = Estate::start("[cache]\nkeys = ['k*']");
    let (_manager, [one, two]) = (estate.manager(), &estate.proxies);
    let (mut client, mut other) = (one.client(), two.resp3_client());
    let [k0, k1, k2, k3, k4, k5, k6, queue, missing] = std::array::from_fn(|n| key_in(n, true));
    let [stays, staying_queue] = [0, 1].map(|n| key_in(n, false));
    let tagged = [1, 2, 3, 4].map(|n| format!("{{{k0}}}{n}"));
    for key in [&k0, &k1, &k2, &k3, &k4, &k5, &k6, &stays].into_iter().chain(&tagged) {
        client.ok(&format!("SET {key} 1"));
    }
    assert_eq!(other.pipeline(&[format!("GET {k1}"), format!("GET {k1}")]), ["1", "1"]);
    let [mut watcher, mut moved_watcher, mut blocked, mut blocked_staying] =
        [(); 4].map(|()| one.client());
    watcher.ok(&format!("WATCH {stays}"));
    moved_watcher.ok(&format!("WATCH {k2}"));
    blocked.send(&format!("BLPOP {queue} 0"));
    blocked_staying.send(&format!("BLPOP {staying_queue} 0"));
    wait_until("both are blocked", || estate.a.info("blocked_clients") == "2");

    let (mut tracker, in_both) = (one.resp3_client(), [9, 10].map(|n| key_in(n, true)));
    assert_eq!(
        tracker.pipeline(&["CLIENT TRACKING on".into(), format!("GET {missing}")]),
        ["OK", "nil"]
    );
    for (key, database) in in_both.iter().flat_map(|key| [(key, 3), (key, 0)]) {
        client.pipeline(&[format!("SELECT {database}"), format!("SET {key} {database}")]);
    }

    estate.begin_paused(HALF, "b");
    assert!(
        tracker.read().to_string().contains("invalidate"),
        "the target does not know what it has read"
    );
    let [x, y] = &in_both;
    assert_eq!(client.pipeline(&[format!("MOVE {x} 3"), format!("COPY {y} {y} DB 3")]), ["0", "0"]);
    assert_eq!(client.run(&format!("MOVE {x} 99")), "-ERR DB index is out of range");
    assert!(client.run("SWAPDB 0 3").to_string().starts_with("-UNAVAILABLE slots are being moved"));
    assert_eq!(
        other.pipeline(&[format!("RPUSH {queue} x"), format!("RPUSH {staying_queue} y")]),
        ["1", "1"]
    );
    assert_eq!(
        [blocked.read(), blocked_staying.read()].map(|it| it.items()[1].to_string()),
        ["x", "y"]
    );
    let transaction = |key: &str| ["MULTI".into(), format!("INCR {key}"), "EXEC".into()];
    assert_eq!(watcher.pipeline(&transaction(&stays))[2], "[2]");
    assert_eq!(moved_watcher.pipeline(&transaction(&k2))[2], "nil");
    assert_eq!(client.pipeline(&transaction(&k2))[2], "[2]");
    assert_eq!(client.run(&format!("MGET {k3} {stays} {missing} {k4}")), "[1, 2, nil, 1]");
    assert_eq!(client.call(&["EVAL", "return redis.call('INCR', KEYS[1])", "1", &k1]), "2");
    wait_until("the other proxy's cache follows", || other.run(&format!("GET {k1}")) == "2");
    assert_eq!(client.pipeline(&[format!("DEL {k5}"), format!("EXISTS {k5}")]), ["1", "0"]);
    assert_eq!(client.run("DBSIZE"), "13");
    assert!(client.run("FLUSHALL").to_string().starts_with("-UNAVAILABLE slots are being moved"));

    // As after a MIGRATE that timed out, or a source that failed over: the target's copy counts.
    for key in [&tagged[1], &k6] {
        estate.b.client().ok(&format!("SET {key} newer"));
    }
    assert_eq!(client.run(&format!("MGET {}", tagged.join(" "))), "[1, newer, 1, 1]");
    assert_eq!(estate.a.client().run(&format!("EXISTS {}", tagged.join(" "))), "0");
    assert_eq!(estate.a.client().run(&format!("EXISTS {k0} {k6}")), "2", "it is paused");
    estate.slots("resume");
    estate.slots(&format!("move --range {HALF} --to b"));
    assert_eq!(client.run(&format!("MGET {k0} {k6} {k5}")), "[1, newer, nil]");
    estate.assert_placed(|slot| slot < 8192);
    client.ok("FLUSHALL");
    estate.assert_no_buffers();
}

#[test]
fn logins_and_rights_are_those_of_the_configured_users() {
    let server = || {
        let server = Redis::start_with(Flavor::Redis, &[]);
        server.client().ok("ACL SETUSER proxy on >backend-secret ~* &* +@all -lcs");
        server
            .client()
            .ok("ACL SETUSER scripted on >script-secret ~shop:* +@scripting +incr +ping");
        server
    };
    let estate = Estate::on(
        server(),
        server(),
        "username = 'proxy'\npassword = 'backend-secret'\n[tenants.shop]\npassword = 'pw'\nnamespace = 'shop'\n\
         scripts = { username = 'scripted', password = 'script-secret' }",
    );
    let (manager, key) = (estate.manager(), key_in(0, true));
    let mut client = estate.proxies[0].client();
    client.ok("AUTH shop pw");
    let script = |client: &mut Client, body| client.call(&["EVAL", body, "1", &key]);
    let denials = |client: &mut Client| {
        let replies = client.pipeline(&[
            format!("LCS {key} {key}"),
            format!("INCRBY {key} 0"),
            format!("LCS {key} {key}"),
        ]);
        assert!(
            [0, 2].iter().all(|&at| replies[at].to_string().starts_with("-NOPERM")
                && replies[at].to_string().contains("lcs")),
            "{replies:?}"
        );
        assert!(script(client, "return redis.call('INCR', 'foreign')").is_error());
    };
    assert_eq!(script(&mut client, "return redis.call('INCR', KEYS[1])"), "1");
    denials(&mut client);
    estate.begin_paused(HALF, "b");
    assert_eq!(script(&mut client, "return redis.call('INCR', KEYS[1])"), "2");
    denials(&mut client);

    let users = estate.a.client().run("ACL LIST").to_string();
    assert!(
        users.contains("respool:test:main:shut:scripted") && users.matches("nopass").count() == 1,
        "{users}"
    );
    estate.a.client().ok("ACL SETUSER proxy -append");
    let stays = format!("APPEND {} x", key_in(0, false));
    wait_until("the copies follow", || client.run(&stays).to_string().starts_with("-NOPERM"));
    let printed =
        manager.log() + &estate.proxies[0].log() + &format!("{:?}", estate.fleet.stored("jobs/"));
    assert!(!printed.contains("-secret"), "{printed}");
}
