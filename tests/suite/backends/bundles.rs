//! An MGET that comes by itself is sent node by node, and done anew if that goes wrong.

use respool_tests::process::Signal;
use respool_tests::{Cluster, Proxy, slot_of, wait_until};

#[test]
fn it_is_right_after_a_move_or_a_lost_link_and_times_out_once() {
    let cluster = Cluster::start();
    let tenant = "timeout = '2s'\n[tenants.t]\npassword = 'pw'\nnamespace = 't'\ncompression = { codec = 'lz4' }";
    let proxy = Proxy::to(&cluster.addresses()).config(tenant).workers(1).start();
    let mut client = proxy.client();
    client.ok("AUTH t pw");
    let keys: Vec<_> = ["a", "b", "{b}2", "c", "b", "missing"]
        .into_iter()
        .map(String::from)
        .chain((0..40).map(|n| format!("k{n}")))
        .collect();
    let value = |key: &String| if key == "missing" { "nil".into() } else { key.repeat(500) };
    keys.iter()
        .filter(|key| *key != "missing")
        .for_each(|key| client.ok(&format!("SET {key} {}", value(key))));
    let (mget, expected) =
        (format!("MGET {}", keys.join(" ")), Vec::from_iter(keys.iter().map(value)));
    let is_right = |reply: respool_tests::Value| {
        reply.items().iter().map(ToString::to_string).eq(expected.clone())
    };
    assert!(is_right(client.run(&mget)));

    // b is on the first node.
    cluster.begin_move(slot_of("b"), 0, 1);
    cluster.move_key(&format!("{}b", prefix(&cluster)), 0, 1);
    assert!(is_right(client.run(&mget)));
    cluster.move_key(&format!("{}{{b}}2", prefix(&cluster)), 0, 1);
    cluster.finish_move(slot_of("b"), 0, 1);
    assert!(is_right(client.run(&mget)) && is_right(client.run(&mget)));

    // The write behind it must not be seen, though the read is done again after it has arrived.
    let mut backend = cluster.nodes[2].client();
    cluster.nodes[2].process.signal(Signal::SIGSTOP);
    backend.send("CLIENT KILL TYPE normal");
    client.send(&mget);
    wait_until("it is taken in", || proxy.status()["held_buffers"] != 0);
    client.send("SET c later");
    cluster.nodes[2].process.signal(Signal::SIGCONT);
    assert!(is_right(client.read()) && client.read() == "OK");

    cluster.nodes[2].process.signal(Signal::SIGSTOP);
    client.run(&mget).assert_error(&["UNAVAILABLE", "no reply within"]);
    cluster.nodes[2].process.signal(Signal::SIGCONT);
    proxy.assert_no_buffers();
}

fn prefix(cluster: &Cluster) -> String {
    cluster.nodes[0].client().run("RANDOMKEY").text()[.."t:xxxx:".len()].into()
}
