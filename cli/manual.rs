//! Writes the man pages and shell completions that a package installs.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};
use clap_mangen::Man;
use ringfs_common::config::output;

/// Write man pages and shell completions
#[derive(clap::Args)]
pub struct Args {
    dir: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    std::fs::create_dir_all(&args.dir)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut crate::Cli::command(), "ringfs", &mut script);
        write(&args.dir.join(shell.file_name("ringfs")), &script)?;
    }
    let mut command = crate::Cli::command().disable_help_subcommand(true);
    command.build();
    write_pages(&command, &args.dir)
}

/// clap_mangen's own walk would open the files itself.
fn write_pages(command: &Command, dir: &Path) -> Result<()> {
    let (man, mut page) = (Man::new(command.clone()), Vec::new());
    man.render(&mut page)?;
    write(&dir.join(man.get_filename()), &page)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, dir))
}

fn write(path: &Path, contents: &[u8]) -> Result<()> {
    output::write(path, contents).with_context(|| format!("cannot write {path:?}"))
}
