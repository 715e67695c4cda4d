//! `cargo xtask`: the commands that build, test and measure the project.

#![forbid(unsafe_code)]

mod bench;
mod ebpf;
mod install;
mod lint;
mod package;
mod shell;
mod test;
mod test_install;

use std::ffi::OsString;
use std::process::ExitCode;

const USAGE: &str = "\
Usage: cargo xtask COMMAND

  demo [ARGS]           Build mbms and run `mbms demo ARGS`
  tune [ARGS]           Build mbms and run `mbms tune ARGS`
  package               Build the Debian package
  test-install          Try `cargo install` and the package, from the last commit
  test [ARGS]           Install the test tools and run `cargo test ARGS`
  lint                  Check formatting, clippy, rustdoc, ruff and mypy
  bench [ARGS]          Build and run the benchmarks
  profile ROW [ARGS]    Draw a flame graph of one benchmark
  build-ebpf [--check]  Rebuild the committed XDP object, or fail if it is stale";

fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let (command, rest) = match arguments.split_first() {
        Some((command, rest)) => (command.to_str(), rest),
        None => (None, &[][..]),
    };
    let result = match (command, rest) {
        _ if ebpf::is_compiler_wrapper() => ebpf::wrap_compiler(&arguments),
        (Some("demo"), _) => bench::mbms("demo", rest),
        (Some("tune"), _) => bench::mbms("tune", rest),
        (Some("package"), []) => package::run(),
        (Some("test-install"), []) => test_install::run(),
        (Some("test"), _) => test::run(rest),
        (Some("lint"), []) => lint::run(),
        (Some("bench"), _) => bench::run(rest),
        (Some("profile"), [_, ..]) => bench::profile(rest),
        (Some("build-ebpf"), []) => ebpf::rebuild(),
        (Some("build-ebpf"), [flag]) if flag == "--check" => ebpf::check(),
        (Some("help" | "--help" | "-h"), _) => {
            shell::say(USAGE);
            Ok(())
        }
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
