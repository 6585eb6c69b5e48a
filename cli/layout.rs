//! `ringfs layout`: where each block of a mounted file lives.

use std::path::PathBuf;

use anyhow::Result;
use ringfs_common::util::units::format_size;
use ringfs_fs_client::layout::{BlockPlace, Reason};
use ringfs_fs_client::mounted;

use crate::table::columns;

/// Show where each block of a mounted file lives
#[derive(clap::Args)]
pub struct Args {
    path: PathBuf,
    /// Also ask every server which of the blocks it really holds
    #[arg(long)]
    inspect: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let layout = mounted::layout(&args.path, args.inspect)?;
    if args.json {
        println!("{}", serde_json::to_string_pretty(&layout)?);
        return Ok(());
    }
    let class = match (layout.depth, layout.reliability) {
        (Some(depth), _) => format!("depth {depth}"),
        (_, reliability) => format!("reliability {}", reliability.unwrap_or_default()),
    };
    let (size, block_size) = (format_size(layout.size), format_size(layout.block_size.into()));
    println!("{:?}: {size} in blocks of {block_size}, at {class}", args.path);
    let heading = ["block", "home", "chain", ""].map(String::from).to_vec();
    print!("{}", columns(std::iter::once(heading).chain(layout.blocks.iter().map(row))));
    Ok(())
}

fn row(block: &BlockPlace) -> Vec<String> {
    let mut notes = Vec::new();
    notes.extend((!block.available).then(|| "waits for a member to return".into()));
    notes.extend(block.joining.iter().map(|server| format!("{server} is catching up")));
    notes.extend(block.extra.iter().map(|extra| match extra.reason {
        Reason::Hot => format!("{} has a hot copy", extra.server),
        Reason::Reliability => format!("{} is there for the reliability target", extra.server),
        Reason::StandIn => format!("{} stands in", extra.server),
    }));
    notes.extend(block.stored_on.iter().map(|servers| format!("stored on {}", servers.join(" "))));
    vec![block.index.to_string(), block.home.clone(), block.chain.join(" > "), notes.join("; ")]
}
