//! The findings about an interface's driver, queues, rings and offloads.

use anyhow::Context;
use mbms_dataplane::Config;

use super::ethtool::{self, Fields};
use super::files::Files;
use super::journal::Identity;
use super::setting::Setting;
use super::{Change, Finding, netdev};

pub(super) struct Interface<'a> {
    pub(super) name: String,
    pub(super) files: &'a Files,
    pub(super) config: &'a Config,
    identity: Identity,
    driver: String,
}

impl<'a> Interface<'a> {
    /// In the order in which their changes must be made.
    pub(super) const STEPS: [fn(&Self) -> Finding; 10] = [
        Self::driver,
        Self::queues,
        Self::rss,
        Self::rings,
        Self::vlan,
        Self::checksums,
        Self::merging,
        Self::numa,
        Self::interrupts,
        Self::busy_poll,
    ];

    pub(super) fn open(name: &str, files: &'a Files, config: &'a Config) -> anyhow::Result<Self> {
        // The kernel would take "eth0:1" for eth0.
        let index = nix::net::if_::if_nametoindex(name)
            .ok()
            .filter(|_| !name.contains(':'));
        let index = index.with_context(|| format!("there is no interface named {name:?}"))?;
        let mut own = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == name);
        let mac = own.find_map(|it| it.address?.as_link_addr()?.addr());
        ethtool::run(&["--version"])?;
        let driver = Fields::query("-i", name)
            .text("driver")
            .unwrap_or("unknown")
            .into();
        Ok(Self {
            name: name.into(),
            files,
            config,
            identity: Identity { index, mac },
            driver,
        })
    }

    pub(super) fn identity(&self) -> Identity {
        self.identity
    }

    pub(super) fn findings(&self) -> [Finding; 10] {
        Self::STEPS.map(|step| Finding {
            interface: Some(self.name.clone()),
            ..step(self)
        })
    }

    /// About how many frames the data plane lends to its queues.
    pub(super) fn frames_lent(&self) -> u64 {
        let own_ring = Fields::limits("-g", &self.name).1.number("rx");
        let each = u64::from(self.config.ring_size).max(2 * u64::from(own_ring));
        u64::from(self.rx_queues()) * each.next_power_of_two()
    }

    /// Its folder in sysfs. A sysfs that was mounted in another network namespace shows other
    /// interfaces, perhaps of the same name.
    pub(super) fn sysfs(&self) -> Option<String> {
        let folder = format!("sys/class/net/{}", self.name);
        let says = |file, value: String| self.files.read(format!("{folder}/{file}")) == Some(value);
        let has_mac =
            |mac: [u8; 6]| says("address", mac.map(|octet| format!("{octet:02x}")).join(":"));
        let is_ours = says("ifindex", self.identity.index.to_string())
            && self.identity.mac.is_some_and(has_mac);
        is_ours.then_some(folder)
    }

    /// None if the setting has that value already.
    pub(super) fn set(
        &self,
        setting: Setting,
        from: impl ToString,
        to: impl ToString,
    ) -> Option<Change> {
        let (from, to) = (from.to_string(), to.to_string());
        (from != to).then(|| Change {
            interface: self.name.clone(),
            setting,
            from,
            to,
        })
    }

    fn is_veth(&self) -> bool {
        self.driver == "veth"
    }

    fn rx_queues(&self) -> u32 {
        let (_, now) = Fields::limits("-l", &self.name);
        (now.number("rx") + now.number("combined")).max(1)
    }

    fn driver(&self) -> Finding {
        let driver = &self.driver;
        let (words, is_best) = match netdev::xdp_features(self.identity.index) {
            // What veth declares depends on whether its peer has a program at the moment.
            _ if self.is_veth() => ("native XDP, no zero-copy", false),
            Some(has) if has.zero_copy => ("native XDP and zero-copy", true),
            Some(has) if has.native => ("native XDP, no zero-copy", false),
            Some(_) => ("generic XDP only", false),
            None => (
                "this kernel does not list its XDP features; `mbms status` shows the modes in effect",
                true,
            ),
        };
        Finding::new("driver", format!("{driver}: {words}")).advise_if(
            !is_best,
            "for the highest rates use a NIC with AF_XDP zero-copy, such as ice, i40e or mlx5",
        )
    }

    fn queues(&self) -> Finding {
        let (most, now) = Fields::limits("-l", &self.name);
        let (setting, key) = match now.number("combined") {
            0 => (Setting::RxChannels, "rx"),
            _ => (Setting::CombinedChannels, "combined"),
        };
        let (most, now, workers) = (
            most.number(key),
            now.number(key),
            self.config.workers as u32,
        );
        let found = format!(
            "{} of at most {}; workers {workers}",
            now.max(1),
            most.max(1)
        );
        // Native XDP on veth needs as many queues as the peer sends on.
        let is_free = now > 0 && !self.is_veth();
        let change = self
            .set(setting, now, workers.min(most))
            .filter(|_| is_free);
        Finding::new("queues", found).change(
            change,
            "every worker polls every queue, so have as many queues as workers",
        )
    }

    fn rss(&self) -> Finding {
        if self.rx_queues() == 1 {
            return Finding::new("RSS", "not needed with one queue");
        }
        let hashes = [(Setting::Udp4Hash, "udp4"), (Setting::Udp6Hash, "udp6")].into_iter();
        let hashes: Vec<_> = (hashes.filter_map(|(setting, name)| {
            Some((setting, ethtool::hashed_fields(&self.name, name)?))
        }))
        .collect();
        let portless = hashes.iter().filter(|(_, fields)| !fields.contains('n'));
        let changes: Vec<_> =
            (portless.filter_map(|(setting, fields)| self.set(*setting, fields, "sdfn"))).collect();
        let found = match (hashes.is_empty(), changes.is_empty()) {
            (true, _) => "the driver does not say",
            (_, true) => "hashes UDP ports",
            (_, false) => "ignores UDP ports",
        };
        Finding::new("RSS", found).change(
            changes,
            "one server's bearers differ only by port, and would all share a queue",
        )
    }

    fn rings(&self) -> Finding {
        let (most, now) = Fields::limits("-g", &self.name);
        if now.number("rx") == 0 {
            return Finding::new("rings", "the driver has none to set");
        }
        let rings = [(Setting::RxRing, "rx"), (Setting::TxRing, "tx")];
        let found = rings
            .map(|(_, key)| format!("{key} {} of at most {}", now.number(key), most.number(key)));
        let changes = rings.into_iter().filter_map(|(setting, key)| {
            let wanted = self.config.ring_size.min(most.number(key));
            self.set(setting, now.number(key), wanted.max(now.number(key)))
        });
        Finding::new("rings", found.join(", ")).change(
            changes,
            "match dataplane.ring_size, so that a burst is not lost in the NIC",
        )
    }

    /// The state of these offloads, and the changes that would turn off those with a setting.
    fn offloads(
        &self,
        topic: &'static str,
        offloads: [(&str, Option<Setting>); 2],
        reason: &str,
    ) -> Finding {
        let features = Fields::query("-k", &self.name);
        let state = |name| features.text(name).unwrap_or("absent");
        let found = offloads.map(|(name, _)| format!("{name} {}", state(name)));
        let unwanted = offloads.into_iter().filter(|(name, _)| state(name) == "on");
        let changes = unwanted.filter_map(|(_, setting)| self.set(setting?, "on", "off"));
        Finding::new(topic, found.join(", ")).change(changes, reason)
    }

    /// The classifier takes frames with or without their tag, so stripping does no harm.
    fn vlan(&self) -> Finding {
        let filter =
            (self.config.xdp.vlans.contains_key(&self.name)).then_some(Setting::RxVlanFilter);
        let offloads = [("rx-vlan-offload", None), ("rx-vlan-filter", filter)];
        self.offloads(
            "VLAN",
            offloads,
            "the NIC drops tags that have no VLAN device, as that of xdp.vlans may not",
        )
    }

    /// A NIC finishes checksums before they reach a wire; veth never does.
    fn checksums(&self) -> Finding {
        let sending = match self.is_veth() {
            true => ("tx-checksum-ip-generic", Some(Setting::TxChecksum)),
            false => ("tx-checksumming", None),
        };
        let reason =
            "XDP on a veth's other end sees unfinished UDP checksums; turn this off on both ends";
        self.offloads("checksums", [("rx-checksumming", None), sending], reason)
    }

    fn merging(&self) -> Finding {
        let offloads = [
            ("large-receive-offload", Some(Setting::Lro)),
            ("rx-gro-hw", Some(Setting::HardwareGro)),
        ];
        self.offloads(
            "merging",
            offloads,
            "drivers refuse native XDP while the NIC merges frames",
        )
    }
}
