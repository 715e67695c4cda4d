//! `mbms plan`, against figures that can be worked out without it.

use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::support::*;

fn plan(arguments: &str) -> Value {
    json(mbms(Path::new("/"), &format!("plan --json {arguments}")))
}

fn number(fit: &Value, key: &str) -> f64 {
    fit[key].as_f64().unwrap()
}

#[test]
fn without_rohc_it_is_arithmetic() {
    // The payload, the header, and how many such packets at 50 a second fit.
    for (arguments, payload, header, groups) in [
        ("--rate 388kbit/s", 33 + 24, 40.0, 10),
        ("--rate 387kbit/s", 33 + 24, 40.0, 9),
        ("--codec AMR-WB-23.85 --no-srtp --ip 6", 61, 60.0, 20),
        ("--codec amr-12.2 --no-srtp --rate 1kbit/s", 32, 40.0, 0),
    ] {
        let answer = plan(&format!("{arguments} --full-header-period 20s"));
        assert_eq!(answer["payload_octets"], payload);
        assert_eq!(answer["without_rohc"]["header_octets"], header);
        assert_eq!(answer["without_rohc"]["groups"], groups, "{arguments}");
        assert_eq!(answer["without_rohc"]["longest_wait_ms"], 0);
    }
}

#[test]
fn a_longer_period_fits_more_groups_and_makes_listeners_wait() {
    for profile in ["0x0001", "0x0101"] {
        let answer = plan(&format!(
            "--profile {profile} --full-header-period 0.5,80ms"
        ));
        let (short, long) = (&answer["with_rohc"][0], &answer["with_rohc"][1]);
        assert_eq!(short["longest_wait_ms"], 0);
        // Half a second holds six MSPs, so a listener waits for none to five of them.
        assert_eq!(long["longest_wait_ms"], 400);
        assert!(
            (180.0..=200.0).contains(&number(long, "mean_wait_ms")),
            "{long}"
        );
        assert!(25.0 < number(short, "groups") && number(short, "groups") < number(long, "groups"));
        // One packet in 4, or in 24, has a full header of about 40 octets; the others have 2.
        assert!(
            (10.0..13.0).contains(&number(short, "header_octets")),
            "{short}"
        );
        assert!(
            (3.4..4.6).contains(&number(long, "header_octets")),
            "{long}"
        );
        for fit in [short, long] {
            let load = number(fit, "groups") * number(fit, "group_bit_rate");
            assert!((940_000.0..=1_001_000.0).contains(&load), "{fit}");
        }
    }
}

#[test]
fn the_picture_shows_the_tables_figures() {
    let folder = TempDir::new().unwrap();
    let table = succeed(mbms(
        folder.path(),
        "plan --full-header-period 320ms --svg a.svg",
    ));
    let svg = std::fs::read_to_string(folder.path().join("a.svg")).unwrap();
    let groups = table
        .lines()
        .last()
        .unwrap()
        .split_whitespace()
        .nth(2)
        .unwrap();
    assert!(
        svg.contains(&format!("bold\">{groups}</text>")),
        "{table}{svg}"
    );
    assert!(
        svg.contains("Without ROHC: 25,") && svg.contains(">320 ms<"),
        "{svg}"
    );
}

#[test]
fn what_is_out_of_range_is_wrong_usage() {
    for (arguments, words) in [
        ("--codec amr-wb-12", "amr-wb-12.65"),
        ("--rate 64000", "kbit/s"),
        ("--rate 1Gbit/s", "at most 100 Mbit/s"),
        ("--msp 0", "an MSP is"),
        ("--msp 80", "an MSP is"),
        ("--profile 2", "0x0001 or 0x0101"),
        ("--full-header-period 1h", "1 ms to 20 s"),
    ] {
        assert_fails(mbms(Path::new("/"), &format!("plan {arguments}")), 2, words);
    }
}
