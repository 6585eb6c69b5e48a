//! `ringfs depth`: shows or changes the mirror depth of a file or a tree.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use ringfs_fs_client::layout::{DEPTH, get_attribute, set_attribute};

use crate::layout::explain;

/// Show or change the mirror depth of a file or a tree, while it is in use
#[derive(clap::Args)]
pub struct Args {
    path: PathBuf,
    /// The new depth. A directory also hands it to files that are made in it later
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
        change_tree(&args.path, depth, &bar)?;
        bar.finish_and_clear();
        files = Some(bar.position());
    }
    let class = match get_attribute(&args.path, DEPTH) {
        Err(cause) if cause.raw_os_error() == Some(libc::ENODATA) => None,
        class => Some(String::from_utf8(class.map_err(|cause| explain(&args.path, cause))?)?),
    };
    let depth = class.as_ref().and_then(|class| class.parse::<u16>().ok());
    if args.json {
        let target = class.filter(|_| depth.is_none());
        println!("{:#}", serde_json::json!({ "depth": depth, "target": target, "files": files }));
    } else {
        println!(
            "{}",
            class.unwrap_or("none: new files get the depth of the mount that makes them".into())
        );
    }
    Ok(())
}

/// Each directory is changed before it is listed, so that no new file is missed.
fn change_tree(root: &Path, depth: u16, bar: &ProgressBar) -> Result<()> {
    let mut pending =
        vec![(root.to_owned(), root.metadata().map_err(|cause| explain(root, cause))?.file_type())];
    if !pending[0].1.is_dir() && !pending[0].1.is_file() {
        bail!("{root:?} has no blocks: give a file or a directory");
    }
    while let Some((path, kind)) = pending.pop() {
        match change(&path, depth) {
            // It was removed meanwhile, or is another filesystem's mount point.
            Err(cause)
                if path != root
                    && matches!(
                        cause.raw_os_error(),
                        Some(libc::ENOENT | libc::ESTALE | libc::EOPNOTSUPP)
                    ) =>
            {
                continue;
            }
            Err(cause) if cause.raw_os_error() == Some(libc::EINVAL) => {
                return Err(anyhow!(
                    "mirror depth {depth} is not possible: use one from 1 to the size of the smallest ring, which `ringfs status` shows"
                ));
            }
            changed => changed.map_err(|cause| explain(&path, cause))?,
        }
        bar.inc(kind.is_file().into());
        if kind.is_dir() {
            for entry in path.read_dir().map_err(|cause| explain(&path, cause))? {
                let entry = entry?;
                let kind = entry.file_type()?;
                pending.extend((kind.is_dir() || kind.is_file()).then(|| (entry.path(), kind)));
            }
        }
    }
    Ok(())
}

fn change(path: &Path, depth: u16) -> std::io::Result<()> {
    loop {
        match set_attribute(path, DEPTH, depth.to_string().as_bytes()) {
            // A large file takes longer than one call may.
            Err(cause) if cause.raw_os_error() == Some(libc::EINPROGRESS) => {}
            changed => return changed,
        }
    }
}
