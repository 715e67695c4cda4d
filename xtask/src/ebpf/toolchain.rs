//! The compiler and linker for the BPF target, and a build that is the same in any folder.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::install::{self, Package, Tool};
use crate::shell::{self, Run, cargo, command};

const TARGET: &str = "bpfel-unknown-none";
/// Debian ships the BPF target's `core` ready built. Rustup does not, and would need nightly.
const RUSTC: &str = "/usr/bin/rustc";
const COMPILER: &[Package] = &[
    Package::new("rustc-web", RUSTC),
    Package::new(
        "libstd-rust-web-dev-bpf",
        "/usr/lib/rustlib/bpfel-unknown-none",
    ),
    Package::new("git", "git"),
];
const LLVM: &[Package] = &[Package::new("llvm-22-dev", "/usr/lib/llvm-22/include/llvm")];
const LLVM_PROGRAMS: &str = "/usr/lib/llvm-22/bin";
const LINKER: Tool = Tool {
    name: "bpf-linker",
    version: "0.13.0",
    program: "bpf-linker",
    options: &["--debug", "--no-default-features", "--features", "llvm-22"],
};

/// Set, to the root of the sources, when Cargo runs this program in place of the compiler.
const SOURCES_VARIABLE: &str = "MBMS_EBPF_SOURCES";

pub(super) struct Toolchain {
    linker_folder: PathBuf,
    version: String,
}

impl Toolchain {
    pub(super) fn install() -> Result<Self> {
        install::packages(COMPILER)?;
        install::packages(LLVM)?;
        let linker = format!("{} {}", LINKER.name, LINKER.version);
        let is_pinned_version = |program: &PathBuf| {
            (command(program, &["--version"]).read()).is_ok_and(|said| said.trim() == linker)
        };
        let on_path = shell::which(LINKER.program).filter(is_pinned_version);
        let linker_folder = match on_path.as_deref().and_then(Path::parent) {
            Some(folder) => folder.to_owned(),
            None => LINKER.install(&[LLVM_PROGRAMS.into()])?,
        };
        // The packages' versions, since a patched compiler calls itself the same.
        let format = "--showformat=${Package} ${Version}, ";
        let mut query = command("dpkg-query", &["--show", format, "libllvm22", "rustc-web"]);
        Ok(Self {
            linker_folder,
            version: query.read()? + &linker,
        })
    }

    pub(super) fn version(&self) -> &str {
        &self.version
    }

    /// Compiles the XDP program of the checkout at `sources`.
    pub(super) fn build(&self, sources: &Path) -> Result<Vec<u8>> {
        let folder = shell::target().join("ebpf");
        let output = folder.join(TARGET);
        // Cargo does not know of the wrapper's flags, nor that the linker has changed.
        if output.exists() {
            std::fs::remove_dir_all(&output)?;
        }
        let path = [self.linker_folder.clone(), LLVM_PROGRAMS.into()];
        cargo(&[
            "build",
            "--quiet",
            "--release",
            "--locked",
            "--target",
            TARGET,
        ])
        .current_dir(sources.join("mbms-ebpf"))
        .env("PATH", shell::path_with(&path))
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_ENCODED_RUSTFLAGS", "-Clink-arg=--btf")
        .env("CARGO_INCREMENTAL", "0")
        .env("RUSTC", RUSTC)
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTC_WRAPPER", std::env::current_exe()?)
        .env(SOURCES_VARIABLE, sources.canonicalize()?)
        .env_remove("LD_LIBRARY_PATH")
        .run()?;
        // The kernel wants BTF, which stays. DWARF would only make the file ten times as large.
        let object = output.join("classifier.bpf.o");
        command(
            Path::new(LLVM_PROGRAMS).join("llvm-objcopy"),
            &["--strip-debug"],
        )
        .args([&output.join("release/classifier"), &object])
        .run()?;
        Ok(std::fs::read(object)?)
    }
}

pub(crate) fn is_compiler_wrapper() -> bool {
    std::env::var_os(SOURCES_VARIABLE).is_some()
}

/// Runs the compiler with every trace of the folder taken out. Remapping paths is not enough:
/// Cargo hashes a path dependency's absolute path into `-C metadata`, and so into each symbol.
pub(crate) fn wrap_compiler(arguments: &[OsString]) -> Result<()> {
    let (compiler, arguments) = arguments.split_first().context("no compiler to wrap")?;
    let mut rustc = Command::new(compiler);
    let is_for_bpf = arguments.iter().any(|argument| argument == TARGET);
    let variable = |name| std::env::var(name).ok().filter(|_| is_for_bpf);
    let [Some(name), Some(version), Some(package)] =
        ["CARGO_PKG_NAME", "CARGO_PKG_VERSION", "CARGO_MANIFEST_DIR"].map(variable)
    else {
        return rustc.args(arguments).take_over();
    };
    for argument in arguments {
        match argument.as_encoded_bytes().starts_with(b"metadata=") {
            true => rustc.arg(format!("metadata={name}-{version}")),
            false => rustc.arg(argument),
        };
    }
    // Of several prefixes that match, the last one wins.
    let sources = std::env::var(SOURCES_VARIABLE)?;
    rustc.arg(format!("--remap-path-prefix={sources}=."));
    rustc.arg(format!("--remap-path-prefix={package}={name}"));
    if let Ok(generated) = std::env::var("OUT_DIR") {
        rustc.arg(format!("--remap-path-prefix={generated}={name}/out"));
    }
    rustc.take_over()
}
