//! `ringfs affected`: lists the files that an outage or a loss affects.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use ringfs_common::admin::Connection;
use ringfs_common::admin::affected::{AffectedFile, BlockCounts, Query};
use serde_json::{Value, json};

use crate::cluster::ClusterArgs;

/// List the files with blocks that are unreachable, lost or damaged
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    cluster: ClusterArgs,
    /// Also list the files that are short of copies
    #[arg(long)]
    short: bool,
    /// Also list the files that would be unreachable without this server; repeat it for several
    #[arg(long, value_name = "NAME")]
    without: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Each page is printed as it comes, so that millions of files take no memory.
pub fn run(args: Args) -> Result<()> {
    let config = args.cluster.admin()?.client;
    let mut query = Query::default();
    (query.short, query.without) = (args.short, args.without);
    let mut count = 0;
    let mut show = |file: AffectedFile| {
        match args.json {
            true => print!("{}\n  {}", if count == 0 { "" } else { "," }, to_json(&file)),
            false => println!("{}", describe(&file)),
        }
        count += 1;
    };
    if args.json {
        print!("{{\"files\": [");
    }
    let outcome = crate::runtime::run(async {
        let cluster = Connection::dial(&config)?;
        let search = async {
            let mut search = cluster.affected_files(&query).await?;
            while let Some(files) = search.next_page().await? {
                files.into_iter().for_each(&mut show);
            }
            anyhow::Ok((search.servers_unheard, search.keeps_quorum))
        };
        let outcome = search.await;
        cluster.close().await;
        outcome
    });
    match &outcome {
        Ok((unheard, keeps_quorum)) if args.json => println!(
            "\n], \"complete\": true, \"servers_unheard\": {}, \"keeps_quorum\": {keeps_quorum}}}",
            json!(unheard)
        ),
        Err(error) if args.json => {
            println!("\n], \"complete\": false, \"error\": {}}}", json!(error.to_string()))
        }
        Ok((unheard, keeps_quorum)) => summarise(count, unheard, *keeps_quorum),
        Err(_) => {}
    }
    outcome.map(drop)
}

fn to_json(file: &AffectedFile) -> Value {
    let path = Some(String::from_utf8_lossy(&file.path)).filter(|path| !path.is_empty());
    let mut json = json!({
        "path": path, "inode": file.inode, "links": file.links, "size": file.size, "blocks": file.blocks,
    });
    if std::str::from_utf8(&file.path).is_err() {
        json["path_hex"] =
            file.path.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into();
    }
    json
}

fn describe(file: &AffectedFile) -> String {
    let BlockCounts { unreachable, lost, damaged, short, at_risk, .. } = file.blocks;
    let states = [
        (unreachable, "unreachable"),
        (lost, "lost"),
        (damaged, "damaged"),
        (short, "short of copies"),
        (at_risk, "at risk"),
    ];
    let states = states.iter().filter(|(blocks, _)| *blocks > 0);
    let states: Vec<_> =
        states.map(|(blocks, state)| format!("{blocks} block(s) {state}")).collect();
    let name = match file.links {
        0 => format!("inode {} (deleted, and still open)", file.inode),
        1 => format!("{:?}", OsStr::from_bytes(&file.path)),
        links => format!("{:?} (one of {links} names)", OsStr::from_bytes(&file.path)),
    };
    format!("{name}: {}", states.join(", "))
}

fn summarise(count: u64, unheard: &[String], keeps_quorum: bool) {
    match count {
        0 => println!("No file is affected."),
        1 => println!("1 file is affected."),
        _ => println!("{count} files are affected."),
    }
    if !unheard.is_empty() {
        println!("Damage that only {} knows of is not listed.", unheard.join(" or "));
    }
    if !keeps_quorum {
        println!(
            "Losing those servers at once leaves no majority of voters: every file would wait."
        );
    }
}
