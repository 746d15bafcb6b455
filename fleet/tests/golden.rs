//! Records as format 1 stores them. Every later release reads them, so none here ever changes.

use respool_fleet::jobs::{Job, Pace};
use respool_fleet::{Layout, Order, Primaries, Report, Revision, decode, encode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

fn is_within(old: &Value, new: &Value) -> bool {
    match old.as_object() {
        Some(fields) => fields.iter().all(|(name, value)| is_within(value, &new[name])),
        None => old == new,
    }
}

#[track_caller]
fn survives<T: Serialize + DeserializeOwned>(json: &str) {
    let again = encode(&decode::<T>("golden", json).unwrap());
    let [old, new] = [json, &again].map(|text| serde_json::from_str(text).unwrap());
    assert!(is_within(&old, &new), "{again}");
}

#[test]
fn format_1_is_read_without_loss() {
    let config = r#"{"number":2,"text":"[pools]","by":"a@b","at":3,"note":"n"}"#;
    survives::<Revision>(config);
    for action in [
        &format!(r#""check","config":{config}"#),
        &format!(r#""try","config":{config}"#),
        r#""upgrade","path":"a.so","sha256":"ab","probation_ms":9"#,
        r#""keep","sha256":"ab""#,
        r#""rollback","sha256":"ab""#,
        r#""watch""#,
    ] {
        survives::<Order>(&format!(
            r#"{{"id":1,"by":"a@b","proxies":["h:1/2"],"action":{action}}}"#
        ));
    }
    survives::<Report>(
        r#"{"hostname":"h","link_id":9,"epochs":{"p":1},"listeners":["h:1"],"revision":2,"on_trial":true,"routing":{"layout/p":7},
        "refused":{"revision":3,"cause":"c"},"generation":4,"version":"1","sha256":"ab","panics":5,
        "unreachable":{"p":["h:2"]},"outcome":{"order":1,"error":"e","changed":true,"answer":{"a":1}},
        "traffic":{"at_ms":6,"requests":7,"errors":{"ERR":8}}}"#,
    );
    survives::<Report>(
        r#"{"config_sha256":"ab","kept_layouts":{"p":{"epoch":3}},
        "turned_away":{"p":{"h:2":"WRONGPASS"}},"traffic":{"dropped_clients":1}}"#,
    );
    survives::<Layout>(
        r#"{"epoch":1,"fenced":1,"slots":{"a":"0-9,20"},"added":{"b":["h:1"]},"removed":["c"],
        "moving":{"slots":"0-4","from":"a","to":"b","begun":true}}"#,
    );
    survives::<Primaries>(r#"{"groups":{"a":"h:2"},"fenced":{"a":["h:1"]}}"#);
    survives::<Job>(
        r#"{"pool":"p","slots":"0-4","from":"a","to":"b","by":"a@b","at":1,"stage":"copying",
        "keys_moved":2,"keys_expected":3,"remark":"r"}"#,
    );
    survives::<Pace>(r#"{"paused":true,"keys_per_second":9}"#);
}
