//! Pools whose primary the sentinels name.

use respool_tests::{Flavor, Monitored, ProxyBuilder};

use super::*;

fn through(sentinels: &[String]) -> ProxyBuilder {
    Proxy::to(sentinels).config(&format!("kind = 'sentinel'\nprimary_name = '{}'", Monitored::NAME))
}

#[test]
fn an_announced_failover_moves_writes_and_subscriptions() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let group = Monitored::start(flavor, 1);
        // With no refresh and a healthy old primary, only the announcement can tell.
        let proxy = through(&group.addresses()).config("refresh = '1h'").start();
        let (mut clients, mut subscriber) = (on_each_worker(&proxy), proxy.client());
        clients[0].ok("SET k before");
        subscriber.run("SUBSCRIBE news");
        assert_eq!(clients[0].run("WAIT 1 0"), "1");

        group.fail_over(0, 1);
        for client in &mut clients {
            wait_for_state(client, &group.servers[1].address(), "primary up");
            client.run("APPEND k +");
        }
        assert_eq!(group.servers[1].client().run("GET k"), "before++");
        wait_until("the subscription has moved", || {
            group.servers[1].client().run("PUBLISH news hello") == "1"
        });
        assert_eq!(subscriber.read(), "[message, news, hello]");
    }
}

#[test]
fn sentinels_can_be_replaced_one_by_one() {
    let mut group = Monitored::start(Flavor::Redis, 1);
    let proxy =
        through(&group.addresses()).config("refresh = '200ms'\ntimeout = '2s'").workers(1).start();
    let mut client = proxy.client();
    for round in 1..=2 {
        group.add_sentinel();
        wait_for_state(&mut client, &group.sentinels[round].address(), "sentinel up");
        group.sentinels[round - 1].process.kill();
    }
    group.fail_over(2, 1);
    wait_for_state(&mut client, &group.servers[1].address(), "primary up");
    client.ok("SET k after");
    assert_eq!(group.servers[1].client().run("GET k"), "after");

    group.sentinels[2].client().run("SENTINEL RESET *");
    wait_until("the dead sentinel is forgotten", || {
        node_state(&mut client, &group.sentinels[1].address()).is_none()
    });
}

#[test]
fn a_server_that_says_it_is_a_replica_gets_no_write_whatever_the_sentinels_say() {
    let group = Monitored::start(Flavor::Redis, 1);
    let mut named = group.servers[0].client();
    named.ok("CONFIG SET replica-read-only no");
    let elsewhere = Redis::start();
    named.ok(&format!("REPLICAOF 127.0.0.1 {}", elsewhere.port.number));
    let proxy = through(&group.addresses()).config("timeout = '500ms'").start();
    let mut client = proxy.client();
    wait_until("it says why", || {
        client.run("SET k v").to_string().contains("no server says that it is the primary")
    });
    assert_eq!(group.servers[0].calls("set"), 0);

    named.ok("REPLICAOF NO ONE");
    wait_until("it is written to", || client.run("SET k v") == "OK");
}

#[test]
fn sentinels_have_a_login_of_their_own_and_a_wrong_name_is_named() {
    let group = Monitored::start(Flavor::Redis, 1);
    group.sentinels[0].client().ok("ACL SETUSER default resetpass >watchword");
    let proxy = through(&group.addresses())
        .config("sentinel_password = 'watchword'\ntimeout = '1s'")
        .start();
    let mut client = proxy.client();
    wait_until("it serves", || client.run("SET k v") == "OK");
    proxy.edit_config(Monitored::NAME, "ordres");
    proxy.reload().unwrap();
    wait_until("it says why", || {
        client.run("GET k").to_string().contains("does not know the primary_name")
    });
}
