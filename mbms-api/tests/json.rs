//! The JSON form of a flow is a released interface.

use mbms_api::{Closing, Flow, Name, Refusal, RefusalCode, RohcProfile};
use serde_json::{Value, json};

fn full_flow() -> Value {
    json!({
        "input": {"address": "232.1.1.1:927", "senders": ["192.0.2.0/24", "2001:db8::1/128"],
                  "source_port": 4000, "interface": "sgimb0"},
        "rohc": {"max_cid": 15, "rules": [{
            "filter": {"source": "10.0.0.0/8", "source_port": 1, "destination": "239.1.1.1/32", "destination_port": 5004},
            "profile": "0x0101", "full_header_period_ms": 320}]},
        "max_bit_rate": 64000,
        "sync": {"sequence_ms": 40, "msp_ms": 320, "period_ms": 593_920, "delay_ms": 100,
                 "epoch_ms": 315_964_800_000_u64, "closing": "type3", "closing_repeats": 2},
        "teid": 7,
        "output": {"destination": "[ff3e::1]:2152", "source": "2001:db8::2", "source_port": 2152,
                   "interface": "m1", "dscp": 46, "ttl": 16},
    })
}

#[test]
fn every_field_reads_and_writes_under_its_released_name() {
    let flow: Flow = serde_json::from_value(full_flow()).unwrap();
    assert_eq!(flow.validate(), Ok(()));
    assert_eq!(serde_json::to_value(&flow).unwrap(), full_flow());
    assert_eq!(flow.sync.unwrap().closing, Closing::Type3);

    let rule = &flow.rohc.unwrap().rules[0];
    let matches = |from: &str, to: &str| {
        rule.filter
            .matches(from.parse().unwrap(), to.parse().unwrap())
    };
    assert_eq!(rule.profile, RohcProfile::RtpV2);
    assert!(matches("10.9.9.9:1", "239.1.1.1:5004"));
    assert!(!matches("11.9.9.9:1", "239.1.1.1:5004") && !matches("10.9.9.9:2", "239.1.1.1:5004"));
    assert!(!matches("10.9.9.9:1", "239.1.1.2:5004") && !matches("10.9.9.9:1", "239.1.1.1:5005"));
}

#[test]
fn a_bad_value_is_refused_with_its_field() {
    let v1_rule = json!({"filter": {}, "profile": "0x0001"});
    let v2_rule = json!({"filter": {}, "profile": "0x0102"});
    for (field, value) in [
        ("input.address", json!("0.0.0.0:927")),
        ("input.address", json!("232.1.1.1:0")),
        ("input.address", json!("[::ffff:232.1.1.1]:927")),
        ("input.senders", json!([])),
        ("input.senders", json!(vec!["10.0.0.0/8"; 9])),
        ("input.source_port", json!(0)),
        ("rohc.max_cid", json!(16384)),
        ("rohc.rules", json!([v1_rule, v2_rule])),
        ("rohc.rules", json!(vec![&v1_rule; 4097])),
        ("max_bit_rate", json!(0)),
        ("sync.sequence_ms", json!(0)),
        ("sync.sequence_ms", json!(45)),
        ("sync.msp_ms", json!(100)),
        ("sync.period_ms", json!(600_320)),
        ("sync.period_ms", json!(1000)),
        ("sync.delay_ms", json!(u32::MAX)),
        ("sync.epoch_ms", json!(u64::MAX)),
        ("sync.closing_repeats", json!(255)),
        ("teid", json!(0)),
        ("output.destination", json!("[::]:2152")),
        ("output.source", json!("192.0.2.2")),
        ("output.dscp", json!(64)),
        ("output.ttl", json!(0)),
    ] {
        let mut flow = full_flow();
        *flow
            .pointer_mut(&format!("/{}", field.replace('.', "/")))
            .unwrap() = value;
        let error = serde_json::from_value::<Flow>(flow)
            .unwrap()
            .validate()
            .unwrap_err();
        assert_eq!(error.field, field);
    }
}

#[test]
fn a_name_cannot_leave_its_place_in_a_url() {
    assert!("000001-00f110_7".parse::<Name>().is_ok());
    for text in ["", "..", "a/b", "a?b", "a b", "a\n", "é", &"a".repeat(65)] {
        assert!(text.parse::<Name>().is_err(), "{text:?}");
    }
}

#[test]
fn a_refusal_from_a_later_release_can_be_read() {
    let refusal: Refusal =
        serde_json::from_value(json!({"code": "new", "message": "no", "more": 1})).unwrap();
    assert_eq!(refusal.code, RefusalCode::Other);
}
