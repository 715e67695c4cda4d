//! The session description of an announcement (TS 24.379 14.2.2.2 step 5).

use std::net::{IpAddr, SocketAddr};

use crate::announcement::{Audio, GeneralPurpose};

pub(crate) const CONTENT_TYPE: &str = "application/sdp";
/// Those of audio with floor control, of audio alone, and of floor control alone.
pub(crate) const FIXED_LINES: usize = 3;

pub(crate) fn write(audio: &Audio, is_ipv6: bool, subchannels: &[&GeneralPurpose]) -> String {
    let nowhere = match is_ipv6 {
        true => "IN IP6 mbms.invalid",
        false => "IN IP4 0.0.0.0",
    };
    let Audio {
        payload_type, fmtp, ..
    } = audio;
    let profile = if audio.srtp { "RTP/SAVP" } else { "RTP/AVP" };
    let mut speech = vec![
        format!("m=audio 9 {profile} {payload_type}"),
        "i=speech".into(),
        format!("c={nowhere}"),
        format!("a=rtpmap:{payload_type} AMR-WB/16000/1"),
    ];
    speech.extend((fmtp.iter()).map(|fmtp| format!("a=fmtp:{payload_type} {fmtp}")));
    speech.extend(["a=ptime:20".into(), "a=maxptime:240".into()]);

    let mut lines = vec![
        "v=0".into(),
        format!("o=- {} 1 {nowhere}", fastrand::u32(..)),
        "s=-".into(),
        "t=0 0".into(),
    ];
    lines.extend(speech.clone());
    lines.extend(["a=rtcp-mux".into(), "a=rtcp:9".into()]);
    lines.extend(speech);
    lines.extend(["m=application 9 udp MCPTT".into(), format!("c={nowhere}")]);
    for subchannel in subchannels {
        lines.push(format!(
            "m=application {} udp MCPTT",
            subchannel.address.port()
        ));
        lines.push(match subchannel.address.ip() {
            // RFC 4566 5.7: an IPv4 group has a TTL, and an IPv6 group has none.
            IpAddr::V4(group) => format!("c=IN IP4 {group}/{}", GeneralPurpose::TTL),
            IpAddr::V6(group) => format!("c=IN IP6 {group}"),
        });
        // RFC 5576 4.1 wants an attribute for each source, and a cname among them.
        let source = |ssrc| format!("a=ssrc:{ssrc} cname:general-purpose");
        lines.extend(subchannel.ssrc.map(source));
        let key = |message| format!("a=key-mgmt:mikey {message}");
        lines.extend(subchannel.key_management.as_ref().map(key));
    }
    lines.iter().map(|line| format!("{line}\r\n")).collect()
}

/// The subchannel that media line `number` describes, counted from 1.
pub(crate) fn general_purpose(sdp: &str, number: usize) -> Option<GeneralPurpose> {
    let lines: Vec<_> = sdp.lines().map(str::trim).collect();
    let mut sections = lines.chunk_by(|_, next| !next.starts_with("m="));
    let session = sections.next()?;
    let media = sections.nth(number.checked_sub(1)?)?;
    let value = |prefix| (media.iter().chain(session)).find_map(|line| line.strip_prefix(prefix));
    let word = |prefix, index| {
        value(prefix)?
            .split_whitespace()
            .nth(index)?
            .split('/')
            .next()
    };
    let (group, port) = (word("c=", 2)?, word("m=application", 0)?);
    Some(GeneralPurpose {
        address: SocketAddr::new(group.parse().ok()?, port.parse().ok()?),
        ssrc: word("a=ssrc:", 0).and_then(|ssrc| ssrc.parse().ok()),
        key_management: value("a=key-mgmt:mikey").and_then(|message| message.parse().ok()),
    })
}
