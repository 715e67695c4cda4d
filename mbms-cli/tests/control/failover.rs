//! Failures of a BM-SC on several hosts, with voice running and requests in flight.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result};
use mbms_lab::cluster::{
    Cluster, DATAPLANE_HOSTS, ETCD_HOSTS, Grant, Heard, Layout, Requests, Talk,
};
use mbms_lab::{require, wait_until};
use mbms_wire::Simd;
use mbms_wire::sync::{Body, Pdu};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::MBMS;

/// Panics while the processes are there, which prints their logs.
fn run(layout: Layout, scenario: fn(&mut Cluster) -> Result<()>) {
    let tools = ["etcd", "keepalived", "nft", "openssl"];
    if require::root() && tools.iter().all(|tool| require::tool(tool)) {
        let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
        let mut cluster = Cluster::start(MBMS.as_ref(), scratch, layout).unwrap();
        scenario(&mut cluster).unwrap();
    }
}

#[test]
fn a_failure_of_control_loses_no_bearer_and_no_packet() {
    run(Layout::Apart, fail_control);
}

#[test]
fn the_state_moves_from_etcd_to_sqlite_and_back() {
    run(Layout::Apart, move_state);
}

#[test]
fn a_leader_lets_the_standby_try_before_it_gives_up_a_host() {
    run(Layout::Apart, lose_a_host);
}

#[test]
fn a_pair_survives_on_sockets() {
    run(Layout::Pair, fail_data_planes);
}

#[test]
fn a_pair_survives_on_af_xdp() {
    run(Layout::XdpPair, fail_data_planes);
}

/// Waits until the other control process grants a request that was sent from now on.
fn await_successor(requests: &Requests, leader: usize) -> Result<Grant> {
    let now = Instant::now();
    requests.wait_for(|grant| grant.control != leader && grant.asked > now)
}

fn await_grant(requests: &Requests) -> Result<Grant> {
    let now = Instant::now();
    requests.wait_for(|grant| grant.asked > now)
}

/// Ends the requests. All that was acknowledged must be in the store and on its data planes,
/// nothing may have been given out twice, and the data planes must hold nothing else.
fn check_grants(cluster: &Cluster, requests: Requests, copies: u64) -> Result<()> {
    let grants = requests.grants();
    drop(requests);
    let tmgis: BTreeSet<_> = grants.iter().map(|grant| grant.tmgi).collect();
    let ports: BTreeSet<_> = grants.iter().map(|grant| grant.mb2u.port()).collect();
    assert_eq!((tmgis.len(), ports.len()), (grants.len(), grants.len()));
    let counter = grants[0].restart_counter;
    assert!(counter.is_some() && grants.iter().all(|grant| grant.restart_counter == counter));

    let standby = &cluster.controls[1 - cluster.leader()?];
    let bearers = wait_until("the data planes to hold the bearers, and no more", || {
        let flows = |plane| cluster.ask(plane, "status").ok()?["flows"].as_u64();
        let flows: u64 = cluster.dataplanes.iter().map(flows).sum::<Option<_>>()?;
        let bearers = cluster.ask(standby, "bearers").ok()?["bearers"]
            .as_array()?
            .clone();
        let all_carried = bearers.iter().all(|bearer| bearer["counters"].is_object());
        (all_carried && flows == copies * bearers.len() as u64).then_some(bearers)
    })?;
    let held: BTreeMap<_, _> = (bearers.iter())
        .map(|bearer| (bearer["tmgi"].as_str(), bearer["mb2u"].as_str()))
        .collect();
    for grant in grants {
        let (tmgi, mb2u) = (grant.tmgi.to_string(), grant.mb2u.to_string());
        assert_eq!(held.get(&Some(&tmgi)), Some(&Some(&*mb2u)), "{grant:?}");
    }
    Ok(())
}

fn fail_control(cluster: &mut Cluster) -> Result<()> {
    let requests = Requests::start(cluster)?;
    let talk_on = |plane: usize| {
        let address = cluster.dataplanes[plane].node.address;
        Talk::start(
            cluster,
            requests.wait_for(|grant| grant.mb2u.ip() == address)?.mb2u,
        )
    };
    let mut talks = [talk_on(0)?, talk_on(1)?];

    println!("the leader is killed");
    let leader = cluster.leader()?;
    cluster.controls[leader].process.kill()?;
    await_successor(&requests, leader)?;
    cluster.controls[leader].restart()?;

    println!("the leader is paused, and wakes with requests in its sockets");
    let leader = cluster.leader()?;
    cluster.controls[leader].process.signal(Signal::SIGSTOP)?;
    await_successor(&requests, leader)?;
    cluster.controls[leader].process.signal(Signal::SIGCONT)?;

    for others in [ETCD_HOSTS, DATAPLANE_HOSTS] {
        println!("the leader is cut off from {others}, while the server still reaches it");
        let leader = cluster.leader()?;
        cluster.controls[leader].node.cut_off(others)?;
        await_successor(&requests, leader)?;
        cluster.controls[leader].node.reconnect()?;
    }

    println!("the member that the processes try first is killed, and then the quorum is lost");
    cluster.leader()?;
    cluster.etcd[0].process.kill()?;
    await_grant(&requests)?;
    cluster.etcd[1].process.kill()?;
    let lost = Instant::now();
    requests.take_errors();
    let errors = wait_until("an error", || {
        Some(requests.take_errors()).filter(|errors| !errors.is_empty())
    })?;
    assert!(
        errors.iter().all(|error| error.contains("3004")),
        "{errors:?}"
    );
    talks[0].wait_for_voice(10, Instant::now())?;
    assert!(requests.grants().iter().all(|grant| grant.asked < lost));
    cluster.etcd[0].restart()?;
    await_grant(&requests)?;

    println!("the leader is stopped for an upgrade");
    let leader = cluster.leader()?;
    assert!(cluster.controls[leader].process.terminate()?.success());
    await_successor(&requests, leader)?;
    cluster.controls[leader].restart()?;

    check_grants(cluster, requests, 1)?;
    talks.iter_mut().for_each(check_no_loss);
    Ok(())
}

fn check_no_loss(talk: &mut Talk) {
    let sent = talk.fall_silent();
    let heard = || talk.heard().iter().filter(|heard| heard.is_voice()).count();
    let _ = wait_until("the last packet", || (heard() >= sent).then_some(()));
    assert_eq!(heard(), sent);
}

fn move_state(cluster: &mut Cluster) -> Result<()> {
    let requests = Requests::start(cluster)?;
    let mut talk = Talk::start(cluster, await_grant(&requests)?.mb2u)?;
    let _keepalived = cluster.share_diameter_address()?;
    // The data planes then know a term that the new prefix has never heard of.
    for _ in 0..2 {
        let leader = cluster.leader()?;
        cluster.controls[leader].process.terminate()?;
        await_successor(&requests, leader)?;
        cluster.controls[leader].restart()?;
        wait_until("the Diameter address to follow", || {
            let mut command = Command::new(MBMS);
            command.args([
                "mb2c",
                "heartbeat",
                "--connect",
                "192.0.2.200:3868",
                "--timeout",
                "1",
            ]);
            let output = cluster.server.namespace.run(|| command.output()).ok()?;
            output.status.success().then_some(())
        })?;
    }
    let (leader, folder) = (cluster.leader()?, cluster.folder().to_owned());
    let original = std::fs::read_to_string(folder.join("control.toml"))?;
    let without_etcd = original.lines().filter(|line| !line.starts_with("etcd"));
    std::fs::write(
        folder.join("sqlite.toml"),
        without_etcd.collect::<Vec<_>>().join("\n"),
    )?;
    let export = |cluster: &Cluster, file| {
        cluster.ask(
            &cluster.controls[0],
            &format!("store export --config {file}"),
        )
    };
    let import = |cluster: &Cluster, file, backup: &Value| -> Result<String> {
        std::fs::write(folder.join("backup.json"), backup.to_string())?;
        let mut command = Command::new(MBMS);
        command.args([
            "store",
            "import",
            "--config",
            file,
            "--state-dir",
            cluster.controls[0].name(),
        ]);
        command
            .current_dir(&folder)
            .stdin(Stdio::from(std::fs::File::open(
                folder.join("backup.json"),
            )?));
        let output = cluster.server.namespace.run(|| command.output())?;
        Ok(String::from_utf8(output.stderr)?)
    };
    let refusal = import(cluster, "control.toml", &export(cluster, "control.toml")?)?;
    assert!(refusal.contains("is in use by process"), "{refusal}");

    cluster.controls[1 - leader].process.terminate()?;
    cluster.controls[leader].process.terminate()?;
    let backup = export(cluster, "control.toml")?;
    std::fs::write(
        folder.join("control.toml"),
        original.replace("endpoints", "prefix = \"/new\", endpoints"),
    )?;
    for file in ["sqlite.toml", "control.toml"] {
        assert_eq!(import(cluster, file, &backup)?, "");
        assert_eq!(export(cluster, file)?, backup);
    }
    cluster
        .controls
        .iter_mut()
        .try_for_each(|control| control.restart())?;
    await_grant(&requests)?;
    check_grants(cluster, requests, 1)?;
    check_no_loss(&mut talk);
    Ok(())
}

fn lose_a_host(cluster: &mut Cluster) -> Result<()> {
    let file = cluster.folder().join("control.toml");
    std::fs::write(
        &file,
        std::fs::read_to_string(&file)? + "dataplanes.down_after = \"8s\"",
    )?;
    for control in &mut cluster.controls {
        control.process.signal(Signal::SIGHUP)?;
        control.process.wait_for_line("reloaded")?;
    }
    let (requests, east) = (
        Requests::start(cluster)?,
        cluster.dataplanes[0].node.address,
    );
    let bearer = requests.wait_for(|grant| grant.mb2u.ip() == east)?;
    let is_held = |cluster: &Cluster, control: usize| {
        let bearers = cluster.ask(&cluster.controls[control], "bearers").ok()?;
        Some(bearers.to_string().contains(&bearer.tmgi.to_string()))
    };
    let leader = cluster.leader()?;
    cluster.controls[leader].node.cut_off(&east.to_string())?;
    await_successor(&requests, leader)?;
    assert_eq!(is_held(cluster, 1 - leader), Some(true));

    drop(requests);
    cluster.controls[leader].node.reconnect()?;
    cluster.dataplanes[0].process.kill()?;
    wait_until("the bearer to end", || {
        is_held(cluster, leader).filter(|held| !held)
    })
    .map(drop)
}

fn parse(heard: &Heard) -> Pdu<'_> {
    Pdu::parse(&heard.pdu, Simd::detect()).expect("a valid SYNC PDU")
}

fn fail_data_planes(cluster: &mut Cluster) -> Result<()> {
    let requests = Requests::start(cluster)?;
    let talk = Talk::start(cluster, await_grant(&requests)?.mb2u)?;
    for loses_power in [false, true] {
        let holder = cluster.holder()?;
        let counters = |cluster: &Cluster| {
            anyhow::Ok(cluster.ask(&cluster.dataplanes[1 - holder], "status")?["counters"].take())
        };
        talk.wait_for_voice(30, Instant::now())?;
        let idle = counters(cluster)?;
        assert_eq!(
            (&idle["sent"], &idle["closing_sent"]),
            (&0.into(), &0.into())
        );

        if loses_power {
            cluster.dataplanes[holder].node.set_plugged(false)?;
        }
        cluster.dataplanes[holder].process.kill()?;
        let failed = Instant::now();
        talk.wait_for_voice(30, failed)?;
        assert_ne!(counters(cluster)?["sent"], 0);

        let heard = talk.heard();
        let is_new = |heard: &&Heard| {
            heard.at > failed && heard.is_voice() && parse(heard).position.packet_number == 0
        };
        let first = parse(heard.iter().find(is_new).context("no sequence began")?);
        let Body::Data(rohc) = first.body else {
            unreachable!("voice is data");
        };
        assert_eq!(
            rohc[usize::from(rohc[0] >> 4 == 0xe)],
            0xfd,
            "an IR packet comes first"
        );

        await_grant(&requests)?;
        cluster.dataplanes[holder].node.set_plugged(true)?;
        cluster.dataplanes[holder].restart()?;
        cluster.dataplanes[holder].process.wait_for_line("ready")?;
        assert_eq!(
            cluster.holder()?,
            1 - holder,
            "the addresses do not move back"
        );
    }
    let heard = talk.heard();
    assert!(
        heard
            .iter()
            .all(|heard| heard.source.to_string() == "198.51.100.100")
    );
    let mut closed = BTreeSet::new();
    for pdu in heard.iter().filter(|heard| !heard.is_voice()).map(parse) {
        assert!(
            closed.insert(pdu.position.timestamp),
            "a sequence was closed twice"
        );
    }
    check_grants(cluster, requests, 2)
}
