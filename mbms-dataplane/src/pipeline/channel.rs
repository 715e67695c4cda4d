//! A flow's ROHC channel: the compressor, and the rules that choose each stream's profile.

use std::time::Duration;

use mbms_api::{Rohc, RohcProfile, RohcRule};
use mbms_rohc::{
    CompressError, Compressed, Compressor, CompressorConfig, Profile, Time, Treatment, UdpFlow,
    Version,
};

use crate::frame::Packet;
use crate::tally::DropReason;

#[repr(C)]
pub(super) struct Channel {
    pub(super) compressor: Compressor,
    rules: Box<[RohcRule]>,
    config: CompressorConfig,
}

fn treatment(rules: &[RohcRule], flow: &UdpFlow) -> Treatment {
    let Some(rule) = rules
        .iter()
        .find(|rule| rule.filter.matches(flow.source, flow.destination))
    else {
        return Treatment::UNCOMPRESSED;
    };
    let profile = match rule.profile {
        RohcProfile::Rtp => Profile::Rtp,
        RohcProfile::Udp => Profile::Udp,
        RohcProfile::RtpV2 => Profile::RtpV2,
        RohcProfile::UdpV2 => Profile::UdpV2,
        _ => Profile::Uncompressed,
    };
    Treatment::new(
        profile,
        Duration::from_millis(rule.full_header_period_ms.into()),
    )
}

impl Channel {
    /// Streams keep their contexts from `earlier`, unless the channel's own parameters changed.
    /// `rohc` and `defaults` have been validated.
    pub(super) fn new(
        rohc: &Rohc,
        msp_ms: Option<u32>,
        defaults: &CompressorConfig,
        earlier: Option<Self>,
    ) -> Self {
        let rules: Box<[RohcRule]> = rohc.rules.as_slice().into();
        let mut config = defaults.clone();
        let is_v2 = rules.first().is_some_and(|rule| rule.profile.is_v2());
        config.version = if is_v2 { Version::V2 } else { Version::V1 };
        config.max_cid = rohc.max_cid;
        config.msp = msp_ms.map(|ms| Duration::from_millis(ms.into()));

        let compressor = match earlier.filter(|earlier| earlier.config == config) {
            Some(Self { mut compressor, .. }) => {
                compressor.apply_policy(|flow| treatment(&rules, flow));
                compressor
            }
            None => Compressor::new(config.clone()).expect("the settings were validated"),
        };
        Self {
            compressor,
            rules,
            config,
        }
    }

    /// A packet that would exceed `budget` leaves no trace in the contexts, so receivers miss
    /// nothing but the packet itself.
    #[inline(always)]
    pub(super) fn compress(
        &mut self,
        packet: &mut Packet,
        time: Time,
        budget: usize,
    ) -> Result<Compressed, DropReason> {
        let (buffer, start) = packet.with_headroom();
        let policy = |flow: &UdpFlow| treatment(&self.rules, flow);
        match self
            .compressor
            .compress_in_place(buffer, start, time, budget, policy)
        {
            Ok(compressed) => {
                packet.start = compressed.start as u16;
                Ok(compressed)
            }
            Err(CompressError::OverBudget) => Err(DropReason::Policed),
            Err(_) => Err(DropReason::NotIp),
        }
    }
}
