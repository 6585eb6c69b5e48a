//! `ringfs depth`: shows or changes the mirror depth of a file or a tree.

use std::path::PathBuf;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use ringfs_fs_client::mounted::{self, Depth};

/// Show or change the mirror depth of a file or a tree, while it is in use
#[derive(clap::Args)]
pub struct Args {
    path: PathBuf,
    /// The new depth. A directory also hands it to files that are made in it later. The former
    /// depth undoes a change that is under way
    #[arg(value_name = "M")]
    depth: Option<u16>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut files = None;
    if let Some(depth) = args.depth {
        let style = ProgressStyle::with_template("{spinner} {pos} files")?;
        let bar = ProgressBar::new_spinner().with_style(style);
        mounted::set_depth(&args.path, depth, || bar.inc(1))?;
        bar.finish_and_clear();
        files = Some(bar.position());
    }
    let (depth, target) = match mounted::depth(&args.path)? {
        Some(Depth::Fixed(depth)) => (Some(depth), None),
        Some(Depth::Target(target)) => (None, Some(target)),
        None => (None, None),
    };
    if args.json {
        println!("{:#}", serde_json::json!({ "depth": depth, "target": target, "files": files }));
    } else {
        let text = depth.map(|depth| depth.to_string()).or(target);
        let unset = "none: new files get the depth of the mount that makes them";
        println!("{}", text.as_deref().unwrap_or(unset));
    }
    Ok(())
}
