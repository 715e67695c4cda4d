//! The formats of profiles 0x0101 and 0x0102 (RFC 5225 6.8.2.4).

pub(crate) mod decode;
pub(crate) mod encode;
mod layouts;

pub(crate) use layouts::layouts;

use crate::{
    Profile,
    control::Control,
    crc,
    header::Flow,
    octets::{Scratch, Writer},
};

const CO_COMMON: u8 = 0xfa;
pub(crate) const CO_REPAIR: u8 = 0xfb;

/// The first octet of `ipv4_static` and `ipv6_static`.
mod ip {
    pub(super) const IPV6: u8 = 0x80;
    pub(super) const INNERMOST: u8 = 0x40;
    pub(super) const FLOW_LABEL: u8 = 0x10;
    /// In `ipv4_regular_innermost_dynamic`, above the behaviour.
    pub(super) const DF: u8 = 0x04;
}

/// The first octet of `rtp_dynamic`, below the reorder ratio.
mod rtp {
    pub(super) const LIST: u8 = 0x10;
    pub(super) const TSS: u8 = 0x08;
    pub(super) const TIS: u8 = 0x04;
    pub(super) const PADDING: u8 = 0x02;
    pub(super) const EXTENSION: u8 = 0x01;
}

/// The flags of 0x0101's co_common.
mod rtp_common {
    // The third octet, above the control CRC.
    pub(super) const FLAGS1: u8 = 0x80;
    pub(super) const FLAGS2: u8 = 0x40;
    pub(super) const TSC: u8 = 0x20;
    pub(super) const TSS: u8 = 0x10;
    pub(super) const LONG_IP_ID: u8 = 0x08;
    // `profile_1_7_flags1_enc`, above the behaviour and the reorder ratio.
    pub(super) const TTL: u8 = 0x40;
    pub(super) const TOS: u8 = 0x20;
    pub(super) const DF: u8 = 0x10;
    // `profile_1_flags2_enc`.
    pub(super) const LIST: u8 = 0x80;
    pub(super) const PAYLOAD_TYPE: u8 = 0x40;
    pub(super) const TIS: u8 = 0x20;
    pub(super) const PADDING: u8 = 0x10;
    pub(super) const EXTENSION: u8 = 0x08;
}

/// The flags of 0x0102's co_common.
mod udp_common {
    // The second octet, above the CRC.
    pub(super) const LONG_IP_ID: u8 = 0x80;
    // The third octet, above the reorder ratio and the control CRC.
    pub(super) const FLAGS: u8 = 0x80;
    pub(super) const TTL: u8 = 0x40;
    pub(super) const TOS: u8 = 0x20;
    // `profile_2_3_4_flags_enc`, above the behaviour.
    pub(super) const DF: u8 = 0x40;
}

/// RFC 5225 6.6.11, with erratum 2703: an IPv6 header adds no behaviour.
fn control_crc(profile: Profile, flow: &Flow, control: &Control, msn: u16) -> u8 {
    let mut scratch = Scratch::new();
    let mut covered = Writer::new(&mut scratch);
    covered.u8(control.reorder_ratio);
    if profile.is_rtp() {
        covered.u32(control.stride);
        covered.u32(control.time_stride);
    } else {
        covered.u16(msn);
    }
    if !flow.ipv6 {
        covered.u8(control.ip_id as u8);
    }
    crc::crc3(covered.written())
}
