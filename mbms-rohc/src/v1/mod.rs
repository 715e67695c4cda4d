//! The formats of profiles 0x0001 and 0x0002: RFC 3095 as corrected by RFC 4815.

pub(crate) mod decode;
pub(crate) mod encode;
mod layouts;

pub(crate) use layouts::layouts;

/// The flags of an IPv4 dynamic part (RFC 3095 5.7.7.4).
mod ipv4 {
    pub(super) const DF: u8 = 0x80;
    pub(super) const RND: u8 = 0x40;
    pub(super) const NBO: u8 = 0x20;
    pub(super) const SID: u8 = 0x10;
}

/// The flags of an RTP dynamic part (RFC 3095 5.7.7.6): P and RX in its first octet, the others
/// in the octet that RX announces.
mod rtp {
    pub(super) const P: u8 = 0x20;
    pub(super) const RX: u8 = 0x10;
    pub(super) const X: u8 = 0x10;
    pub(super) const U_MODE: u8 = 0x04;
    pub(super) const TIS: u8 = 0x02;
    pub(super) const TSS: u8 = 0x01;
}

/// The flags of extension 3 (RFC 3095 5.7.5 and 5.11.4).
mod ext3 {
    pub(super) const S: u8 = 0x20;
    pub(super) const R_TS: u8 = 0x10;
    pub(super) const TSC: u8 = 0x08;
    /// In profile 0x0002, in place of R-TS and Tsc.
    pub(super) const U_MODE: u8 = 0x08;
    pub(super) const I: u8 = 0x04;
    pub(super) const IP: u8 = 0x02;
    /// In profile 0x0002 this is ip2.
    pub(super) const RTP: u8 = 0x01;

    pub(super) mod ip {
        pub(in crate::v1) const TOS: u8 = 0x80;
        pub(in crate::v1) const TTL: u8 = 0x40;
        pub(in crate::v1) const DF: u8 = 0x20;
        pub(in crate::v1) const PR: u8 = 0x10;
        pub(in crate::v1) const IPX: u8 = 0x08;
        pub(in crate::v1) const NBO: u8 = 0x04;
        pub(in crate::v1) const RND: u8 = 0x02;
        pub(in crate::v1) const IP2: u8 = 0x01;
    }

    pub(super) mod rtp {
        pub(in crate::v1) const U_MODE: u8 = 0x40;
        pub(in crate::v1) const R_PT: u8 = 0x20;
        pub(in crate::v1) const M: u8 = 0x10;
        pub(in crate::v1) const R_X: u8 = 0x08;
        pub(in crate::v1) const CSRC: u8 = 0x04;
        pub(in crate::v1) const TSS: u8 = 0x02;
        pub(in crate::v1) const TIS: u8 = 0x01;
    }
}
