//! Random calls on two or three clients, some of them in pid namespaces of their own, must give
//! what the same calls give in a local directory.
//!
//! `RINGFS_SEEDS=100..200` runs other seeds.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, checksum};
use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use ringfs_harness::{Mount, random_bytes};

use crate::support::{Clients, MIB, contents, errno, names};

const STEPS: usize = 600;
/// Descriptors that each client keeps open, whatever becomes of their names.
const SLOTS: usize = 2;

#[derive(Debug)]
enum Call {
    Create(PathBuf),
    Write(PathBuf, Range<usize>),
    Append(PathBuf, usize),
    Truncate(PathBuf, usize),
    Punch(PathBuf, Range<usize>),
    Chmod(PathBuf, u32),
    Stat(PathBuf),
    Symlink(PathBuf, PathBuf),
    Read(PathBuf),
    Link(PathBuf, PathBuf),
    Unlink(PathBuf),
    Rename(PathBuf, PathBuf, RenameFlags),
    MakeDirectory(PathBuf),
    RemoveDirectory(PathBuf),
    List(PathBuf),
    Hold(usize, PathBuf),
    WriteHeld(usize, Range<usize>),
    ReadHeld(usize),
}

/// There are few names, so that calls meet.
fn directory(rng: &mut StdRng) -> PathBuf {
    ["d", "d", "e", "d/d", "e/d"].choose(rng).unwrap().into()
}

fn file(rng: &mut StdRng) -> PathBuf {
    if rng.random_ratio(1, 30) {
        return directory(rng);
    }
    let parent = if rng.random() { PathBuf::new() } else { directory(rng) };
    parent.join(["f", "g", "h"].choose(rng).unwrap())
}

/// Near the edges of pages and blocks.
fn bytes(rng: &mut StdRng) -> Range<usize> {
    let start = [0, 0, 4090, MIB - 10, 2 * MIB].choose(rng).unwrap() + rng.random_range(0..20);
    start..start + [1, 30, 4096, 70_000, MIB + 5].choose(rng).unwrap()
}

fn random_call(rng: &mut StdRng) -> Call {
    let flags = [RenameFlags::empty(), RenameFlags::RENAME_NOREPLACE, RenameFlags::RENAME_EXCHANGE];
    let (flags, slot) = (*flags.choose(rng).unwrap(), rng.random_range(0..SLOTS));
    match rng.random_range(0..28) {
        0 | 1 => Call::Create(file(rng)),
        2..=4 => Call::Write(file(rng), bytes(rng)),
        5 => Call::Append(file(rng), bytes(rng).len()),
        6 => Call::Truncate(file(rng), bytes(rng).start),
        7 => Call::Punch(file(rng), bytes(rng)),
        8 => Call::Chmod(file(rng), rng.random_range(0..0o1000)),
        9..=11 => Call::Read(file(rng)),
        12 => Call::Link(file(rng), file(rng)),
        13 | 14 => Call::Unlink(file(rng)),
        15 => Call::Rename(file(rng), file(rng), flags),
        16 => Call::Rename(directory(rng), directory(rng), flags),
        17 => Call::MakeDirectory(directory(rng)),
        18 => Call::RemoveDirectory(directory(rng)),
        19 => Call::List(directory(rng)),
        20 => Call::Hold(slot, file(rng)),
        21 => Call::WriteHeld(slot, bytes(rng)),
        22..=24 => Call::Stat(file(rng)),
        25 if rng.random() => Call::Symlink(file(rng), file(rng)),
        _ => Call::ReadHeld(slot),
    }
}

/// A directory's size and links differ between filesystems.
fn describe_metadata(metadata: &Metadata) -> String {
    let counts = (!metadata.is_dir()).then(|| (metadata.nlink(), metadata.size()));
    format!("mode {:o}, links and bytes {counts:?}", metadata.mode())
}

fn describe(file: &File) -> String {
    let metadata = describe_metadata(&file.metadata().unwrap());
    format!("{metadata}, checksum {:x}", checksum(CrcAlgorithm::Crc64Nvme, &contents(file)))
}

fn describe_tree(path: &Path) -> String {
    let entry = |name| {
        let path = path.join(&name);
        let contents = match path.symlink_metadata().unwrap().file_type() {
            kind if kind.is_dir() => describe_tree(&path),
            kind if kind.is_symlink() => format!("{:?}", path.read_link().unwrap()),
            _ => describe(&File::open(&path).unwrap()),
        };
        format!("{name:?}: [{contents}]\n")
    };
    names(path).into_iter().map(entry).collect()
}

struct Client {
    root: PathBuf,
    held: [Option<File>; SLOTS],
}

impl Client {
    /// Returns what the call saw.
    fn run(&mut self, call: &Call, seed: u64) -> io::Result<String> {
        let at = |path: &PathBuf| self.root.join(path);
        let open = |path| File::options().read(true).write(true).open(at(path));
        let write = |file: &File, bytes: &Range<usize>| {
            file.write_all_at(&random_bytes(seed, bytes.len()), bytes.start as u64)
        };
        let held = |slot: &usize| self.held[*slot].as_ref().ok_or(nix::Error::EBADF);
        match call {
            Call::Create(path) => drop(File::create_new(at(path))?),
            Call::Write(path, bytes) => write(
                &File::options()
                    .write(true)
                    .create(true)
                    .truncate(seed.is_multiple_of(4))
                    .open(at(path))?,
                bytes,
            )?,
            Call::Append(path, len) => {
                File::options().append(true).open(at(path))?.write_all(&random_bytes(seed, *len))?
            }
            Call::Truncate(path, size) => nix::unistd::truncate(&at(path), *size as i64)?,
            Call::Punch(path, bytes) => {
                let mode =
                    FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
                fallocate(open(path)?, mode, bytes.start as i64, bytes.len() as i64)?
            }
            Call::Chmod(path, mode) => {
                fs::set_permissions(at(path), Permissions::from_mode(*mode))?
            }
            Call::Stat(path) => return Ok(describe_metadata(&at(path).metadata()?)),
            Call::Symlink(target, path) => symlink(target, at(path))?,
            Call::Read(path) => return Ok(describe(&open(path)?)),
            Call::Link(from, to) => fs::hard_link(at(from), at(to))?,
            Call::Unlink(path) => fs::remove_file(at(path))?,
            Call::Rename(from, to, flags) => {
                renameat2(AT_FDCWD, &at(from), AT_FDCWD, &at(to), *flags)?
            }
            Call::MakeDirectory(path) => fs::create_dir(at(path))?,
            Call::RemoveDirectory(path) => fs::remove_dir(at(path))?,
            Call::List(path) => return at(path).read_dir().map(|_| describe_tree(&at(path))),
            Call::Hold(slot, path) => self.held[*slot] = Some(open(path)?),
            Call::WriteHeld(slot, bytes) => {
                write(held(slot)?, bytes).and(held(slot)?.sync_data())?
            }
            Call::ReadHeld(slot) => {
                // Without a lock, a descriptor may lag by a second.
                held(slot)?.lock_shared()?;
                let seen = describe(held(slot)?);
                return held(slot)?.unlock().map(|()| seen);
            }
        }
        Ok(String::new())
    }
}

fn check(mounts: &[Mount], seed: u64) {
    let views: Vec<_> = mounts.iter().map(|mount| mount.join(format!("seed{seed}"))).collect();
    fs::create_dir(&views[0]).unwrap();
    let local = tempfile::tempdir().unwrap();
    let client = |root: &Path| Client { root: root.into(), held: Default::default() };
    let mut pairs: Vec<_> = views.iter().map(|view| (client(view), client(local.path()))).collect();
    let (mut rng, mut turn) = (StdRng::seed_from_u64(seed), 0);
    // Long turns let a client take leases.
    let change_of_turn = [0.5, 0.1, 0.02][seed as usize % 3];
    let mut history = Vec::new();
    for step in 0..STEPS {
        if rng.random_bool(change_of_turn) {
            turn = (turn + rng.random_range(1..views.len())) % views.len();
        }
        let (call, data_seed, (real, model)) =
            (random_call(&mut rng), rng.random(), &mut pairs[turn]);
        let [found, expected] = [real, model]
            .map(|client| client.run(&call, data_seed).map_err(|error| errno::<()>(Err(error))));
        history.push(format!("{step}: client {turn}: {call:?} = {expected:?}"));
        let recent = || history[step.saturating_sub(40)..].join("\n");
        assert_eq!(found, expected, "seed {seed}\n{}", recent());
    }
    for view in &views {
        assert_eq!(describe_tree(view), describe_tree(local.path()), "seed {seed}");
    }
    fs::remove_dir_all(&views[0]).unwrap();
}

#[test]
fn random_calls_on_several_clients_match_a_local_directory() {
    let seeds = std::env::var("RINGFS_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").expect("RINGFS_SEEDS is a range");
    let Clients { a, b, cluster } = Clients::start("rw");
    let mounts = [a, b, cluster.mount_in_pid_namespace(), cluster.mount_in_pid_namespace()];
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        check(&mounts[[0..2, 1..4, 2..4, 0..3][seed as usize % 4].clone()], seed);
    }
}
