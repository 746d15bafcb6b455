//! `doctor`

use respool_tests::{Authority, Cluster, Flavor};

use super::*;

/// Each check of one subject, as `check:level`.
fn levels(run: &Run, subject: &str) -> Vec<String> {
    let findings = run.json();
    let own = findings.as_array().unwrap().iter();
    let own = own.filter(|finding| finding["subject"].as_str().unwrap().ends_with(subject));
    own.map(|it| format!("{}:{}", it["check"], it["level"]).replace('"', "")).collect()
}

#[track_caller]
fn assert_has(run: &Run, subject: &str, wanted: &[&str]) {
    let levels = levels(run, subject);
    assert!(wanted.iter().all(|it| levels.iter().any(|has| has == it)), "{levels:?}\n{}", run.out);
}

#[test]
fn a_neglected_primary_is_told_from_a_well_kept_one() {
    let redis = Redis::start();
    let proxy = guarded(&redis).through(&["prlimit", "--nofile=1024"]).start();
    let (address, doctor) = (redis.address(), || ctl(&[&proxy], &["doctor", "--json"]));
    let neglected = doctor().exits(5);
    assert_has(
        &neglected,
        &address,
        &["replica:warning", "persistence:warning", "maxmemory:warning"],
    );
    assert_has(&neglected, proxy.address(), &["file_limit:warning", "panics:ok", "logic:ok"]);
    let somaxconn = fs::read_to_string("/proc/sys/net/core/somaxconn").unwrap();
    ctl(&[&proxy], &["doctor"])
        .says(&[&format!("net.core.somaxconn is {}", somaxconn.trim())])
        .says(&["WARNING", "maxmemory", "not set"]);

    let (replica, mut client) = (redis.start_replica(), redis.client());
    client.ok("CONFIG SET maxmemory 100mb");
    client.call(&["CONFIG", "SET", "save", "3600 1000"]);
    wait_until("all is well with the backend", || {
        let levels = levels(&doctor(), &address);
        levels.contains(&"lag:ok".into()) && levels.iter().all(|level| level.ends_with(":ok"))
    });

    replica.process.signal(Signal::SIGSTOP);
    client.ok("SET written later");
    client.ok("CONFIG SET maxmemory 1");
    assert_has(&doctor().exits(5), &address, &["lag:warning", "maxmemory:warning"]);
}

#[test]
fn backends_get_the_login_and_tls_of_their_pool_even_with_the_proxy_down() {
    let (authority, port) = (Authority::create(), Port::claim());
    let (identity, tls_port) = (authority.issue("localhost"), port.number.to_string());
    let tls = ["--tls-port", &tls_port, "--tls-auth-clients", "no"];
    let files = ["--tls-cert-file", &identity.cert, "--tls-key-file", &identity.key];
    let redis = Redis::start_with(Flavor::Redis, &[tls, files].concat());
    redis.client().ok(&format!("ACL SETUSER pool on >{PASSWORD} ~* &* +@all -config"));
    redis.client().ok("ACL SETUSER default off");

    let (address, ca) = (format!("127.0.0.1:{tls_port}"), authority.ca());
    let builder = Proxy::to(std::slice::from_ref(&address)).config(&format!(
        "username = 'pool'\npassword = {{ file = 'secret' }}\n\
         tls = {{ ca = '{ca}', server_name = 'localhost' }}\n\
         [admin]\npassword = '{PASSWORD}'\n[limits]\nclients = 100"
    ));
    let secret = builder.dir.path().join("secret");
    fs::write(&secret, format!("{PASSWORD}\n")).unwrap();
    let proxy = builder.start();
    let config = proxy.config_path();
    let words = ["doctor", "--json", "--config", config.to_str().unwrap()];

    assert_eq!(levels(&ctl(&[&proxy], &words[..2]).exits(5), &address), ["connection:warning"]);
    let found = ctl(&[&proxy], &words).exits(5);
    assert_has(&found, &address, &["version:ok", "persistence:unknown"]);
    assert_has(&found, proxy.address(), &["file_limit:ok"]);

    let (_port, absent) = nowhere();
    assert_has(&run(&mut ctl_at(&[&absent], &words)).exits(3), &address, &["version:ok"]);
    fs::remove_file(secret).unwrap();
    ctl(&[&proxy], &words).exits(5).says(&["cannot log in", "cannot read"]);
}

#[test]
fn every_primary_of_a_cluster_is_checked() {
    let cluster = Cluster::start();
    let proxy =
        Proxy::to(&cluster.addresses()[..1]).config(&format!("[admin]\npassword = '{PASSWORD}'"));
    let proxy = proxy.workers(1).start();
    proxy.client().run("DBSIZE");
    let found = ctl(&[&proxy], &["doctor", "--json"]).exits(5);
    cluster.addresses().iter().for_each(|node| assert_has(&found, node, &["replica:warning"]));
}
