//! MB2-C (TS 29.468): between an application server and the BM-SC.

mod client;
mod messages;
mod results;

pub use client::{ActiveBearer, Client, ClientError, ClientOptions};
pub use messages::{
    AllocationRequest, AllocationResponse, BearerNotification, BearerRequest, BearerResponse,
    DeallocationResponse, Gaa, Gar, Gna, Gnr, MAX_BEARER_REQUESTS, ProtocolResult, RohcRequest,
    TmgiList,
};
pub use results::{
    AllocationResult, BearerEvent, BearerResult, DeallocationResult, Diagnostic, FecResult,
    RohcResult,
};

use crate::node::Application;

/// The command code of GAR and GAA.
pub const GCS_ACTION: u32 = 8_388_662;
/// The command code of GNR and GNA.
pub const GCS_NOTIFICATION: u32 = 8_388_663;

/// The BM-SC's side of MB2-C.
pub const BMSC: Application = Application {
    id: 16_777_335,
    serves: &[GCS_ACTION],
    stateless: true,
};

/// The application server's side of MB2-C.
pub const APPLICATION_SERVER: Application = Application {
    serves: &[GCS_NOTIFICATION],
    ..BMSC
};
