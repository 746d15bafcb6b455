//! Reaching a proxy and logging in.

use respool_tests::Authority;

use super::*;

#[test]
fn the_password_comes_from_a_file_the_environment_or_the_config() {
    let redis = Redis::start();
    let proxy = guarded(&redis).start();
    let status = || respoolctl(&["status", "--timeout", "60s", "--proxy", proxy.address()]);
    run(&mut status()).exits(4).says(&[proxy.address(), "--password-file"]);
    run(status().env("RESPOOL_PASSWORD", "open-sesame!")).exits(4).says(&["WRONGPASS"]);
    run(status().env("RESPOOL_PASSWORD", PASSWORD)).exits(0);
    run(status().arg("--config").arg(proxy.config_path())).exits(0);

    let file = proxy.dir.path().join("password");
    let from_file =
        || run(status().env("RESPOOL_PASSWORD", "loses").arg("--password-file").arg(&file));
    from_file().exits(1).says(&["cannot read", "password"]);
    fs::write(&file, "\n").unwrap();
    from_file().exits(1).says(&["is empty"]);
    fs::write(&file, format!("\u{feff}{PASSWORD}\r\n")).unwrap();
    from_file().exits(0);

    let url = format!("redis://admin:{PASSWORD}@{}", proxy.address());
    run(&mut respoolctl(&["status", "--proxy", &url])).exits(2).says(&["holds no login"]);
}

#[test]
fn at_a_terminal_the_password_is_asked_for_and_not_shown() {
    let redis = Redis::start();
    let proxy = guarded(&redis).start();
    let mut terminal = Terminal::run(&format!("status --proxy {}", proxy.address()));
    terminal.wait_for("Admin password: ");
    terminal.wait_until_echo_is_off();
    terminal.press(&format!("{PASSWORD}\n"));
    terminal.wait_for("GENERATION");
    assert!(terminal.process.wait().success());
    assert!(!terminal.shown().contains(PASSWORD));
}

#[test]
fn the_config_leads_to_a_unix_socket_and_tls_is_verified() {
    let (redis, authority, stranger) = (Redis::start(), Authority::create(), Authority::create());
    let (server, client) = (authority.issue("localhost"), authority.issue("operator"));
    let (ca, cert, key) = (authority.ca(), server.cert, server.key);
    let proxy = guarded(&redis)
        .listeners(&format!(
            "[[listener]]\naddress = '127.0.0.1:0'\n\
             tls = {{ cert = '{cert}', key = '{key}', client_ca = '{ca}' }}\n\
             [[listener]]\naddress = 'unix:proxy.sock'"
        ))
        .start();
    let mut by_config = respoolctl(&["status", "--timeout", "60s", "--config"]);
    run(by_config.arg(proxy.config_path())).exits(0).says(&["unix:", "proxy.sock"]);

    let over_tls = |ca: &str, name: &str, more: &[&str]| {
        ctl(&[&proxy], &[&["status", "--tls-ca", ca, "--tls-server-name", name], more].concat())
    };
    let identity = ["--tls-cert", &client.cert, "--tls-key", &client.key];
    over_tls(&ca, "localhost", &identity).exits(0);
    over_tls(&ca, "localhost", &[]).exits(3);
    over_tls(&ca, "elsewhere", &identity).exits(3).says(&["TLS", "not valid for name"]);
    over_tls(&stranger.ca(), "localhost", &identity).exits(3).says(&["TLS", "certificate"]);
    ctl(&[&proxy], &["status"]).exits(3);
}

#[test]
fn what_is_absent_silent_or_not_a_proxy_is_named() {
    let (redis, (_port, absent)) = (Redis::start(), nowhere());
    let status = |address: &str, timeout| {
        run(&mut respoolctl(&["status", "--proxy", address, "--timeout", timeout]))
    };
    status(&absent, "60s").exits(3).says(&[&absent, "refused"]);
    status(&redis.address(), "60s").exits(1).says(&["not respool"]);
    redis.process.signal(Signal::SIGSTOP);
    status(&redis.address(), "50ms").exits(3).says(&["no answer within 50ms"]);
    status(&absent, "soon").exits(2).says(&["such as 500ms"]);
}

#[test]
fn a_generated_password_opens_the_tenant_that_has_its_hash() {
    let made = run(&mut respoolctl(&["keygen"])).exits(0);
    let line = made.out.lines().find(|line| line.starts_with("password = ")).unwrap();
    let password = made.out.lines().find(|line| line.len() == 64).unwrap();
    let other = run(&mut respoolctl(&["keygen", "--json"])).exits(0).json();
    assert_ne!(other["password"], password);

    let redis = Redis::start();
    let tenants =
        format!("[tenants.a]\n{line}\n[tenants.b]\npassword = {{ sha256 = {} }}", other["sha256"]);
    let proxy = guarded(&redis).config(&tenants).start();
    proxy.client().ok(&format!("AUTH a {password}"));
    proxy.client().ok(&format!("AUTH b:{}", other["password"].as_str().unwrap()));
    proxy.client().run(&format!("AUTH b {password}")).assert_error(&["WRONGPASS"]);
}
