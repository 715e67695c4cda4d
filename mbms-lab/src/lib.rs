//! A laboratory for the demo, the tests and the benchmarks: private networks, child processes and
//! push-to-talk voice.
//!
//! Nothing here has a name on the host or needs an outside tool, and the kernel takes all of it
//! down when the process ends, even by `kill -9`.
//!
//! ```no_run
//! use mbms_lab::{Namespace, Veth};
//!
//! let (server, bmsc) = (Namespace::new()?, Namespace::new()?);
//! let (near, far) = Veth::new().queues(2).connect((&server, "as0"), (&bmsc, "mb2u0"))?;
//! near.add_address("192.0.2.1/24")?;
//! far.add_address("192.0.2.2/24")?;
//! let socket = server.run(|| std::net::UdpSocket::bind("192.0.2.1:0"))?;
//! socket.send_to(b"hello", "192.0.2.2:5000")?;
//! # anyhow::Ok(())
//! ```

pub mod cluster;
pub mod demo;
mod http;
mod link;
mod namespace;
mod packet_socket;
mod process;
pub mod require;
#[allow(unsafe_code)]
mod sys;
mod voice;
mod wait;

pub use http::JsonApi;
pub use link::{Link, Veth};
pub use namespace::Namespace;
pub use packet_socket::{Frame, PacketSocket};
pub use process::Process;
pub use voice::{Voice, VoicePacket};
pub use wait::{PATIENCE, wait_until};
