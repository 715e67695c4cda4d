//! What the build script of `etcd-client` uses of `tonic-prost-build`.
//!
//! The real crate runs `protoc`, which `cargo install` cannot count on. This one is patched in for
//! it, and gives the same files to the same generators through `protox`, a compiler in Rust.

use std::error::Error;

use prost_build::{Config, ServiceGenerator};
use tonic_build::{CodeGenBuilder, manual};

/// Begins a compilation.
pub fn configure() -> Builder {
    Builder
}

/// Generates messages and clients.
pub struct Builder;

impl Builder {
    /// Only `false` is supported.
    pub fn build_server(self, wanted: bool) -> Self {
        assert!(!wanted, "only clients are generated");
        self
    }

    /// Writes a Rust file for each package into `OUT_DIR`.
    pub fn compile_protos(self, files: &[&str], includes: &[&str]) -> Result<(), Box<dyn Error>> {
        let descriptors = protox::compile(files, includes)?;
        let mut config = Config::new();
        config.service_generator(Box::new(Clients));
        Ok(config.compile_fds(descriptors)?)
    }
}

struct Clients;

impl ServiceGenerator for Clients {
    fn generate(&mut self, described: prost_build::Service, out: &mut String) {
        let mut service = manual::Service::builder()
            .name(&described.proto_name)
            .package(&described.package);
        for method in described.methods {
            // A client gets a module of its own, below that of the messages.
            let mut builder = manual::Method::builder()
                .name(method.name)
                .route_name(method.proto_name)
                .input_type(format!("super::{}", method.input_type))
                .output_type(format!("super::{}", method.output_type))
                .codec_path("tonic_prost::ProstCodec");
            if method.client_streaming {
                builder = builder.client_streaming();
            }
            if method.server_streaming {
                builder = builder.server_streaming();
            }
            service = service.method(builder.build());
        }
        let client = CodeGenBuilder::new().generate_client(&service.build(), "");
        // Routes spell the service as the protocol does ("KV"), and types as Rust does ("Kv").
        let (theirs, ours) = (described.proto_name, described.name);
        let code = client
            .to_string()
            .replace(&format!("{theirs}Client"), &format!("{ours}Client"))
            .replace("k_v_client", "kv_client");
        out.push_str(&code);
    }
}
