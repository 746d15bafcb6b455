//! Keys that twemproxy has placed are found where they lie.

use std::process::{Command, Stdio};

use respool_tests::process::{Port, Process, program};
use respool_tests::{encode, eventually};

use super::*;

const HASHES: [&str; 12] = [
    "one_at_a_time",
    "md5",
    "crc16",
    "crc32",
    "crc32a",
    "fnv1_64",
    "fnv1a_64",
    "fnv1_32",
    "fnv1a_32",
    "hsieh",
    "murmur",
    "jenkins",
];

/// Of every length up to 40, with bytes above 127, and with tags of every shape.
fn keys() -> Vec<Vec<u8>> {
    let mut random = fastrand::Rng::with_seed(11211);
    let binary: Vec<Vec<u8>> =
        (0..200).map(|n| (0..=n % 40).map(|_| random.u8(..)).collect()).collect();
    let text = (0..20).flat_map(|n| {
        [
            format!("user:{n}"),
            format!("用户:é{n}"),
            format!("a{{t{n}}}b"),
            format!("{{}}{n}"),
            format!("{{open{n}"),
        ]
    });
    binary.into_iter().chain(text.map(String::into_bytes)).collect()
}

#[test]
fn every_hash_and_distribution_agrees_with_nutcracker() {
    let servers = [(); 3].map(|()| Redis::start());
    // Neither in the order of their names, nor of equal weight.
    let members = [("shard-10", 1), ("shard-9", 3), ("b", 7)];
    let (keys, dir) = (keys(), tempfile::tempdir().unwrap());
    let settings = HASHES
        .iter()
        .flat_map(|&hash| ["ketama", "modula"].map(|distribution| (hash, distribution)));
    for (round, (hash, distribution)) in settings.enumerate() {
        let (named, tagged) = (round % 3 != 0, round % 4 < 2);
        let (port, stats) = (Port::claim(), Port::claim());
        let mut yaml = format!(
            "pool:\n  listen: 127.0.0.1:{}\n  redis: true\n  hash: {hash}\n  distribution: {distribution}\n",
            port.number
        );
        let mut toml = format!(
            "[pools.main]\nkind = 'sharded'\nscheme = 'twemproxy'\nhash = '{hash}'\ndistribution = '{distribution}'\n"
        );
        toml += &format!("signed_chars = {}\n", std::ffi::c_char::MIN != 0);
        if tagged {
            yaml += "  hash_tag: \"{}\"\n";
            toml += "hash_tag = '{}'\n";
        }
        yaml += "  servers:\n";
        for (server, (name, weight)) in servers.iter().zip(members) {
            server.client().ok("FLUSHALL");
            yaml +=
                &format!("   - {}:{weight} {}\n", server.address(), if named { name } else { "" });
            toml += &format!(
                "[[pools.main.groups]]\nnodes = ['{}']\nweight = {weight}\n",
                server.address()
            );
            toml.extend(named.then(|| format!("name = '{name}'\n")));
        }
        let file = dir.path().join("nutcracker.yml");
        std::fs::write(&file, yaml).unwrap();
        let mut command = Command::new(program("nutcracker"));
        command.arg("-c").arg(&file).args(["-a", "127.0.0.1", "-s", &stats.number.to_string()]);
        let _nutcracker = Process::spawn(command.stderr(Stdio::null()));

        let mut old = eventually("nutcracker listens", || {
            Client::try_connect(&format!("127.0.0.1:{}", port.number)).ok()
        });
        old.write(
            &keys.iter().flat_map(|key| encode(&[b"SET".as_slice(), key, key])).collect::<Vec<_>>(),
        );
        keys.iter().for_each(|_| assert_eq!(old.read(), "OK"));

        let proxy = Proxy::builder().config(&toml).workers(1).start();
        let mut request = vec![b"MGET".to_vec()];
        request.extend(keys.iter().cloned());
        for (key, value) in keys.iter().zip(proxy.client().call(&request).items()) {
            assert!(
                !value.is_nil() && value.bytes() == key,
                "{hash}, {distribution}: {} is not found",
                key.escape_ascii()
            );
        }
    }
}
