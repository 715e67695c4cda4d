//! Where a conversation's packets go, and what they take of their bearers.

use std::net::{IpAddr, SocketAddr};

use mbms_api::Name;
use mbms_mcptt::announcement::{AUDIO_LINE, FLOOR_LINE, GeneralPurpose, SHARED_AUDIO_LINE};
use mbms_mcptt::mcmc::{FloorPort, Message, Subchannel};
use mbms_mcptt::{Id, Tmgi, srtcp};
use mbms_wire::{Simd, Template};

use crate::config::Config;
use crate::spec::{Layout, RohcMode};
use crate::state::{Bearer, Slot, State};

pub(super) const PACKETS_A_SECOND: u64 = 50;
/// IPv6, UDP and RTP.
pub(super) const LONGEST_HEADER: u64 = 60;
/// What ROHC leaves of a header on average, with changes of talker but without periodic full ones.
const COMPRESSED_HEADER: u64 = 6;
/// A Floor Taken and a Floor Idle each second.
const FLOOR_BIT_RATE: u64 = 2000;

/// One subchannel of a bearer, as control messages reach it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Outlet {
    pub(super) bearer: Name,
    source: IpAddr,
    destination: SocketAddr,
}

impl Outlet {
    fn new(config: &Config, name: &Name, bearer: &Bearer, destination: SocketAddr) -> Self {
        Self {
            bearer: name.clone(),
            source: bearer.spec.source.unwrap_or(config.media.address),
            destination,
        }
    }

    /// The general purpose subchannel of a bearer that has one, and is active.
    pub(super) fn general_purpose(config: &Config, state: &State, name: &Name) -> Option<Self> {
        let bearer = state.bearers.get(name)?;
        let destination = bearer.active_tmgi().and(bearer.spec.general_purpose)?;
        Some(Self::new(config, name, bearer, destination))
    }

    /// The IP packet that carries `payload` there.
    pub(super) fn wrap(&self, payload: &[u8], dscp: u8) -> Option<Vec<u8>> {
        let source = SocketAddr::new(self.source, self.destination.port());
        let template = Template::inner(source, self.destination, dscp, GeneralPurpose::TTL)?;
        let mut frame = [&[0; Template::ROOM], payload].concat();
        let start = template.wrap(&mut frame, Template::ROOM, 0, Simd::detect());
        Some(frame.split_off(start))
    }
}

/// All that a conversation takes from the state. It ends when any of this changes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Route {
    pub(super) group: Id,
    tmgi: Tmgi,
    pub(super) subchannel: Subchannel,
    /// The SSRC of the general purpose subchannel.
    pub(super) ssrc: u32,
    /// The conversation's own subchannel for control.
    pub(super) control: Outlet,
    pub(super) general_purpose: Outlet,
    /// Bits a second on the bearer of `control`.
    voice_rate: u64,
    /// Bits a second on the bearer of `general_purpose`.
    map_rate: u64,
}

impl Route {
    /// `None` unless both bearers are active, and the subchannel is of the pool.
    pub(super) fn new(
        config: &Config,
        state: &State,
        group: &Name,
        media: SocketAddr,
        floor_ssrc: u32,
    ) -> Option<Self> {
        let group = &state.groups.get(group)?.spec;
        let bearer = state.bearers.get(&group.bearer)?;
        let spec = Some(&bearer.spec).filter(|spec| spec.subchannels.contains(&media))?;
        let mapper = spec.mapped_by.as_ref().unwrap_or(&group.bearer);
        let subchannel = Subchannel {
            audio_line: spec.floor_port.map_or(SHARED_AUDIO_LINE, |_| AUDIO_LINE),
            media,
            floor: spec.floor_port.map(|port| FloorPort {
                line: FLOOR_LINE,
                port,
            }),
            floor_ssrc: (spec.layout == Layout::FloorSsrc).then_some(floor_ssrc),
        };
        let full = LONGEST_HEADER - if media.is_ipv4() { 20 } else { 0 };
        let packets_a_period = u64::from(spec.rohc.full_header_period_ms) * PACKETS_A_SECOND / 1000;
        let header = match spec.rohc.mode {
            RohcMode::Off => full,
            _ => COMPRESSED_HEADER + full.div_ceil(packets_a_period.max(1)),
        };
        let mut route = Self {
            group: group.id.clone(),
            tmgi: bearer.active_tmgi()?.0.into(),
            subchannel,
            ssrc: state.bearers.get(mapper)?.ssrc,
            control: Outlet::new(config, &group.bearer, bearer, subchannel.control()),
            general_purpose: Outlet::general_purpose(config, state, mapper)?,
            voice_rate: u64::from(group.bit_rate) + 8 * header * PACKETS_A_SECOND + FLOOR_BIT_RATE,
            map_rate: 0,
        };
        let map = route.general_purpose.wrap(&route.map().to_bytes(), 0)?;
        let bits = 8 * (map.len() + srtcp::OVERHEAD) as u64;
        route.map_rate = (1000 * bits).div_ceil(config.timers().t16.as_millis() as u64);
        Some(route)
    }

    pub(super) fn map(&self) -> Message {
        Message::Map {
            ssrc: self.ssrc,
            group: self.group.clone(),
            tmgi: self.tmgi,
            subchannel: self.subchannel,
        }
    }

    /// The bits a second that it takes of each bearer. Both may be the same one.
    pub(super) fn rates(&self) -> [(&Name, u64); 2] {
        [
            (&self.control.bearer, self.voice_rate),
            (&self.general_purpose.bearer, self.map_rate),
        ]
    }

    /// The key of subchannel control.
    pub(super) fn mscck(&self) -> Slot {
        Slot::Mscck(self.general_purpose.bearer.clone())
    }

    /// Without a MuSiK, floor control takes the MSCCK too (TS 24.379 14.2.2.2 note 5).
    pub(super) fn floor_key(&self, state: &State, group: &Name) -> Slot {
        let musik = Some(Slot::Musik(group.clone())).filter(|it| state.keys.contains_key(it));
        musik.unwrap_or_else(|| self.mscck())
    }
}
