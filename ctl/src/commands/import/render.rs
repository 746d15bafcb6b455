//! The config for twemproxy's pools. Each of those has a port of its own, while all of a proxy's
//! listeners lead to the same pools. So only the first pool's clients are served as before.

use std::net::IpAddr;

use super::Notes;
use super::twemproxy::Pool;
use crate::output;
use crate::resp::Address;

/// The default rights, and the two dangerous commands that twemproxy passes on.
const COMMANDS: &str = r#"["+@all", "-@dangerous", "+info", "+sort", "+restore"]"#;

pub fn config(pools: &[Pool], with_passwords: bool, notes: &mut Notes) -> String {
    let [first, others @ ..] = pools else { return String::new() };
    let mut text = format!("[[listener]]\naddress = {}\n", address(&first.listen));
    if first.password.is_none() && !is_loopback(&first.listen) {
        text += "\n[server]\nprotected_mode = false\n";
        let open = "as before, anyone who reaches this address needs no password";
        notes.remark(&first.name, "listen", open);
    }
    let passwords: Vec<_> = pools.iter().map(|it| password(it, with_passwords, notes)).collect();
    for (pool, password) in pools.iter().zip(&passwords) {
        text += &pool_table(pool, password.as_deref());
    }
    if !others.is_empty() {
        text += &format!("\n[routing]\npool = {}\n", quoted(&first.name));
    }
    for Pool { name, listen, .. } in others {
        let how = "run another proxy from --pool, or give the pool a tenant or a route";
        notes.action(name, "listen", format!("nothing listens on {listen}; {how}"));
    }
    if let Some(password) = &passwords[0] {
        text += &format!("\n[tenants.default]\npassword = {password}\ncommands = {COMMANDS}\n");
        let admin = "with a login in the config, respoolctl needs an [admin] password too";
        notes.remark(&first.name, "redis_auth", admin);
    }
    text
}

fn pool_table(pool: &Pool, password: Option<&str>) -> String {
    let Pool { name, hash, distribution, .. } = pool;
    let bare = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
    let key = if !name.is_empty() && name.chars().all(bare) { name.clone() } else { quoted(name) };
    let mut text = format!("\n[pools.{key}]\nkind = \"sharded\"\nscheme = \"twemproxy\"\n");
    text += &format!("hash = \"{hash}\"\ndistribution = \"{distribution}\"\n");
    text.extend(pool.hash_tag.as_ref().map(|tag| format!("hash_tag = {}\n", quoted(tag))));
    let signed = std::ffi::c_char::MIN != 0;
    text += &format!("signed_chars = {signed} # true if twemproxy ran on x86, false on ARM\n");
    text.extend(pool.timeout_ms.map(|ms| format!("timeout = \"{ms}ms\"\n")));
    text.extend(password.map(|password| format!("password = {password}\n")));
    text += "# Names and weights decide where keys are. Addresses may change.\ngroups = [\n";
    for server in &pool.servers {
        let (name, node, weight) = (quoted(&server.name), address(&server.address), server.weight);
        text += &format!("  {{ name = {name}, nodes = [{node}], weight = {weight} }},\n");
    }
    text + "]\n"
}

fn password(pool: &Pool, in_place: bool, notes: &mut Notes) -> Option<String> {
    let password = pool.password.as_ref()?;
    if in_place {
        return Some(quoted(password));
    }
    let file = format!("{}.password", pool.name.replace('/', "%2F"));
    let text = format!("put it into {file} beside the config, or import with --with-passwords");
    notes.action(&pool.name, "redis_auth", text);
    Some(format!("{{ file = {} }}", quoted(&file)))
}

fn is_loopback(address: &Address) -> bool {
    let Address::Tcp { host, .. } = address else { return true };
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

fn address(address: &Address) -> String {
    match address {
        Address::Unix(path) => quoted(&format!("unix:{}", path.display())),
        tcp => quoted(&tcp.to_string()),
    }
}

/// Such a JSON string is also a TOML string, and safe for a terminal.
fn quoted(text: &str) -> String {
    output::json(&text.into())
}
