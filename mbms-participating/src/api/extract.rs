//! Reading a request, and writing a refusal.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use mbms_api::Name;
use serde::de::DeserializeOwned;

use crate::refusal::{Code, Refusal};

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.code {
            Code::Invalid => StatusCode::BAD_REQUEST,
            Code::Unauthorized => StatusCode::UNAUTHORIZED,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Code::Conflict => StatusCode::CONFLICT,
            Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Code::BmscRefused => StatusCode::BAD_GATEWAY,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Code::Full => StatusCode::INSUFFICIENT_STORAGE,
        };
        (status, Json(self)).into_response()
    }
}

/// The status of a successful PUT.
pub(super) fn created(is_new: bool) -> StatusCode {
    match is_new {
        true => StatusCode::CREATED,
        false => StatusCode::OK,
    }
}

/// The name in the path.
pub(super) struct Named(pub(super) Name);

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let text = Path::<String>::from_request_parts(parts, state).await;
        let name = text.map(|Path(text)| text).unwrap_or_default().try_into();
        name.map(Self).map_err(|rule| Code::Invalid.because(rule))
    }
}

/// A JSON body, whatever its Content-Type says, in UTF-8 or UTF-16.
pub(super) struct Body<T>(pub(super) T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let octets = Bytes::from_request(request, state).await;
        let octets = octets.map_err(|error| match error.status() {
            StatusCode::PAYLOAD_TOO_LARGE => Code::TooLarge.because("a body is at most 8 MiB"),
            _ => Code::Invalid.because(error),
        })?;
        let text = mbms_config::decode(&octets).map_err(|line| {
            Code::Invalid.because(format_args!("line {line} is neither UTF-8 nor UTF-16"))
        })?;
        let mut json = serde_json::Deserializer::from_str(&text);
        let value = serde_path_to_error::deserialize(&mut json);
        let value = value.map_err(|error| Code::Invalid.because(error))?;
        json.end().map_err(|error| Code::Invalid.because(error))?;
        Ok(Self(value))
    }
}
