//! The codec and the filter rules: vectors worked out from the specifications, and properties.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use mbms_diameter::codec::{Avps, Group, ResultCode, Time};
use mbms_diameter::mb2c::{AllocationResponse, BearerRequest, Gar, RohcRequest};
use mbms_diameter::{Arp, CellList, FilterRule, Qos, ServiceArea, SessionDuration, Tmgi};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[path = "../fuzz/fuzz_targets/checks.rs"]
mod checks;

fn octets(group: &impl Group) -> Vec<u8> {
    let mut out = Vec::new();
    group.to_avps().encode(&mut out);
    out
}

fn assert_vector<G: Group + PartialEq + std::fmt::Debug>(group: &G, vector: &str) {
    let vector = hex::decode(vector.replace([' ', '\n'], "")).unwrap();
    assert_eq!(hex::encode(octets(group)), hex::encode(&vector));
    assert_eq!(
        &G::from_avps(&Avps::decode(&vector.into()).unwrap()).unwrap(),
        group
    );
}

#[test]
fn a_bearer_request_has_the_layout_of_ts_29_468() {
    let mut request = BearerRequest::update(Tmgi::new(1, "001-01".parse().unwrap()), 0x0102);
    request.area = ServiceArea::new(vec![1, 258]);
    request.cells = CellList::new(vec!["310-410-abcdef1".parse().unwrap()]);
    let mut rohc = RohcRequest::new(1, []);
    rohc.full_header_period = Some(0.5);
    request.rohc.push(rohc);
    assert_vector(
        &request,
        "00000386 c0000010 000028af 00000002
         00000384 c0000012 000028af 00000100f110 0000
         00000398 c000000e 000028af 0102 0000
         00000387 c0000011 000028af 01 0001 0102 000000
         000003a6 80000015 000028af 0000 130014 0abcdef1 000000
         00000dc6 8000002c 000028af
           00000dc7 80000010 000028af 3f000000
           00000dc8 80000010 000028af 00000001",
    );
}

#[test]
fn a_duration_is_seconds_and_days() {
    for (seconds, vector) in [
        (3600, "070800"),
        (86_401, "000081"),
        (19 * 86_400, "a8c012"),
    ] {
        let mut response = AllocationResponse::default();
        response.lifetime = Some(SessionDuration(Duration::from_secs(seconds)));
        assert_vector(
            &response,
            &format!("00000388 c000000f 000028af {vector} 00"),
        );
    }
}

#[test]
fn time_goes_on_past_2036() {
    let mut request = BearerRequest::default();
    request.start_time = Some((UNIX_EPOCH + Duration::from_secs(2_085_978_497)).into());
    assert_vector(
        &request,
        "00000386 c0000010 000028af 00000000 00000db3 c0000010 000028af 00000001",
    );
}

#[test]
fn nesting_is_refused_past_the_limit() {
    let nest = |depth| {
        let wrap = |inner: Vec<u8>, _| {
            let flags_and_len = 0x8000_0000 | (12 + inner.len() as u32);
            [
                [628, flags_and_len, 10415].map(u32::to_be_bytes).concat(),
                inner,
            ]
            .concat()
        };
        Avps::decode(&(0..depth).fold(Vec::new(), wrap).into())
            .unwrap()
            .check()
    };
    assert_eq!(nest(8), Ok(()));
    assert_eq!(nest(9).unwrap_err().code, ResultCode::INVALID_AVP_VALUE);
}

#[test]
fn filter_rules_are_read_within_the_limits_of_ts_29_214() {
    for (text, canonical) in [
        (
            "permit out 17 from any to 239.1.1.1 5000",
            "17 from any to 239.1.1.1 5000",
        ),
        (
            "PERMIT IN UDP FROM 10.1.2.3 / 8 9 TO ANY\0",
            "17 from 10.0.0.0/8 9 to any",
        ),
        (
            "permit out ip from 2001:DB8::1 to FF3E::/16 1",
            "ip from 2001:db8::1 to ff3e::/16 1",
        ),
    ] {
        assert_eq!(
            text.parse::<FilterRule>().unwrap().to_string(),
            format!("permit out {canonical}")
        );
    }
    assert!("deny out 17 from any to any".parse::<FilterRule>().is_err());
    for rest in [
        "",
        "256 from any to any",
        "17 from any",
        "17 from assigned to any",
        "17 from !10.0.0.1 to any",
        "17 from any to any 1,2",
        "17 from any to any 1-2",
        "17 from any to any 65536",
        "17 from any to any 1 frag",
        "17 from 10.0.0.1 to ::1",
        "17 from 10.0.0.0/33 to any",
    ] {
        assert!(
            format!("permit out {rest}").parse::<FilterRule>().is_err(),
            "{rest}"
        );
    }
}

fn bearer_request() -> impl Strategy<Value = BearerRequest> {
    let identity = any::<(Option<[u8; 6]>, Option<u16>, Option<u32>, Option<u32>)>();
    let flows = vec(any::<(IpAddr, u16)>(), 0..4);
    (
        identity,
        any::<(u32, u32, bool)>(),
        vec(any::<u16>(), 0..6),
        flows,
    )
        .prop_map(|(identity, qos, codes, flows)| {
            let mut request = BearerRequest::default();
            request.tmgi = identity.0.map(Tmgi);
            (request.flow_id, request.max_cid) = (identity.1, identity.2);
            request.start_time = identity.3.map(|seconds| {
                Time::from(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into()))
            });
            request.qos.insert(Qos::new(qos.0, qos.1)).arp = Some(Arp::new(qos.0, qos.2, !qos.2));
            request.area = ServiceArea::new(codes);
            request.rohc = vec![RohcRequest::new(
                qos.1,
                flows.into_iter().map(|to| FilterRule::udp_to(to.into())),
            )];
            request
        })
}

fn gar() -> impl Strategy<Value = Gar> {
    vec(bearer_request(), 1..4).prop_map(|bearers| {
        let mut gar = Gar::default();
        gar.bearers = bearers;
        gar
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(6733),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_request_comes_back_the_same(gar in gar()) {
        let avps = Avps::decode(&octets(&gar).into()).unwrap();
        prop_assert_eq!((avps.check(), Gar::from_avps(&avps)), (Ok(()), Ok(gar)));
    }

    #[test]
    fn a_damaged_request_is_read_or_refused(gar in gar(), damage in vec(any::<(usize, u8)>(), 0..4), cut in 0..40_usize) {
        let mut body = octets(&gar);
        for (place, octet) in damage {
            let place = place % body.len();
            body[place] = octet;
        }
        body.truncate(body.len() - cut);
        checks::codec(&body);
    }

    #[test]
    fn any_octets_are_read_or_refused(octets in vec(any::<u8>(), 0..80)) {
        checks::codec(&octets);
    }

    #[test]
    fn a_rule_is_read_in_any_case_and_spacing(to in any::<(IpAddr, u16)>(), styles in vec(0..6_usize, 100)) {
        let rule = FilterRule::udp_to(SocketAddr::from(to));
        let restyle = |(letter, style): (char, usize)| match letter {
            ' ' => [" ", "  ", "\t", "\r\n", " \t ", "\u{a0}"][style].to_owned(),
            _ if style % 2 == 0 => letter.to_ascii_uppercase().to_string(),
            _ => letter.to_string(),
        };
        let text: String = format!(" {rule} ").chars().zip(styles).map(restyle).collect();
        prop_assert_eq!(text.parse(), Ok(rule));
    }

    #[test]
    fn any_words_are_read_or_refused(text in "permit out (17|ip|\\PC{0,2}) from (any|[0-9.:/ ]{0,9}) to (any|::|[0-9a-f.:/,! -]{0,9})") {
        checks::filter(&text);
    }
}
