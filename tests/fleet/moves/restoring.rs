//! etcd loses what it knew of a move.

use super::*;

#[test]
fn proxies_keep_the_layout_that_etcd_has_lost_and_a_manager_writes_it_back() {
    let estate = Estate::start("");
    let (mut manager, fleet) = (estate.manager(), &estate.fleet);
    let (before, load) = (fill(&mut estate.proxies[0].client()), estate.load());
    let layout = || fleet.stored("wanted/routing/layout/").remove("main").unwrap_or_default();
    let first = layout();
    estate.begin_paused(HALF, "b");
    let key = "/respool/test/state/wanted/routing/layout/main";
    let wait_for_proxies = || {
        let stored = fleet.etcd.ctl(&["get", key, "-w", "fields"]);
        let follows = |proxy| {
            let at = &fleet.report_of(proxy)["routing"]["layout/main"];
            stored.contains(&format!("\"ModRevision\" : {at}\n"))
        };
        wait_until("the proxies follow", || estate.proxies.iter().all(follows));
    };
    wait_for_proxies();
    manager.process.kill();

    for prefix in ["wanted/", "jobs/", "pace/"] {
        fleet.etcd.ctl(&["del", "--prefix", &format!("/respool/test/state/{prefix}")]);
    }
    wait_until("status names it", || fleet.ctl_fails(&["status"]).contains("lost the layout"));
    let text = std::fs::read_to_string(fleet.dir.path().join("fleet.toml")).unwrap();
    fleet.write("other.toml", &(text + "# other"));
    assert!(fleet.ctl_fails(&["config", "apply", "other.toml"]).contains("cannot be compared"));
    fleet.ctl(&["config", "apply", "fleet.toml", "--watch=300ms"]);
    load.assert_progress();
    let _manager = estate.manager();
    estate.wait_for_job("stage", "done");
    wait_for_proxies();

    // As from a snapshot.
    let last = layout();
    fleet.etcd.ctl(&["put", key, &first.to_string()]);
    wait_until("it is written back", || layout() == last);
    load.assert_progress();
    load.finish();
    estate.assert_placed(|slot| slot < 8192);
    assert_eq!(read_all(&mut estate.proxies[1].client()), before);
}
