//! The bytes that `docs/compression.md` specifies, checked with none of the proxy's code.

use respool_tests::{Proxy, Redis, artifacts};

use super::{get, log_in, one_server, set, tenant, transaction};

pub const MAGIC: &[u8] = &[0xF5, 0x52, 0x53, 0x50, 0x4C, 0x00];
/// In the order of their numbers.
const CODECS: [&str; 4] = ["none", "snappy", "lz4", "zstd"];

fn golden(name: &str) -> Vec<u8> {
    std::fs::read(artifacts::workspace().join("tests/golden").join(name)).unwrap()
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xEDB8_8320);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

fn with_header(version: u8, codec: usize, length: usize, payload: &[u8]) -> Vec<u8> {
    let start = [MAGIC, &[version, codec as u8], &(length as u32).to_le_bytes()].concat();
    let sum = crc32(&[&start, payload].concat());
    [&start[..], &sum.to_le_bytes(), payload].concat()
}

#[test]
fn the_golden_files_have_the_specified_header() {
    assert_eq!(crc32(b"123456789"), 0xCBF4_3926);
    let plain = golden("plain.json");
    for (number, codec) in CODECS.into_iter().enumerate() {
        let stored = golden(&format!("{codec}.bin"));
        assert_eq!(stored, with_header(1, number, plain.len(), &stored[16..]), "{codec}");
    }
    assert_eq!(golden("none.bin")[16..], plain);
}

#[test]
fn the_proxy_reads_the_golden_files_and_writes_the_same_header() {
    let (redis, plain) = (Redis::start(), golden("plain.json"));
    let tenants = CODECS.map(|it| tenant(it, &format!("compression = {{ codec = '{it}' }}")));
    let proxy = Proxy::to(&[redis.address()]).config(&tenants.concat()).start();
    let mut direct = redis.client();
    for (number, name) in CODECS.into_iter().enumerate() {
        let mut client = log_in(&proxy, name);
        for codec in CODECS {
            set(&mut direct, &format!("{name}:k"), &golden(&format!("{codec}.bin")));
            assert_eq!(get(&mut client, "k"), plain, "{name} reads {codec}");
            assert_eq!(client.run("STRLEN k").integer(), plain.len() as i64);
        }
        // A codec's next version may pick other bytes, so the payload is not compared.
        set(&mut client, "k", &plain);
        let stored = get(&mut direct, &format!("{name}:k"));
        let wrapped = with_header(1, number, plain.len(), &stored[16..]);
        assert_eq!(&stored, if name == "none" { &plain } else { &wrapped });
    }
}

#[test]
fn a_plain_value_that_starts_with_the_magic_comes_back_unchanged() {
    let (_redis, plain) = one_server("");
    log_in(&plain, "app")
        .call(&[b"SET", b"k".as_slice(), MAGIC])
        .assert_error(&["compression setting"]);
    for settings in ["compression = { codec = 'none' }", "compression = { codec = 'snappy' }"] {
        let (redis, proxy) = one_server(settings);
        let mut client = log_in(&proxy, "app");
        for value in [golden("zstd.bin"), [MAGIC, &[7; 900]].concat(), MAGIC.to_vec()] {
            set(&mut client, "k", &value);
            assert_eq!(get(&mut client, "k"), value);
            assert_eq!(client.run("MGET k").items()[0].bytes(), value);
        }
        assert_eq!(get(&mut redis.client(), "app:k"), with_header(1, 0, MAGIC.len(), MAGIC));
        client.call(&[b"APPEND", b"new".as_slice(), MAGIC]).assert_error(&["whole"]);
        client.call(&[b"SETRANGE", b"new".as_slice(), b"0", MAGIC]).assert_error(&["whole"]);
        assert_eq!(client.run("EXISTS new"), "0");
    }
}

#[test]
fn a_damaged_value_fails_only_its_own_read() {
    let (redis, length) = (Redis::start(), golden("plain.json").len());
    // Upgrades would add to the memory that is measured.
    let proxy = Proxy::to(&[redis.address()]).upgrades(false);
    let proxy = proxy.config(&tenant("app", "compression = { codec = 'lz4' }")).start();
    let (mut client, mut direct) = (log_in(&proxy, "app"), redis.client());
    client.ok("SET sound 1");
    let memory_before = proxy.process.peak_memory_bytes();
    for (number, codec) in CODECS.into_iter().enumerate() {
        let stored = golden(&format!("{codec}.bin"));
        let (payload, mut flipped) = (&stored[16..], stored.clone());
        flipped[40] ^= 1;
        let damaged = [
            flipped,
            stored[..10].to_vec(),
            stored[..stored.len() - 1].to_vec(),
            with_header(2, number, length, payload),
            with_header(1, 9, length, payload),
            with_header(1, number, length - 1, payload),
            with_header(1, number, 200 << 20, payload),
            with_header(1, number, u32::MAX as usize, payload),
            with_header(1, number, length, &[0xFF; 64]),
        ];
        for value in damaged {
            set(&mut direct, "app:k", &value);
            for line in ["GET k", "MGET sound k", "STRLEN k", "GETRANGE k 0 5"] {
                let replies = client.pipeline(&[line, "GET sound"]);
                replies[0].assert_error(&["compressed"]);
                assert_eq!(replies[1], "1");
            }
            let replies = transaction(&mut client, &["GET k", "GET sound"]);
            replies.items()[0].assert_error(&["compressed"]);
            assert_eq!(replies.items()[1], "1");
        }
    }
    assert!(proxy.process.peak_memory_bytes() < memory_before + (32 << 20));
}
