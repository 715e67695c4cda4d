//! A bearer's MSCCK and a group's MuSiK. Keys go in, and never come out.

use axum::http::StatusCode;
use mbms_mcptt::srtcp::MasterKey;
use serde::Serialize;

use super::Shared;
use super::extract::{Body, Named};
use crate::hub::Inner;
use crate::refusal::{Code, Refusal};
use crate::state::{Edit, Slot};

type Answer = Result<StatusCode, Refusal>;
type Supplied = Result<Body<MasterKey>, Refusal>;

/// The parser's own words could repeat the key.
fn read(body: Supplied) -> Result<MasterKey, Refusal> {
    let form = "a key is a JSON object of id, master_key and master_salt: 8, 32 and 24 hex digits";
    body.map(|key| key.0).map_err(|it| it.code.because(form))
}

#[derive(Serialize)]
pub(super) struct KeyView {
    id: String,
    indices_left: u32,
}

impl KeyView {
    pub(super) fn of(inner: &Inner, slot: &Slot) -> Option<Self> {
        inner.state.keys.get(slot).map(|key| Self {
            id: hex::encode(key.id),
            indices_left: inner.engine.indices.left(key),
        })
    }
}

pub(super) async fn put_mscck(app: Shared, Named(name): Named, key: Supplied) -> Answer {
    set(app, Slot::Mscck(name), Some(read(key)?)).await
}

pub(super) async fn delete_mscck(app: Shared, Named(name): Named) -> Answer {
    set(app, Slot::Mscck(name), None).await
}

pub(super) async fn put_musik(app: Shared, Named(name): Named, key: Supplied) -> Answer {
    set(app, Slot::Musik(name), Some(read(key)?)).await
}

pub(super) async fn delete_musik(app: Shared, Named(name): Named) -> Answer {
    set(app, Slot::Musik(name), None).await
}

async fn set(app: Shared, slot: Slot, key: Option<MasterKey>) -> Answer {
    let change = app.hub.change(|state, engine| {
        match &slot {
            Slot::Musik(group) => state.group(group).map(|_| ())?,
            Slot::Mscck(bearer) => Code::Conflict.unless(
                state.bearer(bearer)?.spec.general_purpose.is_some() || key.is_none(),
                "the MSCCK belongs to the bearer with the general purpose subchannel",
            )?,
        }
        let fingerprint = key.as_ref().map(MasterKey::fingerprint);
        let reservation = fingerprint.and_then(|it| engine.indices.reservation(state, &it));
        let edits = reservation.into_iter().chain([Edit::Key(slot, key)]);
        Ok((edits.collect(), StatusCode::NO_CONTENT))
    });
    change.await
}
