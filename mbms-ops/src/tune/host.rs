//! The findings about the host as a whole. They are only ever advised.

use std::collections::BTreeSet;

use mbms_dataplane::Config;
use mbms_dataplane::config::{ClockSource, Want};

use super::Finding;
use super::files::{Files, format_cpus};

const FRAME_KIB: u64 = 2;
/// The frames that a worker may hold outside its rings.
const SPARE_FRAMES: u64 = 1536;
const CAP_IPC_LOCK: u32 = 14;

/// `lent` has the frames that the queues of each interface hold.
pub(super) fn findings(files: &Files, config: &Config, lent: &[u64]) -> Vec<Finding> {
    let each_worker = (1 + lent.len() as u64) * u64::from(config.ring_size) + SPARE_FRAMES;
    let frames = lent.iter().sum::<u64>() + config.workers as u64 * each_worker;
    let needed_kib = frames * FRAME_KIB;
    vec![
        huge_pages(files, config, needed_kib),
        memlock(files, needed_kib),
        governor(files, config),
        irqbalance(files),
        clock(kernel_clock(), config.clock.source),
    ]
}

fn huge_pages(files: &Files, config: &Config, needed_kib: u64) -> Finding {
    let number = |key| {
        files
            .field("proc/meminfo", key)?
            .first()?
            .parse::<u64>()
            .ok()
    };
    let keys = ["HugePages_Total:", "HugePages_Free:", "Hugepagesize:"];
    let [Some(total), Some(free), Some(size @ 1..)] = keys.map(number) else {
        return Finding::new("huge pages", "this kernel has none");
    };
    let needed = needed_kib.div_ceil(size);
    let found = format!("{free} of {total} free, of {size} KiB; a start needs about {needed}");
    let advice = format!(
        "sysctl vm.nr_hugepages={}",
        total + needed.saturating_sub(free)
    );
    Finding::new("huge pages", found)
        .advise_if(free < needed && config.huge_pages != Want::Off, advice)
}

fn memlock(files: &Files, needed_kib: u64) -> Finding {
    let words = files
        .field("proc/self/limits", "Max locked memory")
        .unwrap_or_default();
    let hard_kib = words
        .get(1)
        .and_then(|octets| Some(octets.parse::<u64>().ok()? / 1024));
    let capabilities = files
        .field("proc/self/status", "CapEff:")
        .unwrap_or_default();
    let capabilities = capabilities
        .first()
        .and_then(|hex| u64::from_str_radix(hex, 16).ok());
    let is_exempt = capabilities.is_some_and(|bits| bits >> CAP_IPC_LOCK & 1 == 1);
    let limit = match hard_kib {
        None => "no limit".into(),
        Some(kib) if is_exempt => format!("{} MiB, lifted by CAP_IPC_LOCK", kib / 1024),
        Some(kib) => format!("{} MiB", kib / 1024),
    };
    let found = format!(
        "this command has {limit}; AF_XDP needs about {} MiB",
        needed_kib.div_ceil(1024)
    );
    let advice =
        "give the data plane LimitMEMLOCK=infinity, as the package's unit does, or CAP_IPC_LOCK";
    Finding::new("memlock", found).advise_if(
        !is_exempt && hard_kib.is_some_and(|kib| kib < needed_kib),
        advice,
    )
}

fn governor(files: &Files, config: &Config) -> Finding {
    let cpus = files.worker_cpus(config);
    let of_cpu = |cpu| {
        files.read(format!(
            "sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"
        ))
    };
    let names: BTreeSet<_> = cpus.iter().filter_map(of_cpu).collect();
    let (names, cpus) = (Vec::from_iter(names), format_cpus(&cpus));
    if names.is_empty() {
        return Finding::new(
            "CPU governor",
            "none: this host does not scale its CPUs' frequency",
        );
    }
    Finding::new(
        "CPU governor",
        format!("{} on the workers' CPUs {cpus}", names.join(" and ")),
    )
    .advise_if(
        names != ["performance"],
        format!("cpupower -c {cpus} frequency-set -g performance"),
    )
}

fn irqbalance(files: &Files) -> Finding {
    let is_it = |id: &String| {
        files
            .read(format!("proc/{id}/comm"))
            .is_some_and(|name| name == "irqbalance")
    };
    let runs = files.list("proc").iter().any(is_it);
    Finding::new("irqbalance", if runs { "running" } else { "not running" })
        .advise_if(runs, "it moves interrupts back to the workers' CPUs: stop it, or list those in IRQBALANCE_BANNED_CPULIST")
}

struct KernelClock {
    is_synchronised: bool,
    most_error_us: i64,
    tai_offset: i32,
}

#[allow(
    unsafe_code,
    clippy::useless_conversion,
    reason = "`long` is narrower on some targets"
)]
fn kernel_clock() -> Option<KernelClock> {
    // SAFETY: `timex` holds only integers.
    let mut state: libc::timex = unsafe { std::mem::zeroed() };
    // SAFETY: the pointer is to a whole `timex`. With `modes` zero the call only reads.
    let result = unsafe { libc::adjtimex(&raw mut state) };
    (result >= 0).then(|| KernelClock {
        is_synchronised: result != libc::TIME_ERROR,
        most_error_us: state.maxerror.into(),
        tai_offset: state.tai,
    })
}

fn clock(clock: Option<KernelClock>, source: ClockSource) -> Finding {
    let Some(clock) = clock else {
        return Finding::new("clock", "the kernel does not say");
    };
    if !clock.is_synchronised {
        let advice = "run chrony or ptp4l with phc2sys: eNBs drop SYNC PDUs whose time has passed";
        return Finding::new("clock", "not synchronised").advise_if(true, advice);
    }
    let (error_ms, offset) = (clock.most_error_us as f64 / 1000.0, clock.tai_offset);
    Finding::new(
        "clock",
        format!("synchronised to within {error_ms:.1} ms; TAI offset {offset} s"),
    )
    .advise_if(
        source == ClockSource::Tai && offset == 0,
        "clock.source is \"tai\", but the kernel has no offset: give chrony `leapsectz right/UTC`",
    )
}

#[test]
fn a_clock_is_fine_if_it_is_synchronised_and_has_the_offset_that_is_used() {
    let has_advice = |is_synchronised, tai_offset, source| {
        let state = KernelClock {
            is_synchronised,
            most_error_us: 0,
            tai_offset,
        };
        clock(Some(state), source).advice.is_some()
    };
    assert!(has_advice(false, 37, ClockSource::Utc));
    assert!(has_advice(true, 0, ClockSource::Tai));
    assert!(!has_advice(true, 0, ClockSource::Utc));
    assert!(!has_advice(true, 37, ClockSource::Tai));
}
