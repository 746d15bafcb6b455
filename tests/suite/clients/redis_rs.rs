//! redis-rs. Its plain and multiplexed connections never retry or reconnect.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use redis::caching::CacheConfig;
use redis::cluster::ClusterClient;
use redis::{AsyncConnectionConfig, Client, Commands, Connection, ConnectionLike};
use redis::{RedisResult, Script};
use respool_tests::process::PATIENCE;
use respool_tests::wait_until;

use super::{Deployment, Setup};

fn url(deployment: &Deployment, protocol: &str) -> String {
    format!("{}/?protocol={protocol}", deployment.url())
}

fn connect(client: &Client) -> RedisResult<Connection> {
    let connection = client.get_connection()?;
    connection.set_read_timeout(Some(PATIENCE))?;
    Ok(connection)
}

fn data_and_scripts(deployment: &Deployment, redis: &mut impl ConnectionLike) -> RedisResult<()> {
    () = redis.mset(&[("a", 1), ("b", 2), ("c", 3)])?;
    () = redis.hset_multiple("hash", &[("x", 1), ("y", 2)])?;
    deployment.wait_for_upgrade();
    let values: Vec<Option<i64>> = redis.mget(&["c", "missing", "a", "b"])?;
    assert_eq!(values, [Some(3), None, Some(1), Some(2)]);
    let hash: HashMap<String, i64> = redis.hgetall("hash")?;
    assert_eq!(hash, HashMap::from([("x".into(), 1), ("y".into(), 2)]));
    assert_eq!(redis.incr::<_, _, i64>("hash", 1).unwrap_err().code(), Some("WRONGTYPE"));

    let script = Script::new("return redis.call('INCRBY', KEYS[1], ARGV[1])");
    for (key, sum) in [("a", 11), ("b", 12), ("c", 13)] {
        assert_eq!(script.key(key).arg(10).invoke::<i64>(redis)?, sum);
    }
    assert_eq!(redis.del::<_, i64>(&["a", "b", "c", "missing"])?, 3);
    Ok(())
}

fn pipeline_and_scan(redis: &mut Connection) -> RedisResult<()> {
    let keys: Vec<_> = (0..200).map(|number| format!("item:{number}")).collect();
    let mut pipeline = redis::pipe();
    for (number, key) in keys.iter().enumerate() {
        pipeline.set(key, number).ignore().get(key);
    }
    assert_eq!(pipeline.query::<Vec<usize>>(redis)?, Vec::from_iter(0..200));
    let found = redis.scan_match("item:*")?.collect::<RedisResult<BTreeSet<String>>>()?;
    assert_eq!(found, BTreeSet::from_iter(keys));
    Ok(())
}

fn transaction(deployment: &Deployment, redis: &mut Connection) -> RedisResult<()> {
    () = redis.set("balance", 1)?;
    let mut seen = Vec::new();
    let (doubled,): (i64,) = redis::transaction(redis, &["balance"], |redis, pipeline| {
        let balance: i64 = redis.get("balance")?;
        deployment.wait_for_upgrade();
        if seen.is_empty() {
            deployment.proxy.client().ok("SET balance 5");
        }
        seen.push(balance);
        pipeline.set("balance", balance * 2).ignore().get("balance").query(redis)
    })?;
    assert_eq!((seen, doubled), (vec![1, 5], 10));
    Ok(())
}

fn publish_and_subscribe(deployment: &Deployment, redis: &mut Connection) -> RedisResult<()> {
    let mut subscriber = redis.as_pubsub();
    subscriber.subscribe("news")?;
    subscriber.psubscribe("sport.*")?;
    for channel in ["news", "sport.chess"] {
        deployment.wait_for_upgrade();
        deployment.proxy.client().call(&["PUBLISH", channel, "hello"]);
        let message = subscriber.get_message()?;
        assert_eq!(message.get_channel_name(), channel);
        assert_eq!(message.get_payload_bytes(), b"hello");
    }
    Ok(())
}

fn blocking(deployment: &Deployment, redis: &mut Connection) -> RedisResult<()> {
    let popped: [String; 2] = std::thread::scope(|scope| {
        let popping = scope.spawn(|| redis.blpop("jobs", 0.0));
        deployment.wait_for_blocked_client();
        deployment.wait_for_upgrade();
        deployment.proxy.client().run("RPUSH jobs first");
        popping.join().unwrap()
    })?;
    assert_eq!(popped, ["jobs", "first"]);
    Ok(())
}

fn caching(deployment: &Deployment) -> RedisResult<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    // Entries outlive the test, so only an invalidation can end one.
    let cache = CacheConfig::new().set_default_client_ttl(Duration::from_secs(3600));
    let config = AsyncConnectionConfig::new()
        .set_cache_config(cache)
        .set_connection_timeout(Some(PATIENCE))
        .set_response_timeout(Some(PATIENCE));
    let client = Client::open(url(deployment, "resp3"))?;
    let redis = runtime.block_on(client.get_multiplexed_async_connection_with_config(&config))?;
    let get = || -> String {
        // The PING lets the connection's task read what was pushed.
        runtime.block_on(redis::cmd("PING").exec_async(&mut redis.clone())).unwrap();
        runtime.block_on(redis::Cmd::get("cached").query_async(&mut redis.clone())).unwrap()
    };

    deployment.proxy.client().ok("SET cached old");
    assert_eq!(get(), "old");
    deployment.wait_for_upgrade();
    assert_eq!(get(), "old");
    assert_eq!(redis.get_cache_statistics().unwrap().hit, 1);
    deployment.proxy.client().ok("SET cached new");
    wait_until("the cached value is dropped", || get() == "new");
    Ok(())
}

fn check(setup: Setup) -> RedisResult<()> {
    let deployment = Deployment::start(setup);
    for protocol in ["resp2", "resp3"] {
        let redis = &mut connect(&Client::open(url(&deployment, protocol))?)?;
        let id: i64 = redis.client_id()?;
        data_and_scripts(&deployment, redis)?;
        pipeline_and_scan(redis)?;
        transaction(&deployment, redis)?;
        publish_and_subscribe(&deployment, redis)?;
        blocking(&deployment, redis)?;
        assert_eq!(redis.client_id::<i64>()?, id);
    }
    caching(&deployment)
}

#[test]
fn on_one_server() -> RedisResult<()> {
    check(Setup::Standalone)
}

#[test]
fn on_a_cluster() -> RedisResult<()> {
    check(Setup::Cluster)
}

#[test]
fn in_cluster_mode() -> RedisResult<()> {
    let deployment = Deployment::start(Setup::ClusterMode);
    for protocol in ["resp2", "resp3"] {
        let client = ClusterClient::builder([url(&deployment, protocol)]).retries(0).build()?;
        let redis = &mut client.get_connection()?;
        let id: redis::Value = redis.client_id()?;
        data_and_scripts(&deployment, redis)?;
        assert_eq!(redis.client_id::<redis::Value>()?, id);
    }
    Ok(())
}
