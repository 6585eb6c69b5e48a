//! `ringfs metadata verify` and `ringfs metadata backups`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures::future::join_all;
use ringfs_common::admin::Connection;
use ringfs_common::config::{ClientConfig, seeds};
use ringfs_common::util::date::{age, format_date};
use ringfs_common::util::text::printable;
use ringfs_common::util::units::{format_duration, format_size};
use ringfs_common::wire::Error;
use ringfs_common::wire::backup::{BackupFile, BackupList, ListBackups};
use ringfs_common::wire::origin::Origin;
use ringfs_io_server::metadata::backup::{self, Summary};
use serde_json::{Value, json};
use tokio::time::timeout;

use crate::table::columns;

/// The list is most needed when there is no leader, so it waits little for one.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);

pub fn verify(file: &Path, json: bool) -> Result<()> {
    let result = backup::verify(file);
    match &result {
        Ok(summary) if json => println!("{:#}", to_json(summary)),
        Err(error) if json => {
            println!("{:#}", json!({ "sound": false, "error": error.to_string() }))
        }
        Ok(summary) => print(summary),
        Err(_) => {}
    }
    result.map(drop).with_context(|| format!("{file:?} is not a sound backup"))
}

fn to_json(summary: &Summary) -> Value {
    json!({
        "sound": true,
        "cluster": summary.cluster,
        "bootstrap": summary.bootstrap.to_string(),
        "bootstrapped": format_date(summary.bootstrap.time()),
        "made": summary.made.as_ref().map(|(at, _)| format_date(*at)),
        "made_on": summary.made.as_ref().map(|(_, server)| server),
        "last_change": format_date(summary.last_change),
        "level": summary.level.0,
        "term": summary.term,
        "index": summary.index,
        "inodes": summary.inodes,
        "files": summary.files,
        "file_bytes": summary.file_bytes,
        "servers": summary.servers,
    })
}

fn print(summary: &Summary) {
    let Summary { cluster, level, term, index, inodes, files, servers, .. } = summary;
    println!("The backup is sound.");
    println!("It is of cluster {cluster} and {}.", Origin::Named(summary.bootstrap));
    if let Some((at, server)) = &summary.made {
        println!("It was made on {server:?} at {}.", format_date(*at));
    }
    println!(
        "Its last change was at {}: term {term}, index {index}.",
        format_date(summary.last_change)
    );
    println!("It has {inodes} inodes, with {} in {files} files.", format_size(summary.file_bytes));
    println!("The cluster was at level {level}, with the servers {servers:?}.");
}

type Lists = BTreeMap<String, Result<BackupList, Error>>;

async fn ask_servers(config: &ClientConfig) -> Result<Lists> {
    let mut cluster = Connection::dial(config)?;
    cluster.timeout = ANSWER_LIMIT;
    let servers =
        cluster.snapshot().await.map_or_else(|_| config.servers.clone(), |(_, map)| seeds(&map));
    let network = cluster.client.network();
    let lists = join_all(servers.into_iter().map(|seed| async move {
        let reply = timeout(ANSWER_LIMIT, network.call(seed.id, &ListBackups)).await;
        (seed.name, reply.unwrap_or(Err(Error::Unreachable)))
    }));
    let lists = lists.await.into_iter().collect();
    cluster.close().await;
    Ok(lists)
}

pub fn list(config: &ClientConfig, json: bool) -> Result<()> {
    let lists = crate::runtime::run(ask_servers(config))?;
    let answered = || lists.iter().filter_map(|(name, list)| Some((name, list.as_ref().ok()?)));
    let silent = || lists.iter().filter_map(|(name, list)| Some((name, list.as_ref().err()?)));
    let mut files: Vec<(&String, &BackupFile)> = answered()
        .flat_map(|(name, list)| list.files.iter().map(move |file| (name, file)))
        .collect();
    files.sort_by_key(|(_, file)| std::cmp::Reverse(file.made));
    let off = answered().filter(|(_, list)| list.interval.is_zero()).map(|(name, _)| name);
    let off: Vec<_> = off.collect();
    if json {
        let file = |(server, file): &(&String, &BackupFile)| {
            json!({
                "server": server,
                "path": file.path,
                "made": format_date(file.made),
                "age_seconds": age(file.made).unwrap_or_default().as_secs(),
                "bytes": file.bytes,
                "current": file.is_current,
            })
        };
        let backups: Vec<_> = files.iter().map(file).collect();
        let silent: BTreeMap<_, _> =
            silent().map(|(name, error)| (name, error.to_string())).collect();
        println!("{:#}", json!({ "backups": backups, "turned_off": off, "unanswered": silent }));
    } else {
        print_table(&files);
        off.iter().for_each(|name| println!("Server {name} has backup_interval = 0."));
        silent().for_each(|(name, error)| println!("Server {name} gave no list: {error}."));
    }
    if answered().next().is_none() {
        bail!("no server answers: look in the folder `backups` of each data folder");
    }
    Ok(())
}

fn print_table(files: &[(&String, &BackupFile)]) {
    if files.is_empty() {
        return println!(
            "No scheduled backup was found. Voters make their first a minute after they start."
        );
    }
    let row = |(server, file): &(&String, &BackupFile)| {
        vec![
            server.to_string(),
            format_date(file.made),
            format_duration(age(file.made).unwrap_or_default()),
            format_size(file.bytes),
            printable(&file.path),
            if file.is_current { "unchanged since" } else { "" }.into(),
        ]
    };
    let heading = ["server", "made", "age", "size", "path"].map(String::from).to_vec();
    print!("{}", columns(std::iter::once(heading).chain(files.iter().map(row))));
}
