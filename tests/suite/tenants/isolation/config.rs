//! Tenants that the config must not allow.

use super::*;

#[test]
fn a_tenant_that_could_see_anothers_keys_is_refused() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()])
        .config(&tenant("orders", "namespace = 'orders'"))
        .config(&tenant("other", "prefix = 'x:'"))
        .upgrades(false)
        .start();
    proxy.expects_errors = true;
    let good = std::fs::read_to_string(proxy.config_path()).unwrap();
    let reload = |keys: &str| {
        std::fs::write(proxy.config_path(), good.replace("prefix = 'x:'", keys)).unwrap();
        proxy.reload()
    };
    for (keys, cause) in [
        ("", "could see the keys"),
        ("prefix = 'ord'", "could see the keys"),
        ("prefix = 'orders:c97z:sub:'", "could see the keys"),
        ("namespace = 'orders'", "could see the keys"),
        ("prefix = 'x*'", "a prefix is not empty"),
        ("prefix = '__'", "__key"),
        ("namespace = 'a{b}'", "a namespace is"),
        ("prefix = 'x:'\ncommands = ['-flushal']", "no command"),
    ] {
        let error = reload(keys).unwrap_err();
        assert!(error.contains(cause), "{keys}: {error}");
    }
    reload("sees_other_tenants = true").unwrap();
    login(&proxy, "orders").ok("SET k 1");
    assert_eq!(login(&proxy, "other").run(&format!("GET {ORDERS}k")), "1");
}
