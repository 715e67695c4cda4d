//! Reads a tap's stream: one JSON record on each line, and empty lines while nothing happens.

use bytes::BytesMut;
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::Incoming;

use super::{Cause, Client, ClientError, read_all};
use crate::{TapRecord, TapRequest};

/// An open tap. Dropping it closes it.
#[derive(Debug)]
pub struct Tap {
    client: Client,
    body: Incoming,
    unread: BytesMut,
}

impl Client {
    /// Opens a tap. It sees every packet that arrives after this returns.
    pub async fn tap(&self, request: &TapRequest) -> Result<Tap, ClientError> {
        let attempt = async {
            let body = serde_json::to_vec(request)?;
            let response = self.send(Method::POST, "/v1/tap", body).await?;
            Ok(match response.status().is_success() {
                true => Ok(response.into_body()),
                false => Err(serde_json::from_slice(&read_all(response).await?)?),
            })
        };
        Ok(Tap {
            client: self.clone(),
            body: self.in_time(attempt).await?.map_err(ClientError::Refused)?,
            unread: BytesMut::new(),
        })
    }
}

impl Tap {
    /// The next record, or `None` once the tap has reached a bound. Safe to cancel.
    pub async fn next(&mut self) -> Result<Option<TapRecord>, ClientError> {
        loop {
            let line = next_line(&mut self.body, &mut self.unread);
            let record = async {
                Ok(match line.await? {
                    Some(line) if line.trim_ascii().is_empty() => None,
                    Some(line) => Some(Some(serde_json::from_slice(&line)?)),
                    None => Some(None),
                })
            };
            if let Some(record) = self.client.in_time(record).await? {
                return Ok(record);
            }
        }
    }
}

async fn next_line(body: &mut Incoming, unread: &mut BytesMut) -> Result<Option<BytesMut>, Cause> {
    loop {
        if let Some(end) = unread.iter().position(|&octet| octet == b'\n') {
            return Ok(Some(unread.split_to(end + 1)));
        }
        let Some(frame) = body.frame().await.transpose()? else {
            return Ok(None);
        };
        unread.extend(frame.into_data().ok());
    }
}
