//! Runs each suite of `python/` in a network namespace of its own.
//!
//! `MBMS_TEST_FILTER` picks tests within a suite, and `MBMS_TEST_LOGS=1` shows the processes' logs.

use mbms_lab::{Namespace, require};

/// The library itself lies in a folder that depends on the architecture.
const LIBSRTP: &str = "/usr/share/doc/libsrtp2-1/copyright";

fn run(suite: &str, tools: &[&str]) -> anyhow::Result<()> {
    if !require::root() || !tools.iter().all(|tool| require::tool(tool)) {
        return Ok(());
    }
    let Some(interpreter) = require::python() else {
        return Ok(());
    };
    let namespace = Namespace::new()?;
    namespace.link("lo")?.add_address("192.0.2.10/32")?;
    let mut command = crate::python(&interpreter);
    command.args([
        "-W",
        "ignore::ResourceWarning",
        "-m",
        "unittest",
        "-v",
        suite,
    ]);
    if let Some(filter) = std::env::var_os("MBMS_TEST_FILTER") {
        command.arg("-k").arg(filter);
    }
    let output = namespace.run(|| command.output())?;
    let report = String::from_utf8_lossy(&output.stderr);
    println!("{report}");
    assert!(output.status.success() && !report.contains("Ran 0 tests"));
    Ok(())
}

macro_rules! suites {
    ($($name:ident: $suite:literal $(needs $($tool:expr),+)?;)*) => {$(
        #[test]
        fn $name() -> anyhow::Result<()> {
            run($suite, &[$($($tool),+)?])
        }
    )*};
}

suites! {
    procedures_over_tcp: "test_procedures.DirectTcp" needs "openssl";
    procedures_over_tls: "test_procedures.DirectTls" needs "openssl";
    procedures_through_a_relay_over_tcp: "test_procedures.RelayedTcp" needs "openssl", "freeDiameterd";
    procedures_through_a_relay_over_tls: "test_procedures.RelayedTls" needs "openssl", "freeDiameterd";
    peers: "test_base.Peers" needs "openssl", "freeDiameterd";
    bad_input: "test_base.BadInput";
    restarts: "test_state.Restarts";
    storage: "test_state.Storage";
    reload: "test_reload" needs "openssl";
    hosts: "test_hosts" needs "openssl";
    backup: "test_backup";
    media: "test_media";
    sgmb: "test_sgmb" needs "openssl", "freeDiameterd";
    commands: "test_commands.Mb2c" needs "openssl";
    leg_bearers: "test_leg_bearers" needs "openssl", "curl", "freeDiameterd";
    leg_subchannels: "test_leg_subchannels" needs "tshark", LIBSRTP;
    leg_sip: "test_leg_sip" needs "sipp", "tshark";
    leg_client: "test_leg_client" needs "curl", LIBSRTP;
    wireshark: "test_commands.Wireshark" needs "tshark";
}
