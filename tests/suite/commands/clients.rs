//! HELLO, CLIENT and RESET, which are about the proxy's clients and not its links.

use respool_tests::process::Signal;

use super::*;

#[test]
fn on_one_redis() {
    on_one_server(
        Flavor::Redis,
        &[
            each_client_has_its_own_protocol,
            errors_leave_the_connection_in_step,
            the_list_is_of_clients,
            kill_closes_clients,
            replies_can_be_turned_off,
        ],
    );
}

fn each_client_has_its_own_protocol(proxy: &Proxy, servers: &[Redis]) {
    proxy.client().pipeline(&["HSET h f v", "ZADD z 1.5 m", "SADD s m"]);
    let reads =
        ["HGETALL h", "ZRANGE z 0 -1 WITHSCORES", "GET missing", "SMEMBERS s", "BLPOP none 0.01"];
    let mut pairs = [(); 4].map(|()| (proxy.client(), servers[0].client()));
    for round in 0..3 {
        for (index, (proxied, plain)) in pairs.iter_mut().enumerate() {
            let hello = format!("HELLO {}", 2 + (round + index / 2) % 2);
            assert_eq!(proxied.run(&hello)["proto"], plain.run(&hello)["proto"]);
        }
        for (proxied, plain) in &mut pairs {
            assert_eq!(proxied.pipeline(&reads), plain.pipeline(&reads));
        }
    }
}

fn errors_leave_the_connection_in_step(proxy: &Proxy, _: &[Redis]) {
    expect(
        &mut proxy.client(),
        &[
            ("NOSUCH a", "-ERR unknown command 'NOSUCH'"),
            ("CLIENT NOSUCH", "-ERR unknown subcommand 'NOSUCH'"),
            ("MGET", "-ERR wrong number of arguments for 'mget' command"),
            ("PING", "PONG"),
        ],
    );
}

#[track_caller]
fn field(line: &str, name: &str) -> String {
    line.split_whitespace().find_map(|it| it.strip_prefix(name)?.strip_prefix('=')).unwrap().into()
}

fn the_list_is_of_clients(proxy: &Proxy, servers: &[Redis]) {
    let mut clients = [(); 4].map(|()| proxy.client());
    let ids = clients.each_mut().map(|client| client.run("CLIENT ID").to_string());
    expect(
        &mut clients[0],
        &[
            ("CLIENT GETNAME", "nil"),
            ("CLIENT SETNAME first", "OK"),
            ("CLIENT GETNAME", "first"),
            ("CLIENT SETINFO LIB-NAME lib", "OK"),
            ("CLIENT SETINFO LIB-VER 1.2", "OK"),
            ("SELECT 2", "OK"),
        ],
    );
    expect(&mut clients[1], &[("CLIENT GETNAME", "nil"), ("SUBSCRIBE ch", "[subscribe, ch, 1]")]);
    clients[2].pipeline(&["MULTI", "PING"]);
    clients[3].send("BLPOP q 0");
    wait_for_blocked(servers, 1);

    let list = clients[0].run("CLIENT LIST");
    assert_eq!(list.text().lines().count(), 4, "{list}");
    let wanted = [
        "name=first db=2 lib-name=lib lib-ver=1.2 flags=N",
        "flags=P sub=1 name=",
        "flags=x multi=1",
        "flags=b",
    ];
    for (id, fields) in ids.iter().zip(wanted) {
        let line = list.text().lines().find(|line| field(line, "id") == *id).unwrap();
        assert_eq!(field(line, "laddr"), proxy.address());
        assert!(
            fields.split(' ').all(|it| line.split(' ').any(|has| has == it)),
            "{fields}: {line}"
        );
    }
    let own = clients[0].run("CLIENT INFO");
    assert_eq!(field(own.text(), "id"), ids[0]);
    for pair in servers[0].client().run("CLIENT INFO").text().split(' ') {
        field(own.text(), pair.split('=').next().unwrap());
    }
    for (filter, id) in [("TYPE pubsub".into(), &ids[1]), (format!("ID {}", ids[2]), &ids[2])] {
        let list = clients[0].run(&format!("CLIENT LIST {filter}"));
        assert_eq!(list.text().lines().map(|line| field(line, "id")).collect::<Vec<_>>(), [&**id]);
    }
    assert_eq!(clients[0].run("INFO clients").info_field("connected_clients"), "4");
    assert!(!servers[0].client().run("CLIENT LIST").text().contains("first"));
}

fn kill_closes_clients(proxy: &Proxy, servers: &[Redis]) {
    let (mut killer, mut victims) = (proxy.client(), [(); 5].map(|()| proxy.client()));
    let lines = victims.each_mut().map(|victim| victim.run("CLIENT INFO").text().to_owned());
    victims[0].send("BLPOP q 0");
    wait_for_blocked(servers, 1);
    victims[2].run("SUBSCRIBE ch");
    expect(
        &mut killer,
        &[
            (&format!("CLIENT KILL ID {}", field(&lines[0], "id")), "1"),
            (&format!("CLIENT KILL {}", field(&lines[1], "addr")), "OK"),
            ("CLIENT KILL TYPE pubsub", "1"),
            ("CLIENT KILL USER default", "2"),
            ("PUBLISH ch x", "0"),
        ],
    );
    victims.iter_mut().for_each(|victim| assert_eq!(victim.read_to_end(), b""));
    wait_for_blocked(servers, 0);
    assert_eq!(killer.run("CLIENT KILL TYPE normal SKIPME no"), "1");
    assert_eq!(killer.read_to_end(), b"");
}

#[test]
fn kill_answers_once_the_backend_has_dropped_the_subscriptions() {
    let server = Redis::start();
    let proxy = Proxy::to(&[server.address()]).start();
    let [mut killer, mut victim, mut onlooker] = [(); 3].map(|()| proxy.client());
    victim.run("SUBSCRIBE ch");
    server.process.signal(Signal::SIGSTOP);
    killer.send("CLIENT KILL TYPE pubsub");
    killer.send("CLIENT SETNAME answered");
    assert_eq!(victim.read_to_end(), b"");
    // Each list goes round the workers behind whatever they had to say to the killer.
    let lists = [(); 2].map(|()| onlooker.run("CLIENT LIST"));
    server.process.signal(Signal::SIGCONT);
    assert!(!lists[1].text().contains("answered"), "{}", lists[1]);
    assert_eq!(killer.read(), "1");
    assert_eq!(server.client().run("PUBSUB NUMSUB ch"), "[ch, 0]");
}

fn replies_can_be_turned_off(proxy: &Proxy, servers: &[Redis]) {
    let script = "DEL n;CLIENT REPLY SKIP;INCR n;INCR n;CLIENT REPLY OFF;INCR n;NOSUCH;MGET n n;MULTI;\
        INCR n;EXEC;INFO;CLIENT REPLY SKIP;CLIENT REPLY ON;CLIENT REPLY SKIP;CLIENT REPLY SKIP;PING;GET n;\
        CLIENT REPLY OFF;RESET;DEL n;QUIT;";
    let [proxied, plain] = [proxy.client(), servers[0].client()].map(|mut client| {
        client.write(script.replace(';', "\r\n").as_bytes());
        String::from_utf8(client.read_to_end()).unwrap()
    });
    assert_eq!(proxied, plain);
}

#[test]
fn hello_logs_in_and_reset_forgets_everything() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("[admin]\npassword = 'secret'").start();
    expect(
        &mut proxy.client(),
        &[
            ("HELLO 3 AUTH admin wrong SETNAME x", "-WRONGPASS"),
            ("HELLO 4", "-NOPROTO"),
            ("CLIENT GETNAME", "nil"),
            ("ACL WHOAMI", "default"),
        ],
    );

    let mut client = proxy.client();
    assert_eq!(client.run("HELLO 3 AUTH admin secret SETNAME x")["proto"], "3");
    expect(
        &mut client,
        &[
            ("ACL WHOAMI", "admin"),
            ("CLIENT GETNAME", "x"),
            ("SELECT 1", "OK"),
            ("CLIENT TRACKING ON", "OK"),
            ("SUBSCRIBE ch", "[subscribe, ch, 1]"),
            ("WATCH k", "OK"),
            ("MULTI", "OK"),
            ("SET k 1", "QUEUED"),
            ("RESET", "RESET"),
            ("EXEC", "-ERR EXEC without MULTI"),
            ("PUBLISH ch x", "0"),
            ("PROXY NODES", "-NO"),
        ],
    );
    let line = client.run("CLIENT INFO");
    let fields =
        ["user", "name", "db", "flags", "resp", "sub"].map(|name| field(line.text(), name));
    assert_eq!(fields, ["default", "", "0", "N", "2", "0"]);
    proxy.assert_no_buffers();
}
