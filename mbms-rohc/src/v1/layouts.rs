//! Base headers with each of their extensions (RFC 3095 5.7.1 to 5.7.5, 5.11.3 and 5.11.4).
//!
//! Each table is in the compressor's order of preference: shorter first, then the stronger CRC.

use crate::{
    PacketType::{Uo0, Uo1, Uo1Id, Uo1Ts, Uor2, Uor2Id, Uor2Ts},
    Profile,
    control::IpId,
    layout::Layout,
};

/// RTP with an IPv4 header whose RND flag is 0.
#[rustfmt::skip]
static RTP_WITH_IP_ID: [Layout; 17] = [
    Layout::new(Uo0,    "0SSSSCCC"),
    Layout::new(Uo1Ts,  "101TTTTT MSSSSCCC"),
    Layout::new(Uo1Id,  "100IIIII 0SSSSCCC"),
    Layout::new(Uor2Ts, "110TTTTT 1MSSSSSS 0CCCCCCC"),
    Layout::new(Uor2Id, "110IIIII 0MSSSSSS 0CCCCCCC"),
    Layout::new(Uo1Id,  "100IIIII 1SSSSCCC 00SSSIII"),
    Layout::new(Uor2Ts, "110TTTTT 1MSSSSSS 1CCCCCCC 00SSSTTT"),
    Layout::new(Uor2Id, "110IIIII 0MSSSSSS 1CCCCCCC 00SSSIII"),
    Layout::new(Uo1Id,  "100IIIII 1SSSSCCC 01SSSIII TTTTTTTT"),
    Layout::new(Uor2Ts, "110TTTTT 1MSSSSSS 1CCCCCCC 01SSSTTT IIIIIIII"),
    Layout::new(Uor2Id, "110IIIII 0MSSSSSS 1CCCCCCC 01SSSIII TTTTTTTT"),
    Layout::new(Uo1Id,  "100IIIII 1SSSSCCC 10SSSIII IIIIIIII TTTTTTTT"),
    Layout::new(Uor2Ts, "110TTTTT 1MSSSSSS 1CCCCCCC 10SSSTTT TTTTTTTT IIIIIIII"),
    Layout::new(Uor2Id, "110IIIII 0MSSSSSS 1CCCCCCC 10SSSIII IIIIIIII TTTTTTTT"),
    Layout::new(Uor2Ts, "110TTTTT 1MSSSSSS 1CCCCCCC 11FFFFFF"),
    Layout::new(Uor2Id, "110IIIII 0MSSSSSS 1CCCCCCC 11FFFFFF"),
    Layout::new(Uo1Id,  "100IIIII 1SSSSCCC 11FFFFFF"),
];

#[rustfmt::skip]
static RTP: [Layout; 7] = [
    Layout::new(Uo0,  "0SSSSCCC"),
    Layout::new(Uo1,  "10TTTTTT MSSSSCCC"),
    Layout::new(Uor2, "110TTTTT TMSSSSSS 0CCCCCCC"),
    Layout::new(Uor2, "110TTTTT TMSSSSSS 1CCCCCCC 00SSSTTT"),
    Layout::new(Uor2, "110TTTTT TMSSSSSS 1CCCCCCC 01SSSTTT TTTTTTTT"),
    Layout::new(Uor2, "110TTTTT TMSSSSSS 1CCCCCCC 10SSSTTT TTTTTTTT TTTTTTTT"),
    Layout::new(Uor2, "110TTTTT TMSSSSSS 1CCCCCCC 11FFFFFF"),
];

#[rustfmt::skip]
static UDP: [Layout; 7] = [
    Layout::new(Uo0,  "0SSSSCCC"),
    Layout::new(Uor2, "110SSSSS 0CCCCCCC"),
    Layout::new(Uo1,  "10IIIIII SSSSSCCC"),
    Layout::new(Uor2, "110SSSSS 1CCCCCCC 00SSSIII"),
    Layout::new(Uor2, "110SSSSS 1CCCCCCC 01SSSIII IIIIIIII"),
    Layout::new(Uor2, "110SSSSS 1CCCCCCC 10SSS... ........ IIIIIIII"),
    Layout::new(Uor2, "110SSSSS 1CCCCCCC 11FFFFFF"),
];

#[inline]
pub(crate) fn layouts(profile: Profile, ip_id: IpId) -> &'static [Layout] {
    match (profile.is_rtp(), ip_id) {
        (false, _) => &UDP,
        (true, IpId::Random) => &RTP,
        (true, _) => &RTP_WITH_IP_ID,
    }
}
