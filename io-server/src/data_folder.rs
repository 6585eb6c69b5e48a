//! A server's data folder: who it belongs to, and the lock that keeps a second process out.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ringfs_common::cluster::ids::{DiskId, ServerId};
use ringfs_common::cluster::level::Level;
use ringfs_common::wire::origin::BootstrapId;

use crate::metadata::has_namespace;

/// A process that has just been killed keeps its lock until the kernel has cleared it away.
const LOCK_WAIT: Duration = Duration::from_secs(1);
/// The first release would take one folder of several for the whole.
const SEVERAL_DISKS_LEVEL: Level = Level(2);
const IDENTITY: &str = "identity";
/// The identity of a folder that is still being made. Until it is renamed, parts may be missing.
const UNFINISHED: &str = "identity.unfinished";
const BLOCKS: &str = "blocks";
const METADATA: &str = "metadata";

#[derive(Debug, thiserror::Error)]
#[error("data folder {path:?} {problem}")]
pub struct FolderError {
    path: PathBuf,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Problem {
    #[error("is in use by another process: stop that one, or give another folder with --data")]
    InUse,
    #[error("belongs to another cluster: give this server's own folder, or an empty one")]
    OtherCluster,
    #[error("belongs to server {0:?}: give this server's own folder, or an empty one")]
    OtherServer(String),
    #[error("is not empty, and holds no ringfs identity: give an empty folder")]
    Foreign,
    #[error(
        "has format version {0}, and this build reads up to version {latest}: run the \
         release that wrote it",
        latest = Level::LATEST
    )]
    UnknownVersion(u32),
    #[error("has lost or damaged its {0}: restore it, or give an empty folder to be refilled")]
    Damaged(&'static str),
    #[error("cannot be used: {0}; fix that, or give another folder with --data")]
    Io(#[from] io::Error),
    #[error("is the same as {0:?}, or one is inside the other: give each disk one folder")]
    Overlaps(PathBuf),
    #[error("is a copy of {0:?}: give only the one that the server used last")]
    Copy(PathBuf),
    #[error(
        "and {0:?} were never used together: give those that the server used last, and empty ones"
    )]
    OtherSet(PathBuf),
    #[error(
        "had this server's metadata and indexes: mount it, and give it with --metadata. If it is \
         gone, the blocks cannot be found: give empty folders for all the disks, to be refilled"
    )]
    MetadataMissing,
    #[error("holds blocks: give it with --data, and an empty folder with --metadata")]
    HasBlocks,
    #[error("is empty, as are the server's other disks: mount them")]
    NoDisk,
    #[error("is one of several, and the metadata is in {0:?}: give that")]
    MetadataElsewhere(PathBuf),
}

impl FolderError {
    pub(crate) fn new(path: &Path, problem: Problem) -> Self {
        Self { path: path.into(), problem }
    }

    /// Any other is a mistake in the command.
    pub(crate) fn is_the_disks_fault(&self) -> bool {
        matches!(self.problem, Problem::Io(_) | Problem::Damaged(_))
    }

    pub(crate) fn problem(&self) -> String {
        format!("it {}", self.problem)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    pub cluster: u64,
    pub server: ServerId,
    pub name: String,
}

/// What the file `identity` says.
#[derive(Clone)]
struct Identity {
    /// The folder's format version. A program that does not know it leaves the folder alone.
    level: Level,
    owner: Owner,
    disk: DiskId,
    /// Earlier releases pass over its lines, and write none.
    bootstrap: Option<Bootstrap>,
    /// For one of a server's several folders. They all have the same `disk`.
    member: Option<DiskId>,
}

/// The first start of the cluster that a folder belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bootstrap {
    pub id: BootstrapId,
    /// It was over when the folder joined, so the folder must never take part in one with this id.
    pub was_over: bool,
}

/// Locked for as long as it lives.
pub struct DataFolder {
    path: PathBuf,
    directory: File,
    identity: Identity,
    /// What the file says now. Held while the file is replaced.
    stored: Mutex<Identity>,
    is_finished: AtomicBool,
}

impl DataFolder {
    /// Those that a server has once, beside its metadata.
    pub(crate) const OWN_FILES: [&str; 5] =
        ["backups", "set-aside", "scrub", "scrub-history", "damage"];

    /// `None` if there is no folder yet, or an empty one. It changes nothing.
    pub fn open(path: &Path, owner: &Owner) -> Result<Option<Self>, FolderError> {
        let opened = match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            directory => {
                directory.map_err(Problem::Io).and_then(|d| Self::lock_and_check(path, d, owner))
            }
        };
        opened.map_err(|problem| FolderError { path: path.into(), problem })
    }

    /// Makes a folder with a new disk id, for a server that holds nothing and has never voted.
    pub fn create(path: &Path, owner: &Owner) -> Result<Self, FolderError> {
        // Any release may open it, until the cluster asks for more.
        let (level, disk) = (Level::FIRST, random_disk_id());
        Self::create_as(
            path,
            Identity { level, owner: owner.clone(), disk, bootstrap: None, member: None },
        )
    }

    /// Makes a further folder of the server that `other` belongs to.
    pub(crate) fn create_beside(path: &Path, other: &Self) -> Result<Self, FolderError> {
        let identity = other.identity.clone().among_several(random_disk_id());
        Self::create_as(path, identity)
    }

    fn create_as(path: &Path, identity: Identity) -> Result<Self, FolderError> {
        let create = || {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let directory = File::open(path)?;
            // Through a duplicate, which shares the lock: another process may have come first.
            if let Some(folder) =
                Self::lock_and_check(path, directory.try_clone()?, &identity.owner)?
            {
                return Ok(folder);
            }
            replace_file(&path.join(UNFINISHED), identity.text().as_bytes())?;
            File::open(path.join(".."))?.sync_all()?;
            Ok(Self::new(path, directory, identity, false))
        };
        create().map_err(|problem| FolderError { path: path.into(), problem })
    }

    fn new(path: &Path, directory: File, identity: Identity, is_finished: bool) -> Self {
        let stored = Mutex::new(identity.clone());
        Self { path: path.into(), directory, identity, stored, is_finished: is_finished.into() }
    }

    fn lock_and_check(
        path: &Path,
        directory: File,
        owner: &Owner,
    ) -> Result<Option<Self>, Problem> {
        match lock_soon(&directory) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(Problem::InUse),
            locked => locked?,
        }
        let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
        let names = names.collect::<io::Result<Vec<_>>>()?;
        let has = |name: &str| names.iter().any(|found| found == name);
        let Some(file) = [IDENTITY, UNFINISHED].into_iter().find(|name| has(name)) else {
            let is_harmless = |name| name == "lost+found" || name == "identity.tmp";
            return if names.iter().all(is_harmless) { Ok(None) } else { Err(Problem::Foreign) };
        };
        let identity = Identity::parse(&fs::read(path.join(file))?)?;
        let found = &identity.owner;
        if found.cluster != owner.cluster {
            return Err(Problem::OtherCluster);
        }
        if found.server != owner.server {
            return Err(Problem::OtherServer(found.name.clone()));
        }
        let is_finished = file == IDENTITY;
        // Starting the blocks afresh under the old disk id would pass nothing off as everything.
        // Lost metadata is rebuilt from the other servers.
        let exists = |part| fs::read_dir(path.join(part)).is_ok_and(|mut all| all.next().is_some());
        match Some(BLOCKS).filter(|part| is_finished && !exists(*part)) {
            Some(part) => Err(Problem::Damaged(part)),
            None => Ok(Some(Self::new(path, directory, identity, is_finished))),
        }
    }

    /// Call it once the blocks and the metadata exist, and before serving.
    pub fn finish(&mut self) -> Result<(), FolderError> {
        self.put_identity_in_place()
    }

    pub(crate) fn put_identity_in_place(&self) -> Result<(), FolderError> {
        if !self.is_finished() {
            self.directory
                .sync_all()
                .and_then(|()| fs::rename(self.path.join(UNFINISHED), self.path.join(IDENTITY)))
                .and_then(|()| self.directory.sync_all())
                .map_err(|error| FolderError { path: self.path.clone(), problem: error.into() })?;
            self.is_finished.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub fn is_finished(&self) -> bool {
        self.is_finished.load(Ordering::Relaxed)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Tells it from the server's other folders. The first keeps the id that they all share.
    pub(crate) fn member(&self) -> DiskId {
        self.identity.member.unwrap_or(self.identity.disk)
    }

    /// As it was when the folder was opened.
    pub(crate) fn is_one_of_several(&self) -> bool {
        self.identity.member.is_some()
    }

    /// From now on, no program takes it for all that the server has.
    pub(crate) fn join_others(&self) -> Result<(), FolderError> {
        self.change_identity(|former| former.among_several(self.member()))
    }

    /// For the commands that work on a stopped server's metadata.
    pub fn check_has_metadata(&self) -> Result<(), FolderError> {
        let elsewhere =
            crate::disks::metadata_elsewhere(self).filter(|_| !has_namespace(&self.metadata()));
        elsewhere.map_or(Ok(()), |path| {
            Err(FolderError::new(&self.path, Problem::MetadataElsewhere(path)))
        })
    }

    pub fn disk(&self) -> DiskId {
        self.identity.disk
    }

    pub(crate) fn level(&self) -> Level {
        self.stored.lock().level
    }

    /// From now on, programs that lack this level refuse the folder.
    pub(crate) fn raise(&self, level: Level) -> Result<(), FolderError> {
        self.change_identity(|former| Identity { level: level.max(former.level), ..former })
    }

    /// As it was when the folder was opened.
    pub(crate) fn bootstrap(&self) -> Option<Bootstrap> {
        self.identity.bootstrap
    }

    pub(crate) fn set_bootstrap(&self, bootstrap: Bootstrap) -> Result<(), FolderError> {
        self.change_identity(|former| Identity { bootstrap: Some(bootstrap), ..former })
    }

    fn change_identity(
        &self,
        change: impl FnOnce(Identity) -> Identity,
    ) -> Result<(), FolderError> {
        let mut stored = self.stored.lock();
        let changed = change(stored.clone());
        if changed.text() != stored.text() {
            let file = if self.is_finished() { IDENTITY } else { UNFINISHED };
            replace_file(&self.path.join(file), changed.text().as_bytes())
                .map_err(|error| FolderError::new(&self.path, error.into()))?;
        }
        *stored = changed;
        Ok(())
    }

    pub(crate) fn backups(&self) -> PathBuf {
        self.path.join("backups")
    }

    pub fn blocks(&self) -> PathBuf {
        self.path.join(BLOCKS)
    }

    pub fn metadata(&self) -> PathBuf {
        self.path.join(METADATA)
    }

    pub(crate) fn restores(&self) -> PathBuf {
        self.path.join("restores")
    }

    pub(crate) fn set_aside(&self) -> PathBuf {
        self.path.join("set-aside")
    }

    pub fn scrub_record(&self) -> PathBuf {
        self.path.join("scrub")
    }
}

fn random_disk_id() -> DiskId {
    DiskId(rand::random::<u64>() >> 16)
}

/// It gives `WouldBlock` if another holds the lock for long.
pub(crate) fn lock_soon(file: &File) -> io::Result<()> {
    let began = Instant::now();
    loop {
        match file.try_lock() {
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_WAIT => sleep(LOCK_WAIT / 50),
            locked => return Ok(locked?),
        }
    }
}

impl Identity {
    fn among_several(self, member: DiskId) -> Self {
        Self { level: self.level.max(SEVERAL_DISKS_LEVEL), member: Some(member), ..self }
    }

    fn text(&self) -> String {
        let Self { level, owner: Owner { cluster, server, name }, disk, bootstrap, member } = self;
        let lines =
            |Bootstrap { id, was_over }| format!("bootstrap {id}\njoined-later {was_over}\n");
        format!(
            "ringfs-format {level}\ncluster {cluster}\nserver {server}\ndisk {disk}\nname {name}\n{}{}",
            bootstrap.map(lines).unwrap_or_default(),
            member.map(|member| format!("member {member}\n")).unwrap_or_default()
        )
    }

    fn parse(bytes: &[u8]) -> Result<Self, Problem> {
        fn field<T: std::str::FromStr>(text: &str, key: &str) -> Result<T, Problem> {
            let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(' '));
            value.and_then(|value| value.parse().ok()).ok_or(Problem::Damaged(IDENTITY))
        }
        let text = &*String::from_utf8_lossy(bytes);
        let level = Level(field(text, "ringfs-format")?);
        if !level.is_supported() {
            return Err(Problem::UnknownVersion(level.0));
        }
        let server = ServerId(field(text, "server")?);
        let owner = Owner { cluster: field(text, "cluster")?, server, name: field(text, "name")? };
        // A damaged id is found again as a missing one is.
        let was_over = field(text, "joined-later").unwrap_or(true);
        let bootstrap = field(text, "bootstrap").ok().map(|id| Bootstrap { id, was_over });
        let member =
            text.contains("\nmember ").then(|| field(text, "member").map(DiskId)).transpose()?;
        Ok(Self { level, owner, disk: DiskId(field(text, "disk")?), bootstrap, member })
    }
}

/// Durably, and so that a crash leaves the old contents or the new.
pub(crate) fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    let temporary = path.with_extension("tmp");
    let mut file = ringfs_common::config::output::create(&temporary)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owner() -> Owner {
        Owner { cluster: 7, server: ServerId(1), name: "s1".into() }
    }

    fn finished(path: &Path) -> DataFolder {
        let mut folder = DataFolder::create(path, &owner()).unwrap();
        for part in [folder.blocks(), folder.metadata()] {
            fs::create_dir(&part).unwrap();
            fs::write(part.join("file"), "").unwrap();
        }
        folder.finish().unwrap();
        folder
    }

    fn refusal(path: &Path, owner: &Owner) -> String {
        DataFolder::open(path, owner).err().unwrap().to_string()
    }

    #[test]
    fn a_folder_opens_for_its_owner_alone_and_once() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("a/b");
        let folder = finished(&path);
        assert!(refusal(&path, &owner()).contains("in use"));
        let disk = folder.disk();
        drop(folder);
        assert!(refusal(&path, &Owner { cluster: 8, ..owner() }).contains("another cluster"));
        assert!(
            refusal(&path, &Owner { server: ServerId(2), ..owner() }).contains("server \"s1\"")
        );
        assert_eq!(DataFolder::open(&path, &owner()).unwrap().unwrap().disk(), disk);
    }

    #[test]
    fn a_folder_that_has_lost_a_part_never_starts_empty() {
        for part in [BLOCKS, METADATA] {
            let scratch = tempfile::tempdir().unwrap();
            drop(finished(scratch.path()));
            fs::remove_file(scratch.path().join(part).join("file")).unwrap();
            match part {
                BLOCKS => assert!(refusal(scratch.path(), &owner()).contains("its blocks")),
                // That it is finished tells the metadata not to start blank.
                _ => assert!(
                    DataFolder::open(scratch.path(), &owner()).unwrap().unwrap().is_finished()
                ),
            }
            fs::remove_file(scratch.path().join(IDENTITY)).unwrap();
            assert!(refusal(scratch.path(), &owner()).contains("not empty"));
        }
    }

    #[test]
    fn a_raised_folder_keeps_its_level_and_its_disk() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = finished(scratch.path());
        let disk = folder.disk();
        assert_eq!(folder.level(), Level::FIRST);
        folder.raise(Level::LATEST).unwrap();
        drop(folder);
        let folder = DataFolder::open(scratch.path(), &owner()).unwrap().unwrap();
        assert_eq!((folder.level(), folder.disk()), (Level::LATEST, disk));
    }

    #[test]
    fn an_unknown_version_is_refused_by_name() {
        let scratch = tempfile::tempdir().unwrap();
        fs::write(scratch.path().join(IDENTITY), "ringfs-format 9\n").unwrap();
        assert!(refusal(scratch.path(), &owner()).contains("format version 9"));
    }
}
