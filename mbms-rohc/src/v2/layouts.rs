//! The base headers of fixed length (RFC 5225 6.8.2.4).
//!
//! Each table is in the compressor's order of preference: shorter first, then the stronger CRC.

use crate::{
    PacketType::{
        Pt0Crc3, Pt0Crc7, Pt1Rnd, Pt1SeqId, Pt1SeqTs, Pt2Rnd, Pt2SeqBoth, Pt2SeqId, Pt2SeqTs,
    },
    Profile,
    control::IpId,
    layout::Layout,
};

#[rustfmt::skip]
static RTP_SEQUENTIAL: [Layout; 7] = [
    Layout::new(Pt0Crc3,    "0SSSSCCC"),
    Layout::new(Pt0Crc7,    "1000SSSS SCCCCCCC"),
    Layout::new(Pt1SeqTs,   "101MSSSS TTTTTCCC"),
    Layout::new(Pt1SeqId,   "1001IIII SSSSSCCC"),
    Layout::new(Pt2SeqTs,   "1101SSSS SSSTTTTT MCCCCCCC"),
    Layout::new(Pt2SeqId,   "11000SSS SSSSIIII ICCCCCCC"),
    Layout::new(Pt2SeqBoth, "11001SSS SSSSIIII ICCCCCCC TTTTTTTM"),
];

#[rustfmt::skip]
static RTP: [Layout; 4] = [
    Layout::new(Pt0Crc3, "0SSSSCCC"),
    Layout::new(Pt0Crc7, "1000SSSS SCCCCCCC"),
    Layout::new(Pt1Rnd,  "101MSSSS TTTTTCCC"),
    Layout::new(Pt2Rnd,  "110SSSSS SSTTTTTT MCCCCCCC"),
];

/// The last two need a sequential IP-ID.
#[rustfmt::skip]
static UDP: [Layout; 4] = [
    Layout::new(Pt0Crc3,  "0SSSSCCC"),
    Layout::new(Pt0Crc7,  "100SSSSS SCCCCCCC"),
    Layout::new(Pt1SeqId, "101CCCSS SSSSIIII"),
    Layout::new(Pt2SeqId, "110IIIII ICCCCCCC SSSSSSSS"),
];

#[inline]
pub(crate) fn layouts(profile: Profile, ip_id: IpId) -> &'static [Layout] {
    match (profile.is_rtp(), ip_id.is_sequential()) {
        (true, true) => &RTP_SEQUENTIAL,
        (true, false) => &RTP,
        (false, true) => &UDP,
        (false, false) => &UDP[..2],
    }
}
