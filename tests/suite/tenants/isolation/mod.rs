//! Logins, rights and namespaces.

mod config;
mod differential;
mod logins;
mod loopholes;
mod messages;
mod namespaces;
mod reloads;
mod rights;
mod scripts;
mod table;

use std::collections::BTreeMap;

use respool_tests::{Client, Proxy, ProxyBuilder, Redis, Value, wait_until};

const ORDERS: &str = "orders:c97z:";
const ALL: &str = "commands = ['+@all']";

/// Its password is `pw`.
fn tenant(name: &str, keys: &str) -> String {
    format!("[tenants.{name}]\npassword = 'pw'\n{keys}\n")
}

fn with_admin(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).config("[admin]\npassword = 'pw'")
}

/// `orders` and `other`, each with a namespace and every command. `keys` are added to `orders`.
fn two_tenants(nodes: &[String], keys: &str) -> Proxy {
    with_admin(nodes)
        .config(&tenant("orders", &format!("namespace = 'orders'\n{ALL}\n{keys}")))
        .config(&tenant("other", &format!("namespace = 'other'\n{ALL}")))
        .start()
}

#[track_caller]
fn login(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {name} pw"));
    client
}

/// A field of PROXY TENANTS.
fn reported(proxy: &Proxy, name: &str, field: &str) -> String {
    let rows = login(proxy, "admin").run("PROXY TENANTS");
    rows.items().iter().find(|row| row["name"] == name).unwrap()[field].to_string()
}

/// Creates `orders`'s script user as the manual says.
fn add_script_user(proxy: &Proxy, server: &Redis, password: &str) {
    let rule = reported(proxy, "orders", "script_acl");
    server.client().ok(&format!("ACL SETUSER runner on >{password} {rule}"));
}

const SCRIPT_USER: &str = "scripts = { username = 'runner', password = 'run' }";

/// Sends the commands in one write. Each reply must be the text beside it, or, for an error,
/// start with that.
#[track_caller]
fn expect(client: &mut Client, steps: &[(&str, &str)]) {
    let lines: Vec<_> = steps.iter().map(|(line, _)| line).collect();
    for (reply, (line, wanted)) in client.pipeline(&lines).into_iter().zip(steps) {
        let is_the_error = wanted.starts_with('-') && reply.to_string().starts_with(wanted);
        assert!(reply == *wanted || is_the_error, "{line}: {reply} is not {wanted}");
    }
}

fn sorted(list: &Value) -> Vec<String> {
    let mut items: Vec<_> = list.items().iter().map(Value::to_string).collect();
    items.sort();
    items
}

fn wait_for_blocked(server: &Redis, count: usize) {
    wait_until("so many are blocked", || server.info("blocked_clients") == count.to_string());
}

/// The digest of each key in the first databases that is not `orders`'s.
fn outside_orders(server: &mut Client, databases: u32) -> BTreeMap<(u32, String), String> {
    let mut digests = BTreeMap::new();
    for database in 0..databases {
        let replies = server.pipeline(&[&*format!("SELECT {database}"), "KEYS *"]);
        let mut keys = sorted(&replies[1]);
        keys.retain(|key| !key.starts_with(ORDERS));
        let values = server.call(&[&["DEBUG".into(), "DIGEST-VALUE".into()], &keys[..]].concat());
        let keys = keys.into_iter().map(|key| (database, key));
        digests.extend(keys.zip(values.items().iter().map(Value::to_string)));
    }
    digests
}

/// A client of `other` that hears of every change to its keys, and every message to its channels.
struct Listener(Client);

impl Listener {
    fn start(proxy: &Proxy) -> Self {
        let mut client = login(proxy, "other");
        client.run("HELLO 3");
        client.ok("CLIENT TRACKING ON BCAST");
        assert_eq!(client.run("PSUBSCRIBE *"), "[psubscribe, *, 1]");
        assert_eq!(client.run("SUBSCRIBE secret-channel"), "[subscribe, secret-channel, 2]");
        Self(client)
    }

    #[track_caller]
    fn assert_heard_nothing(mut self, proxy: &Proxy) {
        login(proxy, "other").run("PUBLISH end now");
        assert_eq!(self.0.read(), "[pmessage, *, end, now]");
    }
}
