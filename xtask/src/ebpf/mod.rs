//! `cargo xtask build-ebpf`: the committed XDP object, and the check that it is not stale.

mod origin;
mod program;
mod toolchain;

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::shell;
use origin::Origin;
use program::Program;
use toolchain::Toolchain;
pub(crate) use toolchain::{is_compiler_wrapper, wrap_compiler};

const OBJECT: &str = "mbms-dataplane/src/io/xdp/classifier.bpf.o";
const ORIGIN: &str = "mbms-dataplane/src/io/xdp/classifier.origin";
const ADVICE: &str = "run `cargo xtask build-ebpf` and commit the result";

pub(crate) fn rebuild() -> Result<()> {
    let (root, toolchain) = (shell::root(), Toolchain::install()?);
    let object = toolchain.build(&root)?;
    Program::parse(&object)?;
    write(&root.join(OBJECT), &object)?;
    let origin = Origin::of_checkout(toolchain.version())?;
    write(&root.join(ORIGIN), origin.to_string().as_bytes())?;
    eprintln!("Wrote {OBJECT}, {} octets.", object.len());
    Ok(())
}

pub(crate) fn check() -> Result<()> {
    let root = shell::root();
    let committed = std::fs::read(root.join(OBJECT))
        .map_err(anyhow::Error::from)
        .and_then(|object| Program::parse(&object))
        .with_context(|| format!("{OBJECT} is unusable; {ADVICE}"))?;
    let origin = Origin::read(&root.join(ORIGIN))
        .with_context(|| format!("{ORIGIN} is unusable; {ADVICE}"))?;
    ensure!(
        origin.describes_object()?,
        "{ORIGIN} describes another object; {ADVICE}"
    );

    let toolchain = Toolchain::install()?;
    let current = Program::parse(&toolchain.build(&root)?)?;
    let expected = if toolchain.version() == origin.toolchain {
        committed
    } else {
        // Another compiler makes other code of the same sources. So it gets to compile the
        // object's own sources too, and its two results are compared.
        eprintln!("The object comes from {}.", origin.toolchain);
        eprintln!("Rebuilding its sources with {}.", toolchain.version());
        let sources = shell::target().join("ebpf/origin");
        (origin.restore(&sources))
            .with_context(|| format!("cannot restore the object's sources; {ADVICE}"))?;
        Program::parse(&toolchain.build(&sources)?)?
    };
    if let Some(section) = current.first_difference(&expected) {
        anyhow::bail!("{OBJECT} is stale: its section {section} has changed; {ADVICE}");
    }
    eprintln!("{OBJECT} is up to date.");
    Ok(())
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    (path.parent().map_or(Ok(()), std::fs::create_dir_all))
        .and_then(|()| std::fs::write(path, contents))
        .with_context(|| format!("cannot write {}", path.display()))
}
