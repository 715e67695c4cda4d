//! The findings about where an interface's work runs: NUMA node, interrupts and busy-polling.

use super::Finding;
use super::files::{Cpus, format_cpus, parse_cpus};
use super::interface::Interface;
use super::setting::Setting;

const UNSEEN: &str = "unknown: /sys belongs to another network namespace";
/// The values that the kernel's documentation of busy-polling suggests.
const BUSY_POLL: [(Setting, &str, u64); 2] = [
    (Setting::NapiDeferHardIrqs, "napi_defer_hard_irqs", 2),
    (Setting::GroFlushTimeout, "gro_flush_timeout", 200_000),
];

impl Interface<'_> {
    /// The folder of its PCI device, which for virtio lies one above.
    fn device(&self) -> Option<String> {
        let own = format!("{}/device", self.sysfs()?);
        let is_pci = |folder: &String| self.files.path(folder).join("local_cpulist").exists();
        [own.clone(), own + "/.."].into_iter().find(is_pci)
    }

    fn without_device(&self, topic: &'static str) -> Finding {
        Finding::new(topic, self.sysfs().map_or(UNSEEN, |_| "no PCI device"))
    }

    fn local_cpus(&self, device: &str) -> Cpus {
        let local = self
            .files
            .read(format!("{device}/local_cpulist"))
            .unwrap_or_default();
        &parse_cpus(&local) & &self.files.online_cpus()
    }

    pub(super) fn numa(&self) -> Finding {
        let Some(device) = self.device() else {
            return self.without_device("NUMA");
        };
        let (local, workers) = (
            self.local_cpus(&device),
            self.files.worker_cpus(self.config),
        );
        let found = format!(
            "the NIC is near CPUs {}; the workers run on {}",
            format_cpus(&local),
            format_cpus(&workers)
        );
        let advised: Cpus = local
            .iter()
            .rev()
            .take(self.config.workers)
            .copied()
            .collect();
        let is_better = !workers.is_subset(&local) && advised.len() == self.config.workers;
        let advice = format!(
            "keep the workers near the NIC: dataplane.cpus = {:?}",
            Vec::from_iter(advised)
        );
        Finding::new("NUMA", found).advise_if(is_better, advice)
    }

    pub(super) fn interrupts(&self) -> Finding {
        let Some(device) = self.device() else {
            return self.without_device("interrupts");
        };
        let affinity = |name: String| {
            let cpus = self
                .files
                .read(format!("proc/irq/{name}/smp_affinity_list"))?;
            Some((name.parse::<u32>().ok()?, cpus))
        };
        let names = self.files.list(format!("{device}/msi_irqs"));
        let irqs: Vec<_> = names.into_iter().filter_map(affinity).collect();
        let all: Cpus = irqs.iter().flat_map(|(_, cpus)| parse_cpus(cpus)).collect();
        let found = match irqs.len() {
            0 => "none in use".into(),
            count => format!("{count}, on CPUs {}", format_cpus(&all)),
        };
        let suitable = &self.local_cpus(&device) - &self.files.worker_cpus(self.config);
        let misplaced = irqs
            .iter()
            .filter(|(_, cpus)| !parse_cpus(cpus).is_subset(&suitable));
        let moves = misplaced.zip(suitable.iter().cycle());
        let changes =
            moves.filter_map(|((irq, cpus), to)| self.set(Setting::IrqAffinity(*irq), cpus, to));
        Finding::new("interrupts", found)
            .change(changes, "keep them near the NIC, and off the workers' CPUs")
    }

    pub(super) fn busy_poll(&self) -> Finding {
        let Some(folder) = self.sysfs() else {
            return Finding::new("busy-poll", UNSEEN);
        };
        let is_used = self.config.xdp.busy_poll;
        let mut found = vec![format!("dataplane.xdp.busy_poll {is_used}")];
        let mut changes = Vec::new();
        for (setting, name, advised) in BUSY_POLL {
            if let Some(value) = self.files.read(format!("{folder}/{name}")) {
                found.push(format!("{name} {value}"));
                changes.extend(
                    self.set(setting, &value, advised)
                        .filter(|_| is_used && value == "0"),
                );
            }
        }
        Finding::new("busy-poll", found.join(", ")).change(
            changes,
            "without these, interrupts still compete with the polling workers",
        )
    }
}
