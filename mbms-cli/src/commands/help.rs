//! Shell completions and manual pages, made from the same definitions as `--help`.

use std::path::PathBuf;

use anyhow::Context;
use clap::CommandFactory;

use super::terminal;

#[derive(clap::Args)]
pub(crate) struct Completions {
    /// The shell
    shell: clap_complete::Shell,
}

impl Completions {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut crate::Cli::command(), "mbms", &mut script);
        terminal::print(&(), false, |()| String::from_utf8_lossy(&script).into())
    }
}

#[derive(clap::Args)]
pub(crate) struct ManualPages {
    /// Where to write them
    folder: PathBuf,
}

impl ManualPages {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        clap_mangen::generate_to(crate::Cli::command(), &self.folder)
            .with_context(|| format!("cannot write to {}", self.folder.display()))
    }
}
