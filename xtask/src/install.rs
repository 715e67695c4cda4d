//! Installing tools on demand, always saying so first.

use std::path::PathBuf;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::shell::{self, Run, cargo, command};

/// A Debian package, and a program or file that shows it to be there.
pub(crate) struct Package {
    pub(crate) name: &'static str,
    pub(crate) provides: &'static str,
}

impl Package {
    pub(crate) const fn new(name: &'static str, provides: &'static str) -> Self {
        Self { name, provides }
    }
}

/// Installs those of `packages` that are missing.
pub(crate) fn packages(packages: &[Package]) -> Result<()> {
    let missing = (packages.iter()).filter(|package| shell::which(package.provides).is_none());
    let missing: Vec<_> = missing.map(|package| package.name).collect();
    if missing.is_empty() {
        return Ok(());
    }
    apt_install(&missing)
}

pub(crate) fn apt_install(names: &[&str]) -> Result<()> {
    let list = names.join(" ");
    ensure!(
        shell::is_root() && shell::which("apt-get").is_some(),
        "some tools are missing; on Debian, as root: apt-get install {list}"
    );
    eprintln!("Installing with apt-get: {list}");
    let apt = |arguments: &[&str]| {
        command("apt-get", &["-qq", "-y", "-o", "DPkg::Lock::Timeout=600"])
            .args(arguments)
            .env("DEBIAN_FRONTEND", "noninteractive")
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .run()
    };
    // One unreachable source fails the update, although the others may have all that we need.
    if let Err(error) = apt(&["update"]) {
        eprintln!("warning: {error:#}");
    }
    apt(&[&["install", "--no-install-recommends"], names].concat())
}

/// The Python of a virtual environment that holds `xtask/requirements.txt`.
pub(crate) fn python() -> Result<PathBuf> {
    let folder = shell::target().join("venv");
    let (python, installed) = (folder.join("bin/python"), folder.join("requirements.txt"));
    let requirements = shell::root().join("xtask/requirements.txt");
    let wanted = std::fs::read_to_string(&requirements)?;
    if python.exists() && std::fs::read_to_string(&installed).is_ok_and(|text| text == wanted) {
        return Ok(python);
    }
    let mut probe = command("python3", &["-c", "import ensurepip, venv"]);
    if probe.stderr(Stdio::null()).run().is_err() {
        apt_install(&["python3", "python3-venv"])?;
    }
    let names: Vec<_> = (wanted.lines().filter(|line| !line.starts_with('#'))).collect();
    eprintln!("Installing into {}: {}", folder.display(), names.join(" "));
    (command("python3", &["-m", "venv", "--clear"]).arg(&folder)).run()?;
    (command(&python, &["-m", "pip", "install", "--quiet", "-r"]).arg(requirements)).run()?;
    std::fs::write(installed, wanted)?;
    Ok(python)
}

/// A crate of programs, at a pinned version.
pub(crate) struct Tool {
    pub(crate) name: &'static str,
    pub(crate) version: &'static str,
    /// One of its programs.
    pub(crate) program: &'static str,
    /// Further options for `cargo install`.
    pub(crate) options: &'static [&'static str],
}

impl Tool {
    /// The folder of its programs in the user's cache. `path` goes before `PATH` for the build.
    pub(crate) fn install(&self, path: &[PathBuf]) -> Result<PathBuf> {
        let cache = (std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from))
            .filter(|folder| folder.is_absolute())
            .or_else(|| Some(std::env::home_dir()?.join(".cache")))
            .context("no home folder to install tools in")?;
        let (name, version) = (self.name, self.version);
        let folder = cache.join(format!("mbms/{name}-{version}"));
        if !folder.join("bin").join(self.program).exists() {
            eprintln!("Installing into {}: {name} {version}", folder.display());
            cargo(&["install", "--quiet", "--locked", name, "--version", version])
                .args(self.options)
                .arg("--root")
                .arg(&folder)
                .env("PATH", shell::path_with(path))
                .env_remove("CARGO_TARGET_DIR")
                .run()?;
        }
        Ok(folder.join("bin"))
    }
}
