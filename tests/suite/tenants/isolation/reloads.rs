//! A reload applies to open connections at once.

use super::*;

/// Connections of `orders`, in each state.
struct Open {
    idle: Client,
    subscribed: Client,
    blocked: Client,
    in_multi: Client,
    proxy: Proxy,
    redis: Redis,
}

impl Open {
    fn then_reload(from: &str, to: &str) -> Self {
        let redis = Redis::start();
        let proxy = two_tenants(&[redis.address()], "# more");
        let [idle, mut subscribed, mut blocked, mut in_multi] =
            [(); 4].map(|()| login(&proxy, "orders"));
        subscribed.run("SUBSCRIBE news");
        blocked.send("BLPOP queue 0");
        wait_for_blocked(&redis, 1);
        in_multi.pipeline(&["MULTI", "SET k 1"]);
        let listener = Listener::start(&proxy);
        proxy.edit_config(from, to);
        proxy.reload().unwrap();
        listener.assert_heard_nothing(&proxy);
        Self { idle, subscribed, blocked, in_multi, proxy, redis }
    }

    #[track_caller]
    fn assert_waiting_ones_are_closed(&mut self) {
        assert_eq!(self.subscribed.read_to_end(), b"");
        assert_eq!(self.blocked.read_to_end(), b"");
        wait_for_blocked(&self.redis, 0);
    }
}

#[test]
fn a_removed_tenants_clients_are_closed() {
    let mut open = Open::then_reload("[tenants.orders]", "[tenants.renamed]");
    open.assert_waiting_ones_are_closed();
    assert_eq!(open.idle.read_to_end(), b"");
    assert_eq!(open.in_multi.read_to_end(), b"");
    open.proxy.assert_no_buffers();
}

#[test]
fn a_removed_right_ends_what_used_it() {
    for (from, to) in [
        ("# more", "keys = ['x']\nchannels = ['x']"),
        ("['+@all']\n# more", "['+@all -@write -subscribe']"),
    ] {
        let mut open = Open::then_reload(from, to);
        open.assert_waiting_ones_are_closed();
        expect(&mut open.idle, &[("SET k 1", "-NOPERM"), ("GET x", "nil")]);
        open.in_multi.run("EXEC").assert_error(&["EXECABORT"]);
    }
}

#[test]
fn a_new_namespace_ends_what_was_in_the_old_one() {
    let mut open = Open::then_reload("namespace = 'orders'", "prefix = 'new:'");
    open.assert_waiting_ones_are_closed();
    assert_eq!(open.in_multi.read_to_end(), b"");
    open.idle.ok("SET k 1");
    assert_eq!(open.redis.client().run("KEYS *"), "[new:k]");
}

#[test]
fn what_is_still_allowed_goes_on() {
    let mut open = Open::then_reload("# more", "keys = ['queue']\nchannels = ['news']");
    open.proxy.upgrade();
    open.idle.pipeline(&["PUBLISH news hello", "RPUSH queue job"]);
    assert_eq!(open.subscribed.read(), "[message, news, hello]");
    assert_eq!(open.blocked.read(), "[queue, job]");
}

#[test]
fn the_first_tenant_shuts_out_those_who_needed_no_login() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("# more").start();
    let (mut idle, mut subscribed) = (proxy.client(), proxy.client());
    idle.ok("SET k 1");
    subscribed.run("PSUBSCRIBE *");
    proxy.edit_config("# more", &tenant("orders", ""));
    proxy.reload().unwrap();
    idle.run("GET k").assert_error(&["NOAUTH"]);
    assert_eq!(subscribed.read_to_end(), b"");
}

#[test]
fn a_removed_admin_has_to_log_in_again() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let mut admin = login(&proxy, "admin");
    proxy.edit_config("[admin]\npassword = 'pw'", "");
    proxy.reload().unwrap();
    admin.run("KEYS *").assert_error(&["NOAUTH"]);
}
