//! Which back end and modes the data plane takes, and what it says when it cannot.

use mbms_api::{AttachMode, Backend, CopyMode};
use mbms_lab::{Veth, require};

use crate::support::{Bed, Launch, Plane, V4, drops, has_xdp_program, numbered};

fn assert_forwards(bed: &Bed, plane: &Plane) {
    let sink = bed.sink(V4, 5000);
    plane.put(1, &V4.relay(5000));
    let sender = bed.sender(V4, 5000);
    for payloads in [numbered(0..100), vec![vec![1; 1500]]] {
        sender.send_all(&payloads);
        sink.expect(&payloads);
    }
}

/// As root, but with only these capabilities.
fn with_only(launch: Launch, capabilities: &[&str]) -> Launch {
    let kept: String = capabilities
        .iter()
        .map(|name| format!(",+{name}"))
        .collect();
    launch.under(&format!(
        "prlimit --memlock=1048576 setpriv --inh-caps=-all --bounding-set=-all{kept}"
    ))
}

const XDP_RIGHTS: [&str; 5] = ["net_raw", "net_admin", "bpf", "perfmon", "ipc_lock"];

#[test]
fn the_modes_in_effect_are_logged_and_reported() {
    let bed = bed!();
    for (native, mode) in [("prefer", AttachMode::Native), ("off", AttachMode::Generic)] {
        let plane = bed.launch(Backend::AfXdp).set("xdp.native", native).start();
        let (status, log) = (plane.status(), plane.process.stderr());
        assert_eq!((status.io, status.interfaces.len()), (Backend::AfXdp, 2));
        for interface in status.interfaces {
            let modes = (interface.attach_mode, interface.copy_mode);
            assert_eq!(modes, (mode, CopyMode::Copy));
            let words = format!("{}: {mode} attach, copy mode", interface.name);
            assert!(log.contains(&words), "{log}");
        }
        assert_forwards(&bed, &plane);
    }
}

#[test]
fn requiring_zero_copy_names_the_nic_and_leaves_nothing_attached() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp).set("xdp.zero_copy", "require");
    launch.is_refused_with(&["mb2u0 (driver veth)", "no AF_XDP zero-copy"]);
    assert!(!require::tool("ip") || !has_xdp_program(&bed.mb2u));
}

#[test]
fn requiring_native_mode_names_the_nic_and_what_it_lacks() {
    let bed = bed!();
    bed.mb2u.namespace().add_bridge("br0").unwrap();
    let launch = bed.launch(Backend::AfXdp).set("xdp.native", "require");
    let launch = launch.set("xdp.interfaces", ["mb2u0", "br0"]);
    launch.is_refused_with(&["br0 (driver bridge)", "no native XDP"]);
}

#[test]
fn a_jumbo_mtu_gets_generic_mode_or_a_refusal() {
    let bed = bed!(Veth::new().mtu(9000));
    let launch = bed.launch(Backend::AfXdp);
    let strict = launch.clone().set("xdp.native", "require");
    strict.is_refused_with(&["mb2u0 (driver veth)", "MTU", "too large"]);

    let plane = launch.start();
    assert!(plane.process.stderr().contains("slower generic XDP"));
    assert_eq!(
        plane.status().interfaces[0].attach_mode,
        AttachMode::Generic
    );
    assert_forwards(&bed, &plane);
    bed.sender(V4, 5000).send(&[0; 8000]);
    assert_eq!(plane.settled(102).dropped, drops(&[("oversized", 1)]));
}

#[test]
fn required_huge_pages_are_used_or_their_lack_is_named() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp);
    let has_pages = launch.start().status().huge_pages;
    let launch = launch.set("huge_pages", "require");
    if has_pages {
        assert!(launch.start().status().huge_pages);
    } else {
        launch.is_refused_with(&["huge pages are required", "vm.nr_hugepages"]);
    }
}

#[test]
fn busy_polling_forwards() {
    let bed = bed!(Veth::new().queues(2));
    let plane = bed
        .launch(Backend::AfXdp)
        .set("xdp.busy_poll", true)
        .start();
    assert!(plane.status().interfaces[0].busy_poll);
    assert_forwards(&bed, &plane);
}

#[test]
fn a_missing_interface_or_cpu_is_named() {
    let bed = bed!();
    let launch = bed.launch(Backend::AfXdp);
    let on_nothing = launch.clone().set("xdp.interfaces", ["eth7"]);
    on_nothing.is_refused_with(&["no interface named \"eth7\""]);
    launch.set("cpus", [1000]).is_refused_with(&["CPU 1000"]);
}

#[test]
fn an_interface_that_another_program_holds_is_left_alone() {
    let bed = bed!();
    let first = bed.start(Backend::AfXdp);
    let second = bed.launch(Backend::AfXdp);
    second.is_refused_with(&["mb2u0", "already has an XDP program"]);
    assert_forwards(&bed, &first);
}

#[test]
fn without_the_rights_it_falls_back_to_sockets_unless_told_not_to() {
    let bed = bed!();
    for count in 0..4 {
        let launch = with_only(bed.launch(Backend::AfXdp), &XDP_RIGHTS[..count]);
        let plane = launch
            .clone()
            .set("io_uring", "off")
            .start_on(Backend::Socket);
        let log = plane.process.stderr();
        assert!(
            log.contains("using UDP sockets") && log.contains("CAP_BPF"),
            "{log}"
        );
        assert_forwards(&bed, &plane);
        drop(plane);
        launch
            .set("io", "xdp")
            .is_refused_with(&["AF_XDP needs root"]);
    }
}

#[test]
fn io_uring_needs_no_rights() {
    let bed = bed!();
    let launch = bed.launch(Backend::IoUring);
    let plane = launch
        .under("setpriv --inh-caps=-all --bounding-set=-all")
        .start();
    assert_forwards(&bed, &plane);
}

/// Since Linux 6.14 io_uring's rings count as locked memory, so this forbids it to one process.
#[test]
fn without_io_uring_it_falls_back_to_plain_sockets_unless_told_not_to() {
    let bed = bed!();
    let wrapper = "prlimit --memlock=0 setpriv --inh-caps=-all --bounding-set=-all";
    let launch = bed.launch(Backend::IoUring).under(wrapper);
    launch.is_refused_with(&["io_uring is required"]);
    let plane = launch.set("io_uring", "prefer").start_on(Backend::Socket);
    assert!(plane.process.stderr().contains("using plain sockets"));
    assert_forwards(&bed, &plane);
}

#[test]
fn the_documented_capabilities_are_enough() {
    let bed = bed!();
    let plane = with_only(bed.launch(Backend::AfXdp), &XDP_RIGHTS).start();
    assert_forwards(&bed, &plane);
}

#[test]
fn the_memlock_limit_is_named() {
    let bed = bed!();
    let launch = with_only(bed.launch(Backend::AfXdp), &XDP_RIGHTS[..4]);
    launch.is_refused_with(&["memlock", "CAP_IPC_LOCK"]);
}
