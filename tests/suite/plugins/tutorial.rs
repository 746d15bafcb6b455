//! Follows `docs/plugins.md`, by running its code blocks in a folder outside the workspace.

use std::fs;
use std::process::Command;

use super::*;

/// The code blocks of the tutorial, each with its language.
fn blocks() -> Vec<(String, String)> {
    let page = fs::read_to_string(artifacts::workspace().join("docs/plugins.md")).unwrap();
    let tutorial = page.split("\n## ").find(|part| part.starts_with("Your first plugin")).unwrap();
    let blocks = tutorial.split("```").skip(1).step_by(2).flat_map(|block| block.split_once('\n'));
    blocks.map(|(language, code)| (language.into(), code.into())).collect()
}

#[test]
fn the_tutorial_gives_a_plugin_that_loads_and_answers() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let home = tempfile::tempdir().unwrap();
    // Kept from run to run, so that the dependencies are built once.
    let build = artifacts::binary().parent().unwrap().with_file_name("tutorial");
    fs::create_dir_all(&build).unwrap();

    let (mut script, mut expected) = (String::new(), String::new());
    for (language, code) in blocks() {
        match &*language {
            "sh" => script += &code,
            "text" => expected += &code,
            "rust" => {
                let bundled = artifacts::workspace().join("plugins/hello/src/lib.rs");
                assert_eq!(code, fs::read_to_string(bundled).unwrap());
                script += &format!("cat >src/lib.rs <<'END'\n{code}END\nln -s {build:?} target\n");
            }
            other => panic!("a block of {other}"),
        }
    }
    // The one difference: this proxy is not on the default port.
    let script = script.replace("7379", proxy.address().rsplit_once(':').unwrap().1);
    let mut shell = Command::new("bash");
    shell.args(["-euc", &script]).current_dir(home.path()).env_remove("CARGO_TARGET_DIR");
    shell.env("RESPOOL", artifacts::workspace()).env("LIBRARIES", proxy.dir.path().join("lib"));
    let output = shell.output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
    assert!(printed.contains("test it_greets ... ok") && printed.ends_with(&expected), "{printed}");
}
