//! What each command answers.

use respool_longset_builder::{build, mix};

use super::*;

#[test]
fn every_kind_of_id_can_be_added_found_and_removed() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let ids = [0, -1, 1 << 53, (1 << 53) + 1, i64::MIN, i64::MAX];
    for mut client in [proxy.client(), proxy.resp3_client()] {
        let on_nothing = ["LSCARD s", "LSISMEMBER s 0", "LSMEMBERS s", "LSREM s 0", "EXISTS s"];
        assert_eq!(client.pipeline(&on_nothing), ["0", "0", "[]", "0", "0"]);
        for id in ids {
            let steps = ["LSISMEMBER", "LSADD", "LSADD", "LSISMEMBER"];
            assert_eq!(
                client.pipeline(&steps.map(|it| format!("{it} s {id}"))),
                ["0", "1", "0", "1"]
            );
        }
        assert_eq!(members(&mut client, "s"), ids.into());
        assert_eq!(client.run(&format!("LSREM s 5 0{}", spaced(ids))), "6");
        assert_eq!(client.pipeline(&["LSCARD s", "DEL s"]), ["0", "1"], "an empty set stays");
    }
}

#[test]
fn a_full_set_refuses_all_of_an_add_until_it_is_rebuilt() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok(&format!("LSCREATE s{}", spaced(0..16)));
    assert_eq!(checked_capacity(&mut client, "s"), 17);
    let before = client.run("GET s");
    client.run("LSADD s 16 17").assert_error(&["-LSFULL", "rebuild"]);
    assert_eq!(client.run("GET s"), before);
    assert_eq!(client.pipeline(&["LSADD s 3 16 16", "LSADD s 16"]), ["1", "0"]);

    let larger = respool_longset_builder::build_with_room(&Vec::from_iter(0..17), 34).unwrap();
    assert_eq!(load(&mut client, "s", &larger), "OK");
    assert_eq!(client.run(&format!("LSADD s{}", spaced(0..34))), "17");
}

#[test]
fn growing_doubles_a_set_and_keeps_its_expiry() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).config(GROW).start();
    let mut client = proxy.client();
    client.ok(&format!("LSCREATE s{}", spaced(0..16)));
    assert_eq!(client.run("EXPIREAT s 99999999999"), "1");
    assert_eq!(client.run("LSADD s 0 16 17 17"), "2");
    assert!((32..48).contains(&checked_capacity(&mut client, "s")));
    assert_eq!(client.run(&format!("LSADD s{}", spaced(0..2000))), "1982");
    assert_eq!(members(&mut client, "s"), (0..2000).collect());
    assert_eq!(client.run("EXPIRETIME s"), "99999999999");
}

#[test]
fn ids_that_crowd_one_slot_are_refused_or_scattered() {
    let redis = Redis::start();
    let length = u64::from(respool_longset_builder::length_for(130));
    let ids = spaced((0..).filter(|&id| (mix(id) & 0xFFFF_FFFF).is_multiple_of(length)).take(130));
    let mut replies = ["", GROW].into_iter().map(|config| {
        proxy_to(&[redis.address()]).config(config).start().client().run(&format!("LSADD s{ids}"))
    });
    replies.next().unwrap().assert_error(&["-LSFULL"]);
    assert_eq!(redis.client().run("EXISTS s"), "0");
    assert_eq!(replies.next().unwrap(), "130");
    checked_capacity(&mut redis.client(), "s");
}

#[test]
fn bad_input_is_refused_and_changes_nothing() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("LSCREATE s 1");
    for command in ["LSCREATE s 2", "LSADD s 2", "LSREM s 1", "LSISMEMBER s"] {
        for id in ["", "x", "1.0", "9223372036854775808"] {
            client.run(&format!("{command} {id}")).assert_error(&["not an integer"]);
        }
    }
    client.run(&format!("LSREM s{}", spaced(0..50_001))).assert_error(&["at most 50000"]);
    let good = build(&[2, 3]).unwrap();
    let edited = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    let blobs = [
        (Vec::new(), "header"),
        (good[..good.len() - 1].into(), "222 bytes"),
        (edited(4, 2), "version 2"),
        (edited(8, 24), "prime"),
        (edited(12, 1), "header says 1"),
        (edited(16, good[16] + 2), "slot 0"),
    ];
    for (blob, cause) in &blobs {
        load(&mut client, "s", blob).assert_error(&["malformed longset", cause]);
    }
    assert_eq!(members(&mut client, "s"), [1].into());

    client.run("SADD other 1");
    for blob in [None].into_iter().chain(blobs[..4].iter().map(|(blob, _)| Some(blob))) {
        blob.inspect(|blob| assert_eq!(client.call(&[b"SET".as_slice(), b"other", blob]), "OK"));
        let before = client.run("DUMP other");
        for command in [
            "LSADD other 1",
            "LSREM other 2",
            "LSISMEMBER other 2",
            "LSCARD other",
            "LSMEMBERS other",
        ] {
            client.run(command).assert_error(&["-WRONGTYPE"]);
        }
        assert_eq!(client.run("DUMP other"), before);
    }
}

#[test]
fn a_server_that_is_out_of_memory_still_reads_and_removes() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("LSCREATE s 1 2");
    redis.client().ok("CONFIG SET maxmemory 1");
    client.run("LSADD s 3").assert_error(&["OOM"]);
    assert_eq!(client.pipeline(&["LSREM s 1", "LSISMEMBER s 2", "LSMEMBERS s"]), ["1", "1", "[2]"]);
}

#[test]
fn a_tenants_sets_are_in_its_namespace_and_never_compressed() {
    let redis = Redis::start();
    let tenant = "[tenants.orders]\npassword = 'p'\nnamespace = 'orders'\nkeys = ['s*']\n\
        compression = { codec = 'lz4', min_size = '64B' }";
    let proxy = proxy_to(&[redis.address()]).config(tenant).config(GROW).start();
    let mut client = proxy.client();
    client.ok("AUTH orders p");
    client.ok("LSCREATE s 1");
    assert_eq!(client.run(&format!("LSADD s{}", spaced(0..100))), "99");
    assert_eq!(client.pipeline(&["LSREM s 1", "LSISMEMBER s 2", "LSCARD s"]), ["1", "1", "99"]);
    checked_capacity(&mut redis.client(), "orders:c97z:s");
    client.run("LSADD theirs 1").assert_error(&["NOPERM"]);
}
