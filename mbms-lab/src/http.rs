//! A blocking client for a JSON API on a Unix socket.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::PATIENCE;

/// The API on the socket at this path.
#[derive(Debug, Clone)]
pub struct JsonApi(pub PathBuf);

impl JsonApi {
    /// Makes a request such as `GET /v1/status`, and fails unless it succeeds. Null is no body.
    pub fn call(&self, request: &str, body: &Value) -> Result<Value> {
        let text = if body.is_null() {
            String::new()
        } else {
            body.to_string()
        };
        let exchange = || {
            let mut stream = UnixStream::connect(&self.0)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            let head = format!(
                "{request} HTTP/1.0\r\nContent-Length: {}\r\n\r\n",
                text.len()
            );
            stream.write_all((head + &text).as_bytes())?;
            let mut response = String::new();
            stream.read_to_string(&mut response).map(|_| response)
        };
        let response = exchange().with_context(|| format!("no answer to {request}"))?;
        let (head, body) = response.split_once("\r\n\r\n").unwrap_or_default();
        let status = head.split(' ').nth(1).unwrap_or_default();
        ensure!(status.starts_with('2'), "{request} gave {status} {body}");
        Ok(serde_json::from_str(if body.is_empty() {
            "null"
        } else {
            body
        })?)
    }

    /// Reads a path.
    pub fn get(&self, path: &str) -> Result<Value> {
        self.call(&format!("GET {path}"), &Value::Null)
    }
}
