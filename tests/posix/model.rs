//! Random calls on two clients must give what the same calls give in a local directory.
//!
//! `RINGFS_SEEDS=100..200` runs other seeds.

use std::fs::{self, File, Permissions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::fcntl::{AT_FDCWD, FallocateFlags, RenameFlags, fallocate, renameat2};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use ringfs_harness::{random_bytes, wait_until};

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

/// There are few names, so that calls meet. A name is always of one kind.
fn directory(rng: &mut StdRng) -> PathBuf {
    ["d", "d", "e", "d/d", "e/d"].choose(rng).unwrap().into()
}

fn file(rng: &mut StdRng) -> PathBuf {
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
    match rng.random_range(0..24) {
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
        _ => Call::ReadHeld(slot),
    }
}

fn describe(file: &File) -> String {
    let (metadata, mut hasher) = (file.metadata().unwrap(), DefaultHasher::new());
    contents(file).hash(&mut hasher);
    let (mode, links, size) = (metadata.mode(), metadata.nlink(), metadata.size());
    format!("mode {mode:o}, {links} links, {size} bytes, hash {:x}", hasher.finish())
}

fn describe_tree(path: &Path) -> String {
    let entry = |name| {
        let path = path.join(&name);
        let file = File::open(&path).unwrap();
        let is_directory = file.metadata().unwrap().is_dir();
        format!(
            "{name:?}: [{}]\n",
            if is_directory { describe_tree(&path) } else { describe(&file) }
        )
    };
    names(path).into_iter().map(entry).collect()
}

/// The kernel does not repeat these calls itself, as docs/semantics.md says.
fn again_if_stale(call: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let mut result = Ok(());
    wait_until("the kernel has dropped the stale name", || {
        result = call();
        !result.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ESTALE))
    });
    result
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
                // The name of a file that is open here may lag, as docs/semantics.md says. An open checks it.
                let named = fs::metadata(at(path)).map(|named| named.ino()).ok();
                let is_named = |file: &File| file.metadata().is_ok_and(|m| Some(m.ino()) == named);
                if self.held.iter().flatten().any(is_named) {
                    open(path)?;
                }
                fs::set_permissions(at(path), Permissions::from_mode(*mode))?
            }
            Call::Read(path) => return Ok(describe(&open(path)?)),
            Call::Link(from, to) => again_if_stale(|| fs::hard_link(at(from), at(to)))?,
            Call::Unlink(path) => fs::remove_file(at(path))?,
            Call::Rename(from, to, flags) => {
                let rename = || renameat2(AT_FDCWD, &at(from), AT_FDCWD, &at(to), *flags);
                let is_directory = from.ends_with("d") || from.ends_with("e");
                match rename() {
                    // The kernel may refuse by its own picture of the tree, as docs/semantics.md says.
                    Err(nix::Error::ESTALE | nix::Error::EINVAL) if is_directory => {
                        [from, to].into_iter().for_each(|path| drop(File::open(at(path))));
                        rename()?
                    }
                    result => result?,
                }
            }
            Call::MakeDirectory(path) => again_if_stale(|| fs::create_dir(at(path)))?,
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

fn check(clients: &Clients, seed: u64) {
    let [a, b] = [&clients.a, &clients.b].map(|mount| mount.join(format!("seed{seed}")));
    fs::create_dir(&a).unwrap();
    let local = tempfile::tempdir().unwrap();
    let client = |root: &Path| Client { root: root.into(), held: Default::default() };
    let mut pairs = [&a, &b].map(|view| (client(view), client(local.path())));
    let (mut rng, mut turn) = (StdRng::seed_from_u64(seed), 0);
    // Long turns let a client take leases.
    let change_of_turn = [0.5, 0.1, 0.02][seed as usize % 3];
    let mut history = Vec::new();
    for step in 0..STEPS {
        turn ^= usize::from(rng.random_bool(change_of_turn));
        let (call, data_seed, (real, model)) =
            (random_call(&mut rng), rng.random(), &mut pairs[turn]);
        let [found, expected] = [real, model]
            .map(|client| client.run(&call, data_seed).map_err(|error| errno::<()>(Err(error))));
        // Where two errors apply, either may be given.
        let is_taken = matches!(&call, Call::Link(_, to) | Call::Rename(_, to, RenameFlags::RENAME_NOREPLACE) if local.path().join(to).exists());
        // The kernel answers this by its cached name alone.
        let is_onto_itself = matches!(&call, Call::Rename(from, to, _) if from == to);
        if is_onto_itself && found.is_ok()
            || is_taken && expected.is_err() && found == Err(Err(nix::Error::EEXIST))
        {
            continue;
        }
        history.push(format!("{step}: client {turn}: {call:?} = {expected:?}"));
        assert_eq!(
            found,
            expected,
            "seed {seed}\n{}",
            history[step.saturating_sub(25)..].join("\n")
        );
    }
    for view in [a, b] {
        assert_eq!(describe_tree(&view), describe_tree(local.path()), "seed {seed}");
    }
}

#[test]
fn random_calls_on_two_clients_match_a_local_directory() {
    let seeds = std::env::var("RINGFS_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").expect("RINGFS_SEEDS is a range");
    // Other tests' renames on the same mount could cause the ESTALE of docs/semantics.md.
    let clients = Clients::start("suid,dev");
    (first.parse().unwrap()..end.parse().unwrap()).for_each(|seed| check(&clients, seed));
}
