//! What a network interface is and has.

#![allow(unsafe_code)]

use std::fmt;

use anyhow::Context;

use crate::io::sys::ethtool;

const GET_DRIVER_INFO: u32 = 0x03;
const GET_RING_SIZES: u32 = 0x10;
const GET_CHANNELS: u32 = 0x3c;

#[derive(Debug, Clone)]
pub(crate) struct Nic {
    pub(crate) name: String,
    pub(crate) index: u32,
    driver: String,
    pub(crate) rx_queues: u32,
    pub(super) tx_queues: u32,
    /// The entries of each of the NIC's own receive rings; 0 if it does not say.
    pub(super) rx_ring: u32,
}

impl Nic {
    pub(crate) fn inspect(name: &str) -> anyhow::Result<Self> {
        let index = nix::net::if_::if_nametoindex(name)
            .ok()
            .with_context(|| format!("there is no interface named {name:?}"))?;
        // SAFETY: `struct ethtool_channels` is nine words.
        let channels = unsafe { ethtool::<9>(name, GET_CHANNELS) };
        // SAFETY: `struct ethtool_ringparam` is nine words.
        let rings = unsafe { ethtool::<9>(name, GET_RING_SIZES) };
        // SAFETY: `struct ethtool_drvinfo` is 196 octets.
        let info = unsafe { ethtool::<49>(name, GET_DRIVER_INFO) };

        // A driver that cannot list its channels has one queue, as libxdp also assumes.
        let [.., rx, tx, _, combined] = channels.unwrap_or_default();
        let driver = info.map_or("unknown".into(), |info| {
            let octets = info[1..9].iter().flat_map(|word| word.to_ne_bytes());
            octets
                .take_while(|&octet| octet != 0)
                .map(char::from)
                .collect()
        });
        Ok(Self {
            name: name.into(),
            index,
            driver,
            rx_queues: (rx + combined).max(1),
            tx_queues: (tx + combined).max(1),
            rx_ring: rings.map_or(0, |rings| rings[5]),
        })
    }
}

impl fmt::Display for Nic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (driver {})", self.name, self.driver)
    }
}
