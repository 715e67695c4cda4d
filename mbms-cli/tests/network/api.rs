//! The API's refusals and limits.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;

use mbms_api::{Backend, Flow, RefusalCode};

use crate::support::{Bed, Family, Plane, Sink, V4, name, numbered};

on_every_backend!(
    a_refused_flow_changes_nothing,
    the_table_takes_16384_flows_and_no_more,
    a_sending_socket_takes_no_port_that_the_same_request_needs,
);

#[track_caller]
fn assert_refused(plane: &Plane, id: u16, flow: &Flow, code: RefusalCode, words: &str) {
    let refusal = plane.try_put(id, flow).unwrap_err();
    assert!(
        refusal.code == code && refusal.message.contains(words),
        "{refusal:?}"
    );
}

fn a_refused_flow_changes_nothing(backend: Backend) {
    let bed = Bed::new();
    let (plane, sink, good) = (bed.start(backend), bed.sink(V4, 5000), V4.relay(5000));
    plane.put(1, &good);
    plane.put(2, &V4.relay(5001));
    let _other_program = Sink::new(&bed.mb2u, Family::at(V4.mb2u, 5002));
    let refused = |code, words, edit: fn(&mut Flow)| {
        let mut flow = good.clone();
        edit(&mut flow);
        assert_refused(&plane, 1, &flow, code, words);
    };
    refused(RefusalCode::Invalid, "output.dscp", |flow| {
        flow.output.dscp = 64
    });
    refused(RefusalCode::AddressInUse, "another flow", |flow| {
        flow.input = V4.input(5001)
    });
    refused(RefusalCode::AddressInUse, "another socket", |flow| {
        flow.input = V4.input(5002)
    });
    refused(RefusalCode::Host, "one of this host's", |flow| {
        flow.input.address = Family::at("192.0.2.200", 5000);
    });
    refused(RefusalCode::Host, "interface", |flow| {
        flow.input.address = Family::at(V4.group, 5000);
        flow.input.interface = Some("eth7".into());
    });
    assert_eq!(plane.flow(1).flow, good);
    bed.sender(V4, 5000).send_all(&numbered(0..3));
    sink.expect(&numbered(0..3));
}

fn the_table_takes_16384_flows_and_no_more(backend: Backend) {
    const FIRST: u16 = 10_000;
    const LAST: u16 = FIRST + 16_383;
    let bed = Bed::new();
    let (plane, sink) = (bed.start(backend), bed.sink(V4, LAST));
    plane.put_all((FIRST..=LAST).map(|port| (port, V4.relay(port))));
    assert_eq!(plane.status().flows, 16_384);
    assert_refused(&plane, 1, &V4.relay(5000), RefusalCode::Full, "16384");
    bed.sender(V4, LAST).send_all(&numbered(0..3));
    sink.expect(&numbered(0..3));

    // A full table can still be changed.
    plane.put(FIRST, &V4.relay(5000));
    plane.delete(LAST);
    plane.put(1, &V4.relay(LAST));
}

/// A table that is restored after a restart must fit, whichever ports the kernel gives out.
fn a_sending_socket_takes_no_port_that_the_same_request_needs(backend: Backend) {
    let bed = Bed::new();
    let range = "ipv4/ip_local_port_range";
    bed.mb2u.namespace().sysctl(range, "40000 40100").unwrap();
    let plane = bed.start(backend);
    plane.put_all((40_000..40_100).map(|port| (port, V4.relay(port))));
}

#[test]
fn tables_are_replaced_one_at_a_time() {
    let bed = bed!();
    let plane = bed.start(Backend::AfXdp);
    let flows = |ports: &[u16]| Vec::from_iter(ports.iter().map(|&port| (port, V4.relay(port))));
    plane.replace("one", &flows(&[5000, 5001]));
    let outcome = plane.replace("two", &flows(&[5001, 5002]));
    assert_eq!(Vec::from_iter(outcome.refused.keys()), [&name(5001)]);
    plane.replace("one", &flows(&[5003]));
    for (table, port) in [("one", 5003), ("two", 5002)] {
        assert_eq!(Vec::from_iter(plane.flows_of(table).keys()), [&name(port)]);
    }
    assert_eq!(plane.status().flows, 2);
}

#[test]
fn bad_requests_get_a_status_and_a_json_refusal() {
    let bed = bed!();
    let launch = bed.launch(Backend::Socket).set("max_flows", 1);
    let plane = launch.start();
    let socket = launch.directory().join(mbms_api::SOCKET_NAME);
    assert_eq!(
        socket.metadata().unwrap().permissions().mode() & 0o777,
        0o660
    );
    let flow = |port| serde_json::to_string(&V4.relay(port)).unwrap();
    let (first, second, foreign) = (
        flow(5000),
        flow(5001),
        flow(5000).replace(V4.mb2u, V4.server),
    );
    for (line, body, status, words) in [
        ("PUT /v1/tables/t/flows/a", &*first, 204, ""),
        ("PUT /v1/tables/t/flows/b", &second, 507, r#""code":"full""#),
        (
            "PUT /v1/tables/t/flows/a",
            &foreign,
            422,
            r#""code":"host""#,
        ),
        ("PUT /v1/tables/t/flows/a", "{", 400, r#""code":"invalid""#),
        ("PUT /v1/tables/t/flows/a", r#"{"colour":1}"#, 400, "colour"),
        (
            "PUT /v1/tables/t/flows/a%20b",
            &first,
            400,
            "1 to 64 letters",
        ),
        (
            "PATCH /v1/tables/t",
            r#"{"put":3}"#,
            400,
            r#""code":"invalid""#,
        ),
        ("GET /v1/tables/none", "", 200, "{}"),
        ("DELETE /v1/tables/t/flows/none", "", 204, ""),
        ("GET /v2/status", "", 404, r#""code":"not_found""#),
        ("POST /v1/status", "", 404, r#""code":"not_found""#),
    ] {
        let mut answer = String::new();
        plane
            .request(line, body)
            .read_to_string(&mut answer)
            .unwrap();
        let is_right = answer.starts_with(&format!("HTTP/1.1 {status}")) && answer.contains(words);
        assert!(is_right, "{line}: {answer}");
    }
    assert_eq!(plane.flows_of("t").len(), 1);
}
