//! `ringfs salvage`: gets files back from the blocks that the servers have set aside.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Result, bail};
use ringfs_common::admin::Connection;
use ringfs_common::admin::salvage::{Salvage, SalvageFile};
use ringfs_common::cluster::ids::Ino;
use ringfs_common::util::units::format_size;
use ringfs_common::wire::namespace::Ownership;
use ringfs_common::wire::salvage::SetAsideReason;
use serde_json::{Value, json};

use crate::cluster::ClusterArgs;
use crate::table::columns;

/// Get files back from the blocks that were set aside after a loss, a scrub or a restore
#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Only this file; repeat it for each
    #[arg(long, value_name = "NUMBER", global = true)]
    inode: Vec<u64>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show the files that have such blocks (the default)
    List,
    /// Write a copy of each into DIR, and say which bytes may be out of date; it replaces no file
    Copy {
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Erase the blocks that are set aside
    Discard {
        /// Those of every file
        #[arg(long)]
        all: bool,
    },
}

pub fn run(args: Args) -> Result<()> {
    if matches!(args.command, Some(Command::Discard { all }) if all != args.inode.is_empty()) {
        bail!("say what to erase: either --inode NUMBER or --all");
    }
    let config = args.cluster.admin()?;
    crate::runtime::run(async {
        let cluster = Connection::dial(&config.client)?;
        let result = run_on(&cluster, &args).await;
        cluster.close().await;
        result
    })
}

async fn run_on(cluster: &Connection, args: &Args) -> Result<()> {
    let salvage = Salvage::list(cluster).await?;
    if let Some(unknown) = args.inode.iter().find(|&&ino| !salvage.files.contains_key(&Ino(ino))) {
        bail!("no block of inode {unknown} is set aside: see `ringfs salvage list`");
    }
    let is_chosen = |file: &&SalvageFile| args.inode.is_empty() || args.inode.contains(&file.ino.0);
    let files: Vec<_> = salvage.files.values().filter(is_chosen).collect();
    let mut reports: Vec<_> = files.iter().map(|file| to_json(&salvage, file)).collect();
    let say = |line: String| (!args.json).then(|| println!("{line}"));
    let mut is_whole = true;
    match &args.command {
        _ if files.is_empty() => drop(say("No blocks are set aside.".into())),
        None | Some(Command::List) => drop(say(table(&files).trim_end().into())),
        Some(Command::Copy { folder }) => {
            for (file, report) in files.iter().zip(&mut reports) {
                let target = file.place_in(folder);
                let rebuilt = salvage.rebuild(file, &target).await?;
                is_whole &= rebuilt.missing.is_empty();
                say(describe_copy(&target, rebuilt.bytes, &rebuilt.salvaged, &rebuilt.missing));
                report["copy"] = json!(rebuilt);
                report["copy"]["path"] = json!(target.to_string_lossy());
            }
            say("Once you have what you need, `ringfs salvage discard` frees the space.".into());
        }
        Some(Command::Discard { .. }) => {
            let mut blocks = 0;
            for file in &files {
                blocks += salvage.discard(file).await?;
            }
            say(format!("Erased {blocks} blocks of {} files.", files.len()));
        }
    }
    for name in &salvage.servers_missing {
        say(format!("Server {name} is down, and may hold more."));
    }
    if args.json {
        println!("{:#}", json!({ "files": reports, "servers_missing": salvage.servers_missing }));
    }
    if !is_whole {
        bail!("some bytes have no copy, and are zeros");
    }
    Ok(())
}

/// `None` if the file is gone or has no name.
fn path(file: &SalvageFile) -> Option<String> {
    match &file.owner {
        Ownership::File { path, .. } if !path.is_empty() => {
            Some(String::from_utf8_lossy(path).into())
        }
        _ => None,
    }
}

fn blocks(file: &SalvageFile, reason: SetAsideReason) -> u64 {
    file.blocks.get(&reason).copied().unwrap_or(0)
}

fn date(file: &SalvageFile) -> String {
    let at = SystemTime::UNIX_EPOCH + Duration::from_secs(file.at_seconds);
    humantime::format_rfc3339_seconds(at).to_string()
}

fn to_json(salvage: &Salvage, file: &SalvageFile) -> Value {
    json!({
        "inode": file.ino,
        "path": path(file),
        "doubtful_blocks": blocks(file, SetAsideReason::Doubtful),
        "freed_blocks": blocks(file, SetAsideReason::Freed),
        "set_aside_at": date(file),
        "servers": file.servers.iter().map(|&id| salvage.map.name(id)).collect::<Vec<_>>(),
    })
}

fn table(files: &[&SalvageFile]) -> String {
    let heading = ["inode", "doubtful", "freed", "set aside", "path"].map(String::from).to_vec();
    let row = |file: &&SalvageFile| {
        vec![
            file.ino.to_string(),
            blocks(file, SetAsideReason::Doubtful).to_string(),
            blocks(file, SetAsideReason::Freed).to_string(),
            date(file),
            path(file).map_or("-".into(), |path| format!("{path:?}")),
        ]
    };
    columns(std::iter::once(heading).chain(files.iter().map(row)))
}

fn describe_copy(
    path: &Path,
    bytes: u64,
    salvaged: &[Range<u64>],
    missing: &[Range<u64>],
) -> String {
    let mut text = format!("Wrote {} to {path:?}.", format_size(bytes));
    for (what, ranges) in
        [("may be out of date", salvaged), ("have no copy, and are zeros", missing)]
    {
        if !ranges.is_empty() {
            text += &format!("\n  bytes {ranges:?} {what}");
        }
    }
    text
}
