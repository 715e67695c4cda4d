//! Reports and announcements, in the forms that clients and servers write them.

use mbms_mcptt::announcement::{Announcement, Audio, Bearer, GeneralPurpose};
use mbms_mcptt::report::{Listening, Report, Suspension};
use mbms_mcptt::sip::Address;
use mbms_mcptt::{Body, Id};

pub(crate) const USAGE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
pub(crate) const REPORT: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<mcptt-mbms-usage-info xmlns="urn:3gpp:ns:mcpttMbmsUsage:1.0">
  <mbms-listening-status>
    <mbms-listening-status>listening</mbms-listening-status>
    <session-id>sip:zo&#235;&amp;co@example.org</session-id>
    <TMGI>0000ab00f110</TMGI>
  </mbms-listening-status>
  <mbms-suspension-status>
    <mbms-suspension-status>not-suspending</mbms-suspension-status>
    <number-of-reported-bearers>02</number-of-reported-bearers>
    <suspended-TMGI>0000ab</suspended-TMGI>
    <other-TMGI>0000cd00f110</other-TMGI>
  </mbms-suspension-status>
  <version>1</version>
</mcptt-mbms-usage-info>"#;

pub(crate) fn body(content_type: &str, content: impl Into<Vec<u8>>) -> Body {
    Body {
        content_type: content_type.into(),
        content: content.into(),
    }
}

pub(crate) fn expected() -> Report {
    let tmgis = |text: &str| vec![text.parse().unwrap()];
    Report {
        user: None,
        listening: vec![Listening {
            listening: true,
            session: "sip:zoë&co@example.org".parse().ok(),
            general_purpose: None,
            tmgis: tmgis("0000ab00f110"),
        }],
        suspension: vec![Suspension {
            suspending: false,
            tmgis: tmgis("0000ab"),
            others: tmgis("0000cd00f110"),
        }],
    }
}

#[test]
fn a_report_is_read_in_every_form() {
    let wide = format!("\u{feff}{}", REPORT.replace("UTF-8", "UTF-16"));
    let units = || wide.encode_utf16();
    let prefixed = (REPORT.replace('<', "<mu:").replace("<mu:/", "</mu:"))
        .replace("<mu:?", "<?")
        .replace("xmlns", "xmlns:mu");
    let unknown =
        r#"<x:TMGI xmlns:x="urn:other">zz</x:TMGI><new a="/>"><TMGI>zz</TMGI></new><TMGI>"#;
    let latin = REPORT.replace("UTF-8", "ISO-8859-1").replace("&#235;", "ë");
    let forms: [Vec<u8>; 12] = [
        REPORT.into(),
        format!("\u{feff}{REPORT}").into(),
        format!("\r\n{}\r\n", REPORT.replace('\n', "\r\n")).into(),
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
        units().skip(1).flat_map(u16::to_le_bytes).collect(),
        latin.chars().map(|character| character as u8).collect(),
        (latin
            .replace("ISO-8859-1", "windows-1252")
            .chars()
            .map(|it| it as u8))
        .collect(),
        prefixed.into(),
        REPORT.replace("0000ab00f110", " 0000AB00F110\n").into(),
        REPORT.replace("<TMGI>", unknown).into(),
        (REPORT.replace(">listening<", "><![CDATA[listen]]><!-- -->ing<")).into(),
    ];
    for (index, form) in forms.into_iter().enumerate() {
        let head =
            format!("preamble\r\n--b 1\r\n\r\nplain\r\n--b 1\r\ncontent-type: {USAGE}\r\n\r\n");
        let parts = [head.as_bytes(), &form, b"\r\n--b 1--"].concat();
        for body in [
            body(&format!("{USAGE}; charset=x"), form),
            body("Multipart/Mixed; Boundary=\"b 1\"", parts),
        ] {
            assert_eq!(Report::from_body(&body), Ok(expected()), "form {index}");
        }
    }
}

#[test]
fn a_suspension_without_a_status_costs_nothing_else() {
    let status = "<mbms-suspension-status>not-suspending</mbms-suspension-status>";
    let report = Report::from_body(&body(USAGE, REPORT.replace(status, ""))).unwrap();
    assert_eq!(
        (report.listening, report.suspension),
        (expected().listening, vec![])
    );
}

#[test]
fn a_bad_report_gets_its_status() {
    let with = |extra: String| REPORT.replace("<version>", &(extra + "<version>"));
    let entity = "?><!DOCTYPE a [<!ENTITY e \"listening\">]>";
    for (content, status) in [
        (
            REPORT.replace("?>", entity).replace(">listening", ">&e;"),
            400,
        ),
        (REPORT.replace(">listening", ">&e;"), 400),
        (REPORT.replace(">listening", ">deaf"), 400),
        (REPORT.replace("0000ab00f110", "0000ab00"), 400),
        (REPORT.replace("session-id", "other"), 400),
        (REPORT.replace("Usage:1.0", "Usage:2.0"), 400),
        (REPORT[..200].into(), 400),
        (String::new(), 400),
        (with(" ".repeat(40_000)), 413),
        (with("<a/>".repeat(5_000)), 413),
        (with("<a>".repeat(2_000)), 413),
        (with("<a b='/>'><!--</a>-->".repeat(1_000)), 413),
    ] {
        let refusal = Report::from_body(&body(USAGE, content.clone())).unwrap_err();
        assert_eq!(refusal.status(), status, "{refusal}: {content:.400}");
    }
    let other = Report::from_body(&body("text/plain", REPORT));
    assert_eq!(other.unwrap_err().status(), 415);
}

#[test]
fn an_announcement_of_several_bearers_is_read_back() {
    let bearer = |tmgi: &str, address: Option<&str>| Bearer {
        qci: Some(65),
        service_areas: vec![1, 0xabcd],
        general_purpose: address.map(|address| GeneralPurpose {
            address: address.parse().unwrap(),
            ssrc: Some(7),
            key_management: "AQID".parse().ok(),
        }),
        rohc_max_cid: Some(300),
        ..Bearer::cancelled(tmgi.parse().unwrap())
    };
    let announcement = Announcement {
        user: "sip:</a>&'\"@example.org".parse().ok(),
        bearers: vec![
            bearer("000001", Some("239.0.0.1:5000")),
            bearer("000002", None),
            Bearer::cancelled("000003".parse().unwrap()),
            bearer("000004", Some("[ff3e::1]:5002")),
        ],
        musik: None,
    };
    let body = announcement.to_body(&Audio::default(), false);
    assert_eq!(Announcement::from_body(&body), Ok(announcement));
}

#[test]
fn an_id_cannot_leave_its_place() {
    for text in [
        "",
        "sip:a@b\r\nVia: x",
        "sip:a\0@b",
        " sip:a@b",
        &"a".repeat(256),
    ] {
        assert!(text.parse::<Id>().is_err(), "{text:?}");
    }
    let address: Address = "sip:zoë \"<x>@Example.org;user=ip".parse().unwrap();
    let escaped = "sip:zo%C3%AB%20%22%3Cx%3E@Example.org;user=ip";
    assert_eq!(address.to_string(), escaped);
    assert_eq!(address.record().as_str(), "sip:zoë \"<x>@example.org");
    for text in [
        "alice",
        "tel:+1",
        "sip:a@b>;tag=1",
        "sip:a@b?Route=x",
        "sip:a@b, sip:c@d",
    ] {
        assert!(text.parse::<Address>().is_err(), "{text}");
    }
}
