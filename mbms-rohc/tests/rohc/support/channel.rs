//! A compressor, and a decompressor that hears what a test lets through.

use std::time::Duration;

use mbms_rohc::{
    Compressed, Compressor, CompressorConfig, DecompressError, Decompressor, DecompressorConfig,
    Profile, Restored, Time, Treatment, Version,
};

use super::Timed;

pub(crate) type Outcome = Result<Vec<u8>, DecompressError>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Sent {
    pub(crate) nanos: u64,
    pub(crate) ip: Vec<u8>,
    pub(crate) rohc: Vec<u8>,
    pub(crate) about: Compressed,
}

#[derive(Debug, Clone)]
pub(crate) struct Channel {
    pub(crate) config: CompressorConfig,
    pub(crate) treatment: Treatment,
}

impl Channel {
    /// Small CIDs and a full header every 0.5 s.
    pub(crate) fn new(profile: Profile) -> Self {
        Self {
            config: CompressorConfig::new(profile.version().unwrap_or(Version::V1), 15),
            treatment: Treatment::new(profile, Treatment::DEFAULT_PERIOD),
        }
    }

    /// No full header after the first few, so that none can hide a fault.
    pub(crate) fn without_refresh(profile: Profile) -> Self {
        let mut channel = Self::new(profile);
        channel.treatment.full_header_period = Duration::MAX;
        channel
    }

    pub(crate) fn with_max_cid(mut self, max_cid: u16) -> Self {
        self.config.max_cid = max_cid;
        self
    }

    pub(crate) fn compressor(&self) -> Compressor {
        Compressor::new(self.config.clone()).unwrap()
    }

    pub(crate) fn listener(&self) -> DecompressorConfig {
        let mut config = DecompressorConfig::new(self.config.version, self.config.max_cid);
        config.window = self.config.window;
        config
    }

    pub(crate) fn time(&self, nanos: u64) -> Time {
        let msp = self
            .config
            .msp
            .map_or(0, |msp| nanos / msp.as_nanos() as u64);
        Time { nanos, msp }
    }

    pub(crate) fn send_on(&self, compressor: &mut Compressor, packets: &[Timed]) -> Vec<Sent> {
        let send = |(nanos, ip): &Timed| {
            let mut rohc = Vec::new();
            let about = compressor
                .compress(ip, self.time(*nanos), |_| self.treatment, &mut rohc)
                .unwrap();
            assert_eq!(
                rohc.len() + usize::from(about.header_in),
                ip.len() + usize::from(about.header_out)
            );
            Sent {
                nanos: *nanos,
                ip: ip.clone(),
                rohc,
                about,
            }
        };
        packets.iter().map(send).collect()
    }

    pub(crate) fn send(&self, packets: &[Timed]) -> Vec<Sent> {
        self.send_on(&mut self.compressor(), packets)
    }

    /// What becomes of each packet that arrives. With an MSP, they arrive at its end.
    pub(crate) fn hear<'a>(
        &self,
        arrivals: impl IntoIterator<Item = &'a Sent>,
    ) -> Vec<(&'a Sent, Outcome)> {
        let arrivals: Vec<_> = arrivals.into_iter().collect();
        let msp = self.config.msp.map_or(1, |msp| msp.as_nanos() as u64);
        let timed = arrivals
            .iter()
            .map(|sent| (sent.nanos / msp * msp + msp, &sent.rohc[..]));
        let outcomes = decompress_all(self.listener(), timed);
        arrivals.into_iter().zip(outcomes).collect()
    }

    #[track_caller]
    pub(crate) fn assert_restores<'a>(&self, arrivals: impl IntoIterator<Item = &'a Sent>) {
        for (index, (sent, outcome)) in self.hear(arrivals).into_iter().enumerate() {
            assert_eq!(
                outcome.as_ref(),
                Ok(&sent.ip),
                "arrival {index}: {:?} on {self:?}",
                sent.about
            );
        }
    }

    /// Sends the packets, and checks that all come back.
    #[track_caller]
    pub(crate) fn round_trip(&self, packets: &[Timed]) -> Vec<Sent> {
        let sent = self.send(packets);
        self.assert_restores(&sent);
        sent
    }
}

/// Decompresses and flushes, checking that each packet is reported exactly once.
pub(crate) fn decompress_all<'a>(
    config: DecompressorConfig,
    packets: impl IntoIterator<Item = (u64, &'a [u8])>,
) -> Vec<Outcome> {
    let in_order = config.in_order;
    let mut decompressor = Decompressor::new(config).unwrap();
    let (mut reports, mut count) = (Vec::new(), 0);
    let mut report = |index: usize, result: Result<Restored<'_>, DecompressError>| {
        reports.push((index, result.map(|restored| restored.packet.to_vec())));
    };
    for (nanos, packet) in packets {
        decompressor.decompress(packet, nanos, count, &mut report);
        count += 1;
    }
    decompressor.flush(&mut report);
    assert_eq!((decompressor.held(), decompressor.deadline()), (0, None));
    if !in_order {
        reports.sort_by_key(|(index, _)| *index);
    }
    assert!(reports.iter().map(|(index, _)| *index).eq(0..count));
    reports.into_iter().map(|(_, outcome)| outcome).collect()
}
