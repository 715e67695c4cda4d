//! `cargo xtask package`: the Debian package.

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::install::{self, Package};
use crate::shell::{self, Run, cargo, command};

const TOOLS: &[Package] = &[
    Package::new("dpkg-dev", "dpkg-shlibdeps"),
    Package::new("binutils", "strip"),
];
const VERSION: &str = env!("CARGO_PKG_VERSION");
const MAINTAINER: &str = "The mbms contributors <mbms@example.org>";
const DOCUMENTS: &str = "usr/share/doc/mbms";
/// Files and folders of the checkout, and the folders that they go into.
const CONTENTS: &[(&str, &str)] = &[
    ("packaging/mbms.toml", "etc/mbms"),
    ("packaging/systemd", "usr/lib/systemd/system"),
    ("packaging/monitoring", "usr/share/mbms"),
    ("packaging/keepalived", "usr/share/mbms/keepalived"),
    ("packaging/debian/postinst", "DEBIAN"),
    ("packaging/debian/prerm", "DEBIAN"),
    ("packaging/debian/postrm", "DEBIAN"),
    ("packaging/debian/copyright", DOCUMENTS),
    ("LICENSE-MIT", DOCUMENTS),
    ("README.md", DOCUMENTS),
    ("docs", "usr/share/doc/mbms/docs"),
    ("examples", "usr/share/doc/mbms/examples"),
    ("wireshark", "usr/share/mbms/wireshark"),
];
const COMPLETIONS: &[(&str, &str)] = &[
    ("bash", "usr/share/bash-completion/completions/mbms"),
    ("fish", "usr/share/fish/vendor_completions.d/mbms.fish"),
    ("zsh", "usr/share/zsh/vendor-completions/_mbms"),
];

pub(crate) fn run() -> Result<()> {
    cargo(&["build", "--release", "--locked", "-p", "mbms-cli"]).run()?;
    let target = shell::target();
    let package = build(&target.join("release/mbms"), &target.join("package"))?;
    shell::say(package.display());
    Ok(())
}

/// Packs `binary`, working in `folder`, and returns the package's path.
pub(crate) fn build(binary: &Path, folder: &Path) -> Result<PathBuf> {
    install::packages(TOOLS)?;
    shell::empty_folder(folder)?;
    let tree = folder.join("debian/mbms");
    stage(binary, &tree)?;

    // dpkg-shlibdeps wants to stand in a source package.
    write(
        &folder.join("debian/control"),
        "Source: mbms\n\nPackage: mbms\nArchitecture: any\n",
    )?;
    let mut libraries = command("dpkg-shlibdeps", &["-O", "debian/mbms/usr/bin/mbms"]);
    let libraries = libraries.current_dir(folder).read()?;
    let libraries = libraries.trim().trim_start_matches("shlibs:Depends=");
    let architecture = command("dpkg", &["--print-architecture"]).read()?;
    let architecture = architecture.trim();
    let usage = command("du", &["-sk"]).arg(&tree).read()?;
    let kibibytes = usage.split_whitespace().next().unwrap_or("0");
    let fixed = fs::read_to_string(shell::root().join("packaging/debian/control"))?;
    let control = format!(
        "{fixed}Version: {VERSION}\nArchitecture: {architecture}\nInstalled-Size: {kibibytes}\n\
         Maintainer: {MAINTAINER}\nDepends: adduser, {libraries}\n"
    );
    write(&tree.join("DEBIAN/control"), control)?;
    write(&tree.join("DEBIAN/conffiles"), "/etc/mbms/mbms.toml\n")?;
    let mut sums = command("find", &["usr", "-type", "f", "-exec", "md5sum", "{}", "+"]);
    write(
        &tree.join("DEBIAN/md5sums"),
        sums.current_dir(&tree).read()?,
    )?;

    // The modes must not depend on the builder's umask.
    command("chmod", &["-R", "u=rwX,go=rX"]).arg(&tree).run()?;
    let package = folder.join(format!("mbms_{VERSION}_{architecture}.deb"));
    let mut pack = command(
        "dpkg-deb",
        &["--root-owner-group", "-Zxz", "-z1", "--build"],
    );
    pack.args([&tree, &package]).read()?;
    Ok(package)
}

fn stage(binary: &Path, tree: &Path) -> Result<()> {
    let (program, pages) = (tree.join("usr/bin/mbms"), tree.join("usr/share/man/man1"));
    fs::create_dir_all(tree.join("usr/bin"))?;
    command("strip", &["-o"]).arg(&program).arg(binary).run()?;
    fs::set_permissions(&program, fs::Permissions::from_mode(0o755))?;

    for (source, folder) in CONTENTS {
        let from = shell::root().join(source);
        let from = if from.is_dir() { from.join(".") } else { from };
        fs::create_dir_all(tree.join(folder))?;
        command("cp", &["-R"])
            .args([from, tree.join(folder)])
            .run()?;
    }
    for (name, path) in COMPLETIONS {
        write(
            &tree.join(path),
            command(&program, &["completions", name]).read()?,
        )?;
    }
    let (changes, date) = (
        tree.join(DOCUMENTS).join("changelog"),
        command("date", &["-R"]).read()?,
    );
    let entry = format!(
        "mbms ({VERSION}) unstable; urgency=medium\n\n  * The git history lists the changes."
    );
    write(&changes, format!("{entry}\n\n -- {MAINTAINER}  {date}"))?;
    fs::create_dir_all(&pages)?;
    command(&program, &["manual-pages"]).arg(&pages).run()?;
    command("gzip", &["-9nr"]).args([pages, changes]).run()
}

fn write(path: &Path, text: impl AsRef<str>) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::File::create(path)?.write_all(text.as_ref().as_bytes()))
        .with_context(|| format!("cannot write {}", path.display()))
}
