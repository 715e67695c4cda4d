//! One voice flow, compressed once and heard by listeners who lose packets or join late.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, ensure};
use fastrand::Rng;
use mbms_rohc::{
    Compressed, Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig,
    PacketType, Profile, Restored, Time, Treatment, Version,
};
use serde::Serialize;

/// An IP packet and its time in nanoseconds.
pub(super) type Timed = (u64, Vec<u8>);

/// What became of the packets that arrived, summed over all seeds.
#[derive(Debug, Default, Serialize)]
pub(super) struct Restoration {
    gaps: u64,
    arrived: u64,
    restored: u64,
    pub(super) wrong: u64,
    /// Restored, but only after a later packet had arrived or time had run out.
    held: u64,
}

impl Restoration {
    pub(super) fn percent(&self) -> f64 {
        100.0 * self.restored as f64 / self.arrived as f64
    }
}

impl fmt::Display for Restoration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let held = 100.0 * self.held as f64 / self.arrived as f64;
        let Self {
            arrived,
            gaps,
            wrong,
            ..
        } = self;
        write!(
            f,
            "{:.3}% of {arrived} restored, {wrong} wrong, {held:.1}% held first ({gaps} gaps)",
            self.percent()
        )
    }
}

struct Sent<'a> {
    arrival: u64,
    ip: &'a [u8],
    rohc: Vec<u8>,
    about: Compressed,
}

pub(super) struct Channel<'a> {
    version: Version,
    sent: Vec<Sent<'a>>,
}

impl<'a> Channel<'a> {
    pub(super) fn new(
        capture: &'a [Timed],
        version: Version,
        msp: Option<Duration>,
        period: Duration,
    ) -> Result<Self> {
        let mut config = CompressorConfig::new(version, 15);
        config.msp = msp;
        let mut compressor = Compressor::new(config)?;
        let (treatment, msp) = (
            Treatment::new(Profile::rtp(version), period),
            msp.map_or(1, |msp| msp.as_nanos() as u64),
        );
        let send = |(nanos, ip): &'a Timed| {
            let (time, mut rohc) = (
                Time {
                    nanos: *nanos,
                    msp: nanos / msp,
                },
                Vec::new(),
            );
            let about = compressor.compress(ip, time, |_| treatment, &mut rohc)?;
            Ok(Sent {
                arrival: (time.msp + 1) * msp,
                ip,
                rohc,
                about,
            })
        };
        let sent = capture.iter().map(send).collect::<Result<_>>()?;
        Ok(Self { version, sent })
    }

    /// The lengths of the ROHC headers, shortest first.
    pub(super) fn headers(&self) -> Vec<u8> {
        let mut headers: Vec<_> = self.sent.iter().map(|sent| sent.about.header_out).collect();
        headers.sort_unstable();
        headers
    }

    fn listener(&self) -> Result<Decompressor<usize>> {
        Ok(Decompressor::new(DecompressorConfig::new(
            self.version,
            15,
        ))?)
    }

    /// At each packet, with this chance, a gap of one of these lengths begins.
    pub(super) fn under_loss(
        &self,
        seeds: u64,
        chance: f64,
        lengths: RangeInclusive<usize>,
    ) -> Result<Restoration> {
        let mut tally = Restoration::default();
        for seed in 0..seeds {
            let (mut rng, mut listener, mut next) = (Rng::with_seed(seed), self.listener()?, 0);
            while let Some(sent) = self.sent.get(next) {
                if rng.f64() < chance {
                    tally.gaps += 1;
                    next += rng.usize(lengths.clone());
                    continue;
                }
                tally.arrived += 1;
                // As a live receiver's timer would.
                listener.expire(sent.arrival, self.judge(&mut tally, None));
                listener.decompress(
                    &sent.rohc,
                    sent.arrival,
                    next,
                    self.judge(&mut tally, Some(next)),
                );
                next += 1;
            }
            listener.flush(self.judge(&mut tally, None));
        }
        Ok(tally)
    }

    fn judge(
        &self,
        tally: &mut Restoration,
        newest: Option<usize>,
    ) -> impl FnMut(usize, Result<Restored<'_>, DecompressError>) {
        move |index, result| match result {
            Ok(restored) if restored.packet == self.sent[index].ip => {
                tally.restored += 1;
                tally.held += u64::from(newest != Some(index));
            }
            Ok(_) => tally.wrong += 1,
            Err(_) => {}
        }
    }

    /// A new listener joins at each arrival in turn. Its wait ends with the first packet that it
    /// restores, or with the talker's last packet if that comes first. In nanoseconds.
    pub(super) fn worst_late_entry(&self) -> Result<u64> {
        let mut worst = 0;
        for (join, first) in self.sent.iter().enumerate() {
            if join > 0 && self.sent[join - 1].arrival == first.arrival {
                continue;
            }
            let mut listener = self.listener()?;
            let talker = self.sent[join..]
                .iter()
                .take_while(|sent| sent.ssrc() == first.ssrc());
            for sent in talker {
                let mut restored = false;
                listener.decompress(&sent.rohc, sent.arrival, 0, |_, result| {
                    restored = result.is_ok_and(|restored| restored.packet == sent.ip);
                });
                worst = worst.max(sent.arrival.saturating_sub(first.arrival));
                if restored {
                    break;
                }
                ensure!(
                    sent.about.packet_type != PacketType::Ir,
                    "a full header was not restored"
                );
            }
        }
        Ok(worst)
    }
}

impl Sent<'_> {
    fn ssrc(&self) -> Option<&[u8]> {
        let rtp = if self.ip[0] >> 4 == 4 { 28 } else { 48 };
        self.ip.get(rtp + 8..rtp + 12)
    }
}
