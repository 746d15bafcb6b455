//! Every way in which an upgrade is refused. Each names its cause, and traffic goes on.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use respool_tests::Redis;
use respool_tests::artifacts::{self, faulty};

use super::*;

/// Runs `attempts` under load, and checks that the first generation serves throughout.
fn under_load(shell: &str, attempts: impl FnOnce(&Proxy, &mut dyn FnMut(&str, &[&str]))) {
    let redis = Redis::start();
    let mut proxy = quiet_proxy(&[redis.address()]).shell(shell).start();
    proxy.expects_errors = true;
    let (mut admin, load) = (proxy.client(), load_on(&proxy));
    attempts(&proxy, &mut |path, cause| {
        upgrade_to(&mut admin, path).assert_error(cause);
        assert_eq!(generation(&proxy), 1);
        let history = admin.run("PROXY GENERATIONS");
        let last = history.items().last().unwrap();
        assert!(last["state"] == "refused" && last["cause"].text().contains(cause[0]), "{last}");
        load.assert_progress();
    });
    load.finish();
    assert_eq!(proxy.status()["logic_panics"], 0);
}

fn real_logic() -> Vec<u8> {
    fs::read(artifacts::logic()).unwrap()
}

#[test]
fn a_file_that_is_no_logic_library() {
    under_load("", |proxy, refused| {
        let logic = real_logic();
        refused("missing.so", &["No such file", "missing.so"]);
        refused(&proxy.install("empty.so", b""), &["it is empty"]);
        for length in [3, 40, 4096, logic.len() / 2, logic.len() - 1] {
            refused(&proxy.install("cut.so", &logic[..length]), &["truncated"]);
        }
        refused(&proxy.install("text.so", b"not a library"), &["no ELF header"]);
        refused(".", &["not a regular file"]);
        refused(
            &proxy.install("program.so", &fs::read("/bin/true").unwrap()),
            &["the system cannot load it"],
        );

        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let foreign = maps.split_whitespace().find(|word| word.contains("/libgcc_s")).unwrap();
        refused(
            &proxy.install("foreign.so", &fs::read(foreign).unwrap()),
            &["not a respool library"],
        );

        let mut other_machine = logic;
        other_machine[18] ^= 0x55;
        refused(&proxy.install("other.so", &other_machine), &["another kind of processor"]);
        let copies = fs::read_dir(proxy.dir.path().join("state/libraries")).unwrap();
        assert_eq!(copies.count(), 1, "a refused file leaves no copy behind");
    });
}

#[test]
fn a_library_that_does_not_fit() {
    under_load("", |proxy, refused| {
        let mut with =
            |fault, cause: &[&str]| refused(&proxy.install("x.so", &faulty(fault)), cause);
        with("other-layout", &["another ABI", "layout of table logic.1"]);
        with("no-table", &["another ABI"]);
        with("reads-only-next", &["state of version 2 is in use"]);
        with("rejects-config", &["rejects the config", "no use for that config"]);
        with("crash-on-load", &["crashed while loading", "SIGABRT"]);
        with("exit-on-load", &["ended the process while loading"]);
        with("resume-fails", &["resume failed on worker 1", "cannot take over"]);
        with("resume-panics", &["resume failed on worker 1", "a bug in resume"]);
    });
}

#[test]
fn a_library_that_hangs() {
    under_load("probe_timeout = '3s'", |proxy, refused| {
        refused(&proxy.install("x.so", &faulty("hang-on-load")), &["hung while loading"]);
        refused(&proxy.install("x.so", &faulty("hang-in-start")), &["hung while loading"]);
    });
}

#[test]
fn a_worker_that_is_late_for_the_swap() {
    under_load("swap_timeout = '200ms'", |proxy, refused| {
        refused(
            &proxy.install("x.so", &faulty("resume-is-slow")),
            &["not ready within swap_timeout"],
        );
    });
}

#[test]
fn a_file_that_is_not_to_be_trusted() {
    under_load("", |proxy, refused| {
        let outside = proxy.dir.path().join("lib-outside.so");
        fs::write(&outside, real_logic()).unwrap();
        refused(outside.to_str().unwrap(), &["outside library_dirs"]);
        refused("../lib-outside.so", &["outside library_dirs"]);
        symlink(&outside, proxy.dir.path().join("lib/link.so")).unwrap();
        refused("link.so", &["outside library_dirs"]);

        let open = proxy.install("open.so", &real_logic());
        fs::set_permissions(&open, Permissions::from_mode(0o666)).unwrap();
        refused(&open, &["other users could have written it", "mode 666"]);

        let folder = proxy.dir.path().join("lib/open");
        fs::create_dir(&folder).unwrap();
        fs::set_permissions(&folder, Permissions::from_mode(0o777)).unwrap();
        refused(
            &proxy.install("open/x.so", &real_logic()),
            &["other users could have written it", "mode 777"],
        );
    });
}

#[test]
fn a_caller_who_is_not_admin() {
    let redis = Redis::start();
    let proxy = quiet_proxy(&[redis.address()]).config("[admin]\npassword = 'hunter2'").start();
    let (mut client, load) = (proxy.client(), load_on(&proxy));
    let assert_refused = |client: &mut Client| {
        for command in
            ["UPGRADE", "PROXY ROLLBACK", "PROXY GENERATIONS", "PROXY RELOAD", "PROXY NODES"]
        {
            client.run(command).assert_error(&["NOPERM", "admin login"]);
        }
    };
    assert_refused(&mut client);
    client.run("AUTH admin hunter").assert_error(&["WRONGPASS"]);
    assert_refused(&mut client);
    assert_eq!(generation(&proxy), 1);

    client.ok("AUTH admin hunter2");
    assert_eq!(client.run("UPGRADE")["generation"], "2");
    assert_eq!(client.run("UPGRADE")["generation"], "3", "the login outlives the upgrade");
    assert_eq!(client.run("RESET"), "RESET");
    assert_refused(&mut client);
    load.finish();
    assert!(!proxy.log().contains("hunter"));
}

#[test]
fn an_old_record_keeps_out_a_library_that_cannot_read_it() {
    let redis = Redis::start();
    let mut proxy = quiet_proxy(&[redis.address()]).start();
    proxy.expects_errors = true;
    let (mut admin, mut idle) = (proxy.client(), proxy.client());
    idle.ok("CLIENT SETNAME written-as-version-2");

    let bridge = upgrade_to(&mut admin, &proxy.install("bridge.so", &faulty("writes-next")));
    assert!(bridge["warning"].text().contains("a rollback is not possible"), "{bridge}");
    admin.run("PROXY ROLLBACK").assert_error(&["state of version 3 is in use"]);

    let next = proxy.install("next.so", &faulty("reads-only-next"));
    upgrade_to(&mut admin, &next).assert_error(&["state of version 2 is in use"]);
    idle.ok("QUIT");
    assert_eq!(upgrade_to(&mut admin, &next)["generation"], "3");
}
