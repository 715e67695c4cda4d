//! `POST /v1/tap`: streams a JSON record on each line, until a bound is reached or the reader leaves.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, post};
use http_body_util::channel::{Channel, Sender};
use mbms_api::{MAX_TAP_SECONDS, Refusal, RefusalCode, TapRequest};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use super::{Body, Refused, Shared, invalid, parse, with};
use crate::manager::Manager;
use crate::tap::Sink;

const MAX_TAPS: usize = 4;
const RECORDS_AT_ONCE: u64 = 256;
const PAUSE: Duration = Duration::from_millis(20);
/// How long a reader may take over the last records.
const GRACE: Duration = Duration::from_secs(5);

pub(super) fn route() -> MethodRouter<Arc<Mutex<Manager>>> {
    let places = Arc::new(Semaphore::new(MAX_TAPS));
    post(move |manager, body| open(manager, body, places))
}

async fn open(manager: Shared, body: Body, places: Arc<Semaphore>) -> Result<Response, Refused> {
    let request: TapRequest = parse(body)?;
    if request.packets == 0 || !(1..=MAX_TAP_SECONDS).contains(&request.seconds) {
        let rule = format!("packets must not be 0, and seconds must be 1 to {MAX_TAP_SECONDS}");
        return Err(invalid(rule));
    }
    let place = places.try_acquire_owned().map_err(|_| {
        let message = format!("{MAX_TAPS} taps are open already");
        Refused(Refusal::new(RefusalCode::Full, message))
    })?;
    let asked = request.clone();
    let sink = with(manager.clone(), move |manager| manager.open_tap(&asked)).await;
    let sink = sink.map_err(Refused)?;

    let (sender, lines) = Channel::<Bytes, Infallible>::new(1);
    let until = Instant::now() + Duration::from_secs(request.seconds.into());
    tokio::spawn(async move {
        _ = timeout_at(until + GRACE, stream(manager, sink, request, until, sender)).await;
        drop(place);
    });
    let kind = [(CONTENT_TYPE, "application/x-ndjson")];
    Ok((kind, axum::body::Body::new(lines)).into_response())
}

async fn stream(
    manager: Shared,
    sink: Arc<Sink>,
    request: TapRequest,
    until: Instant,
    mut sender: Sender<Bytes, Infallible>,
) {
    let mut left = request.packets;
    while left > 0 && Instant::now() < until {
        let queued = std::iter::from_fn(|| sink.queue.pop());
        let sightings: Vec<_> = queued.take(left.min(RECORDS_AT_ONCE) as usize).collect();
        let mut lines = Vec::new();
        if sightings.is_empty() {
            // Writing is the only way to learn that the reader has left.
            lines.push(b'\n');
            sleep(PAUSE).await;
        }
        let describe = |manager: &mut Manager| {
            Vec::from_iter(sightings.into_iter().map(|one| manager.describe(one)))
        };
        for mut record in with(manager.clone(), describe).await {
            // The flow may be gone, and its slot another's.
            if request.flow.is_none() || request.flow == record.flow {
                record.missed = sink.missed.load(Ordering::Relaxed);
                serde_json::to_writer(&mut lines, &record).expect("a record is plain data");
                lines.push(b'\n');
                left -= 1;
            }
        }
        if sender.send_data(lines.into()).await.is_err() {
            return;
        }
    }
}
