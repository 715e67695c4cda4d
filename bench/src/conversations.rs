//! How well 1,000 conversations keep their timers, with real processes on loopback.
//!
//! Each group talks, and then falls silent until its conversation has ended. The times are the
//! kernel's, taken where the BM-SC sends the messages, so they include both passes of the data plane.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use mbms_lab::{JsonApi, PATIENCE, Process};
use mbms_mcptt::conversation::Timers;
use mbms_mcptt::mcmc::Message;
use mbms_mcptt::srtcp::{Keyring, MasterKey};
use mbms_mcptt::{Id, floor, rtcp};
use mbms_receiver::{Live, Membership, Receiver, Settings};
use mbms_wire::udp::Datagram;
use serde_json::json;

use crate::report::{Bound, Medium, Row, Unit};

const BEARERS: u16 = 50;
const GROUPS_EACH: u16 = 20;
const GROUPS: u32 = BEARERS as u32 * GROUPS_EACH as u32;
const MAX_CID: u16 = 2 * GROUPS_EACH;
const FIRST_PORT: u16 = 10_000;
const T15: Duration = Duration::from_secs(4);
/// Between a group's packets, as in a pause of speech. The pipeline has rows of its own.
const VOICE_INTERVAL: Duration = Duration::from_millis(160);
/// A timer is kept if it is off by less than one speech frame.
const TOLERANCE: Duration = Duration::from_millis(20);

/// One group's messages, in time from 1970.
#[derive(Default)]
struct Heard {
    maps: Vec<Duration>,
    unmaps: Vec<Duration>,
}

struct Group {
    id: Id,
    media: SocketAddr,
    floor_control: SocketAddr,
    last_voice: Duration,
}

pub(crate) fn rows(quick: bool) -> Result<Vec<Row>> {
    // An address made of our process id keeps runs at the same time apart.
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    let [own, gateway] = [64, 128].map(|net| Ipv4Addr::new(127, net | high, middle, low));
    let folder = tempfile::tempdir()?;
    let _processes = start(folder.path(), own, gateway)?;
    let key = MasterKey::new([0x50, 0, 0, 1], [1; 16], [2; 12]);
    let mut live = Live::new()?;
    for port in FIRST_PORT..FIRST_PORT + BEARERS {
        live.listen((gateway, port).into(), &Membership::default())?;
    }
    let mut groups = set_up(&JsonApi(folder.path().join("participating.sock")), &key)?;
    let length = Duration::from_secs(if quick { 3 } else { 15 });
    let (heard, wakes) = std::thread::scope(|scope| {
        let listener = scope.spawn(|| listen(live, &key, length + PATIENCE));
        let wakes = talk(&mut groups, length);
        (listener.join(), wakes)
    });
    let (heard, wakes) = (heard.ok().context("the listener failed")??, wakes?);

    let timers = Timers::default();
    let [mut t15, mut t16, mut t17] = [const { Vec::new() }; 3];
    for group in &groups {
        let Heard { maps, unmaps } = &heard[&group.id];
        let is_in_order = unmaps.len() == 4 && maps.len() > 1 && maps.last() < unmaps.first();
        ensure!(is_in_order, "{}: Map and Unmap are out of order", group.id);
        t15.push(unmaps[0].abs_diff(group.last_voice + T15));
        t16.extend(maps.windows(2).map(|it| it[1].abs_diff(it[0] + timers.t16)));
        t17.extend(
            unmaps
                .windows(2)
                .map(|it| it[1].abs_diff(it[0] + timers.t17)),
        );
    }
    let row = |name, timer, errors: Vec<Duration>| {
        let what = format!("{timer} of 1,000 conversations: the error at the 99th percentile");
        let worst = errors.iter().max().copied().unwrap_or_default();
        Row::new(name, &what, Medium::Wire, Unit::Nanoseconds)
            .beside("a thread that sleeps", name)
            .require(Bound::AtMost(TOLERANCE.as_nanos() as f64))
            .note(format!(
                "of {} expiries, at worst {worst:.1?}",
                errors.len()
            ))
            .compared(&[p99(errors)], &[p99(wakes.clone())])
    };
    Ok(vec![
        row("conversations_t15", "T15", t15),
        row("conversations_t16", "T16", t16),
        row("conversations_t17", "T17", t17),
    ])
}

fn p99(mut errors: Vec<Duration>) -> f64 {
    errors.sort();
    errors[errors.len() * 99 / 100].as_nanos() as f64
}

fn start(folder: &Path, own: Ipv4Addr, gateway: Ipv4Addr) -> Result<Vec<Process>> {
    let config = format!(
        r#"
        dataplane.io = "socket"
        [control]
        diameter = {{ host = "bmsc.example.org", realm = "example.org", listen = ["{own}:3868"] }}
        mb2u.address = "{own}"
        server = [{{ host = "as.example.org", addresses = ["127.0.0.0/8"] }}]
        static_gateway.address = "{gateway}"
        [participating]
        diameter = {{ host = "as.example.org", realm = "example.org" }}
        bmsc = [{{ host = "bmsc.example.org", connect = "{own}:3868" }}]
        media = {{ address = "{own}", senders = ["127.0.0.1"] }}
        timers.t15 = "{T15:?}"
        "#
    );
    std::fs::write(folder.join("mbms.toml"), config)?;
    let start = |role| {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("mbms"));
        command.args([role, "--config", "mbms.toml", "--state-dir", "."]);
        command.current_dir(folder).env_remove("MBMS_LOG");
        let mut process = Process::spawn(role, command)?;
        process.wait_for_line("ready").map(|_| process)
    };
    (["dataplane", "control", "participating"]
        .into_iter()
        .map(start))
    .collect()
}

/// Bearers with ROHC and SRTCP, and their groups.
fn set_up(api: &JsonApi, key: &MasterKey) -> Result<Vec<Group>> {
    let mut groups = Vec::new();
    for bearer in 0..BEARERS {
        let pool = (0..GROUPS_EACH).map(|index| format!("239.0.0.2:{}", 6000 + 2 * index));
        let settings = json!({
            "service_areas": [1],
            "bit_rate": 1_000_000,
            "rohc": {"mode": "local", "max_cid": MAX_CID},
            "general_purpose": "239.0.0.1:5000",
            "subchannels": pool.collect::<Vec<_>>(),
        });
        api.call(&format!("PUT /v1/bearers/{bearer}"), &settings)?;
        api.call(&format!("PUT /v1/bearers/{bearer}/mscck"), &json!(key))?;
        for index in 0..GROUPS_EACH {
            let id: Id = format!("sip:{bearer}-{index}@example.org").parse()?;
            let settings = json!({"id": id, "bearer": bearer.to_string()});
            let answer = api.call(&format!("PUT /v1/groups/{bearer}-{index}"), &settings)?;
            let port = |key| answer[key].as_str().unwrap_or_default().parse();
            groups.push(Group {
                id,
                media: port("media")?,
                floor_control: port("floor_control")?,
                last_voice: Duration::ZERO,
            });
        }
    }
    Ok(groups)
}

/// Gives each group the floor and then voice, in turn. Returns how late its own sleeps ended.
fn talk(groups: &mut [Group], length: Duration) -> Result<Vec<Duration>> {
    let (socket, start) = (UdpSocket::bind("127.0.0.1:0")?, Instant::now());
    let (mut wakes, mut due) = (Vec::new(), Duration::ZERO);
    for round in 0..length.div_duration_f32(VOICE_INTERVAL) as u16 {
        for group in &mut *groups {
            due += VOICE_INTERVAL / GROUPS;
            std::thread::sleep(due.saturating_sub(start.elapsed()));
            wakes.push(start.elapsed().saturating_sub(due));
            if round == 0 {
                socket.send_to(&floor::state(1, 1, Some(&group.id)), group.floor_control)?;
                continue;
            }
            let mut rtp = [0; 43];
            rtp[..2].copy_from_slice(&[0x80, 97]);
            rtp[2..4].copy_from_slice(&round.to_be_bytes());
            rtp[4..8].copy_from_slice(&(2560 * u32::from(round)).to_be_bytes());
            socket.send_to(&rtp, group.media)?;
            group.last_voice = SystemTime::UNIX_EPOCH.elapsed()?;
        }
    }
    Ok(wakes)
}

/// Listens until every conversation has ended, and a little longer for any Map that might follow.
fn listen(mut live: Live, key: &MasterKey, patience: Duration) -> Result<HashMap<Id, Heard>> {
    let mut settings = Settings::default();
    (settings.rohc_version, settings.max_cid) = (mbms_rohc::Version::V2, MAX_CID);
    let (mut receiver, mut keys) = (Receiver::new(settings)?, Keyring::new([key]));
    let (mut heard, mut ended) = (HashMap::<Id, Heard>::new(), 0);
    let (start, mut last_end) = (Instant::now(), Instant::now());
    while ended < GROUPS || last_end.elapsed() < Duration::from_secs(1) {
        if start.elapsed() > patience {
            bail!("only {ended} conversations ended with four Unmaps");
        }
        live.poll(Duration::from_millis(100), |arrival| {
            receiver.receive(arrival, |delivery| {
                let payload = Datagram::parse(delivery.packet).map_or(&[][..], |it| it.payload());
                let plain = rtcp::is_rtcp(payload).then(|| keys.unprotect(payload));
                match Message::parse(&plain.and_then(Result::ok).unwrap_or_default()) {
                    Ok(Message::Map { group, .. }) => {
                        heard.entry(group).or_default().maps.push(delivery.time);
                    }
                    Ok(Message::Unmap { group, .. }) => {
                        let unmaps = &mut heard.entry(group).or_default().unmaps;
                        unmaps.push(delivery.time);
                        (ended, last_end) = (ended + u32::from(unmaps.len() == 4), Instant::now());
                    }
                    _ => {}
                }
            });
        })?;
    }
    Ok(heard)
}
