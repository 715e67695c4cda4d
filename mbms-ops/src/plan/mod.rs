//! How many talk groups fit on a bearer, and how long a late listener waits.
//!
//! An eNB drops what does not fit an MSP, so the mean rate is not enough. Groups are added one by
//! one, each through the real compressor, until too much overflows.

mod codec;
mod svg;
mod talk;

use std::time::Duration;

use anyhow::ensure;
use mbms_rohc::Profile;
use serde::Serialize;

pub use codec::Codec;
pub use svg::draw;
use talk::{FRAME, Sent};

/// The time simulated: a multiple of every MSP that LTE has.
const SPAN: Duration = Duration::from_millis(61_440);
/// The share of the octets that may overflow their MSP.
const TOLERATED_OVERFLOW: f64 = 0.001;
/// The AES-GCM tag, and an MKI of 8 octets (TS 33.180).
const SRTP_LEN: usize = 16 + 8;
/// So many different groups are compressed. Further ones repeat them, shifted in time.
const DISTINCT_GROUPS: usize = 12;
/// From here on a CID takes two octets (RFC 5795 5.3.2).
const FIRST_LONG_CID: usize = 128;
const HIGHEST_RATE: u64 = 100_000_000;
/// The longest full-header period that can be asked about.
pub const LONGEST_PERIOD: Duration = Duration::from_secs(20);

/// A bearer and its traffic.
#[derive(Debug, Clone)]
pub struct Question {
    /// The codec mode. Each packet has one frame.
    pub codec: Codec,
    /// Whether the voice is protected.
    pub srtp: bool,
    /// The IP version of the voice packets.
    pub ipv6: bool,
    /// The bearer's bits a second, for IP or ROHC packets.
    pub bit_rate: u64,
    /// The MCH scheduling period.
    pub msp: Duration,
    /// An RTP profile.
    pub profile: Profile,
    /// The full-header periods to compare.
    pub periods: Vec<Duration>,
}

/// The answer to a [`Question`].
#[derive(Debug, Serialize)]
pub struct Answer {
    /// The RTP payload of each packet.
    pub payload_octets: usize,
    /// With whole headers.
    pub without_rohc: Fit,
    /// For each full-header period, the shortest first.
    pub with_rohc: Vec<Fit>,
}

/// What one way of sending headers gives.
#[derive(Debug, Serialize)]
pub struct Fit {
    /// The full-header period.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub full_header_period_ms: Option<u64>,
    /// The talk groups that can all talk at once.
    pub groups: usize,
    /// The mean header of a packet.
    pub header_octets: f64,
    /// The mean rate of a group.
    pub group_bit_rate: f64,
    /// From the first MSP that a listener receives to the first that it can use, on average.
    pub mean_wait_ms: f64,
    /// The same at worst.
    pub longest_wait_ms: u64,
}

impl Question {
    fn payload_len(&self) -> usize {
        self.codec.payload_len() + if self.srtp { SRTP_LEN } else { 0 }
    }

    fn msps(&self) -> usize {
        SPAN.div_duration_f64(self.msp).ceil() as usize
    }

    /// Fails if a figure is out of range.
    pub fn check(&self) -> anyhow::Result<()> {
        let is_lte = (0..=10).any(|doublings| self.msp == Duration::from_millis(10 << doublings));
        ensure!(
            is_lte,
            "an MSP is 10, 20, 40 or 80 ms, and so on doubling up to 10240 ms"
        );
        ensure!(
            (1..=HIGHEST_RATE).contains(&self.bit_rate),
            "the rate must be above 0 and at most 100 Mbit/s"
        );
        ensure!(
            self.profile.is_rtp(),
            "the profile must be 0x0001 or 0x0101"
        );
        let is_in_range = |period| (Duration::from_millis(1)..=LONGEST_PERIOD).contains(period);
        ensure!(
            self.periods.iter().all(is_in_range),
            "a full-header period must be 1 ms to 20 s"
        );
        ensure!(
            (1..=32).contains(&self.periods.len()),
            "give 1 to 32 full-header periods"
        );
        Ok(())
    }

    /// Runs the simulation. The same question always has the same answer.
    pub fn answer(&self) -> anyhow::Result<Answer> {
        self.check()?;
        let mut periods = self.periods.clone();
        periods.sort();
        periods.dedup();
        let with_rohc = periods.into_iter().map(|period| self.with_rohc(period));
        Ok(Answer {
            payload_octets: self.payload_len(),
            without_rohc: self.without_rohc(),
            with_rohc: with_rohc.collect::<anyhow::Result<_>>()?,
        })
    }

    fn without_rohc(&self) -> Fit {
        let header_len = talk::packet(self, &[0; 12]).len() - self.payload_len();
        let sent = |frame| Sent {
            msp: ((FRAME * frame).as_millis() / self.msp.as_millis()) as usize,
            header_len,
            is_full: true,
        };
        let frames = 0..SPAN.div_duration_f64(FRAME).round() as u32;
        self.fit(None, &[frames.map(sent).collect()])
    }

    fn with_rohc(&self, period: Duration) -> anyhow::Result<Fit> {
        let groups = (0..DISTINCT_GROUPS as u64).map(|seed| talk::compress(self, period, seed));
        Ok(self.fit(Some(period), &groups.collect::<anyhow::Result<Vec<_>>>()?))
    }

    fn fit(&self, period: Option<Duration>, groups: &[Vec<Sent>]) -> Fit {
        let headers = groups.iter().flatten().map(|sent| sent.header_len as f64);
        let header_octets = headers.clone().sum::<f64>() / headers.count() as f64;
        let waits: Vec<_> = groups.iter().flat_map(|group| waits(group)).collect();
        let msp_ms = self.msp.as_millis() as u64;
        Fit {
            full_header_period_ms: period.map(|period| period.as_millis() as u64),
            groups: self.groups_that_fit(groups, period.is_some()),
            header_octets,
            group_bit_rate: 8.0 * (header_octets + self.payload_len() as f64) / FRAME.as_secs_f64(),
            mean_wait_ms: (waits.iter().sum::<u64>() * msp_ms) as f64 / waits.len() as f64,
            longest_wait_ms: waits.iter().max().unwrap_or(&0) * msp_ms,
        }
    }

    fn groups_that_fit(&self, groups: &[Vec<Sent>], has_cids: bool) -> usize {
        let budget = (self.bit_rate * self.msp.as_millis() as u64 / 8000) as usize;
        let (msps, payload_len) = (self.msps(), self.payload_len());
        let (mut load, mut random) = (vec![0; msps], fastrand::Rng::with_seed(0));
        let mut overflows_with = |&(index, group): &(usize, &Vec<Sent>)| {
            let shift = random.usize(..msps);
            let longer_cid = usize::from(has_cids && index + 1 >= FIRST_LONG_CID);
            for sent in group {
                load[(sent.msp + shift) % msps] += sent.header_len + longer_cid + payload_len;
            }
            let excess: usize = load
                .iter()
                .map(|octets| octets.saturating_sub(budget))
                .sum();
            excess as f64 > TOLERATED_OVERFLOW * load.iter().sum::<usize>() as f64
        };
        let added = groups.iter().cycle().enumerate();
        added.take_while(|group| !overflows_with(group)).count()
    }
}

/// For each MSP in which a listener could begin, how many MSPs pass before one with a full header.
fn waits(group: &[Sent]) -> impl Iterator<Item = u64> {
    let mut next_full = None;
    (group.chunk_by(|one, other| one.msp == other.msp).rev()).filter_map(move |packets| {
        let msp = packets[0].msp;
        if packets.iter().any(|sent| sent.is_full) {
            next_full = Some(msp);
        }
        next_full.map(|full| (full - msp) as u64)
    })
}
