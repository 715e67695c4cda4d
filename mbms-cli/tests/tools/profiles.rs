//! All five ROHC profiles, from MB2-C through the data plane to `mbms receive`.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::Path;

use mbms_diameter::mb2c::{BearerRequest, Client, ClientOptions, RohcRequest, RohcResult};
use mbms_diameter::{FilterRule, Qos, ServiceArea};
use mbms_lab::Process;
use mbms_pcap::Protocol;
use mbms_wire::udp::Datagram;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

const VOICE_V4: &str = "239.1.0.1:5004";
const VOICE_V6: &str = "[ff3e::1]:5004";
const DATA: &str = "232.1.0.1:9000";

/// Loopback addresses that no other process's test has.
fn own_address(number: u8) -> Ipv4Addr {
    let [_, high, middle, low] = std::process::id().to_be_bytes();
    Ipv4Addr::new(127, number << 6 | high, middle, low)
}

fn config() -> String {
    format!(
        r#"
        dataplane.io = "socket"
        [control]
        diameter = {{ host = "bmsc.example.org", realm = "example.org", listen = ["127.0.0.1:0"] }}
        mb2u.address = "{}"
        static_gateway.address = "{}"
        server = [{{ host = "as.example.org", addresses = ["127.0.0.1"] }}]
        "#,
        own_address(1),
        own_address(3),
    )
}

fn start(folder: &Path, arguments: &str) -> (Process, String) {
    let mut process = Process::spawn(arguments, mbms(folder, arguments)).unwrap();
    let ready = process.wait_for_line(" ready").unwrap();
    (process, ready)
}

/// Voice on both IP versions, listed UDP, and UDP that is not listed.
fn traffic() -> Vec<Vec<u8>> {
    let v4 = without_times(voice("192.0.2.4:5004", VOICE_V4, 25));
    let v6 = without_times(voice("[2001:db8::4]:5004", VOICE_V6, 25));
    let rounds = v4.into_iter().zip(v6).zip(0..);
    let round = |((v4, v6), n)| [v4, v6, udp(9000, &[n; 9]), udp(9001, &[n; 9])];
    rounds.flat_map(round).collect()
}

/// Only each flow keeps its order: one may be held for confirmation while the others go on.
fn by_flow(mut packets: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    packets.sort_by_key(|packet| Datagram::parse(packet).unwrap().destination());
    packets
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn every_profile_passes_from_mb2c_to_the_receiver() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path();
    std::fs::write(folder.join("mbms.toml"), config()).unwrap();
    let _dataplane = start(folder, "dataplane --config mbms.toml --state-dir state");
    let (_control, ready) = start(folder, "control --config mbms.toml --state-dir state");
    let bmsc = ready.split_once("listen=").unwrap().1.parse().unwrap();
    let options = ClientOptions::new(bmsc, "as.example.org", "example.org");
    let client = Client::connect(options).await.unwrap();

    for (version, rtp, udp, max_cid) in [
        ("v1", 0x0001, 0x0002, 15),
        ("v1", 0x0001, 0x0002, 16383),
        ("v2", 0x0101, 0x0102, 15),
        ("v2", 0x0101, 0x0102, 16383),
    ] {
        let to = |address: &str| FilterRule::udp_to(address.parse().unwrap());
        let area = ServiceArea::new(vec![1]).unwrap();
        let mut request = BearerRequest::start(Qos::new(65, 50_000_000), area);
        request
            .rohc
            .push(RohcRequest::new(rtp, [VOICE_V4, VOICE_V6].map(to)));
        request.rohc.push(RohcRequest::new(udp, [to(DATA)]));
        request.max_cid = Some(max_cid);
        let bearer = client.activate(request).await.unwrap();
        let mut outcomes = bearer.response.protocols.iter();
        assert!(outcomes.all(|it| it.rohc == Some(RohcResult::SUCCESS)));

        let sgimb = SocketAddr::from((own_address(3), bearer.mb2u.port()));
        let rohc = format!("--rohc {version} --max-cid {max_cid}");
        let receive = format!("receive --listen {sgimb} {rohc} --write out.pcap --json");
        let (mut receiver, _) = start(folder, &receive);
        let (socket, packets) = (UdpSocket::bind("127.0.0.1:0").unwrap(), traffic());
        for packet in &packets {
            socket.send_to(packet, bearer.mb2u).unwrap();
        }
        let path = folder.join("out.pcap");
        wait_for_packets(&path, &packets);
        assert!(receiver.terminate().unwrap().success());
        assert!(by_flow(without_times(read_capture(&path, Protocol::Ip))) == by_flow(packets));

        let report: Value = serde_json::from_str(&receiver.stdout()).unwrap();
        let bearer = &report["bearers"][0];
        let expected =
            json!({ "0x0000": 25, format!("{rtp:#06x}"): 50, format!("{udp:#06x}"): 25 });
        assert_eq!(bearer["client"]["profiles"], expected);
        assert_eq!(bearer["sync"]["counter_errors"], 0);
        // Full headers alone would be longer than those that they stand for.
        let octets = |key: &str| bearer["client"][key].as_u64().unwrap();
        assert!(2 * octets("rohc_header_octets") < octets("restored_header_octets"));
    }
}
