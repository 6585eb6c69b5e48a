//! Writes the man pages and shell completions that a package installs.

use std::path::PathBuf;

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

/// Write man pages and shell completions
#[derive(clap::Args)]
pub struct Args {
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    std::fs::create_dir_all(&args.dir)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut crate::Cli::command(), "ringfs", &args.dir)?;
    }
    Ok(clap_mangen::generate_to(crate::Cli::command(), &args.dir)?)
}
