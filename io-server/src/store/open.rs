//! Makes a store, or brings one back to its last flushed state.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use ringfs_common::util::buffer::AlignedBuffer;

use super::allocator::{Allocator, FreeSpace, SpillAction};
use super::catalog::{Catalog, Update};
use super::disk::{Access, Disk, DiskFile, had_room};
use super::extents::{Extent, PageNumber};
use super::format::{
    DATA_FILE, FORMAT_VERSION, Header, INDEX_FILE, PAGE, UNFINISHED_DATA_FILE, damaged,
    needs_rebuild,
};
use super::index::{Checkpoint, Index, Summary};
use super::index_file::IndexFile;
use super::index_repair::DamageCounts;
use super::intent_log::{Intent, IntentLog, LogPosition};
use super::reading;
use super::record::Record;
use super::sector::STORED_PAGE;
use super::segments::SegmentedFile;
use super::settings::{Allowed, StoreSettings};
use super::shared::Shared;
use super::watchdog::{Watchdog, WatchedFile};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the store has format version {found}, and this build reads version {FORMAT_VERSION}: \
         run the release that wrote it"
    )]
    UnknownVersion { found: u32 },
    #[error(
        "the store is damaged ({0}): keep this data folder, as it may hold last copies, and \
         give the server an empty data folder in its place. It refills from the other copies, and \
         is refused if some block has none"
    )]
    Damaged(String),
    #[error("cannot open the store: {0}")]
    Io(io::Error),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
                Self::Damaged(error.to_string())
            }
            _ => Self::Io(error),
        }
    }
}

pub struct Opened {
    pub shared: Shared,
    pub index: Index,
    pub header: Header,
    /// Sealed.
    pub log: IntentLog,
    pub tail: LogPosition,
}

pub struct Opener {
    pub disk: Arc<dyn Disk>,
    pub watchdog: Arc<Watchdog>,
    pub settings: StoreSettings,
    pub damage: Arc<DamageCounts>,
    pub allowed: Arc<Allowed>,
}

impl Opener {
    /// If it fails because the index needs a rebuild, the watchdog says so.
    pub fn open(&self) -> Result<Opened, OpenError> {
        if self.is_blank()? {
            self.create()?;
        }
        let (data, header) = self.data_file()?;
        let opened = self.open_with(data, header);
        if let Some(error) = opened.as_ref().err().filter(|error| needs_rebuild(error)) {
            self.watchdog.fail(error);
        }
        Ok(opened?)
    }

    pub fn data_file(&self) -> Result<(WatchedFile, Header), OpenError> {
        let data = self.existing_file(DATA_FILE, Access::Direct)?;
        let mut first_page = AlignedBuffer::zeroed(PAGE);
        data.read(0, &mut first_page)?;
        Ok((data, Header::decode(&first_page)?))
    }

    fn open_with(&self, data: WatchedFile, header: Header) -> io::Result<Opened> {
        let index_file = self.index_file(self.existing_file(INDEX_FILE, Access::Buffered)?)?;
        let index = Index::open(index_file.clone(), self.settings.index_cache_bytes())?;
        let Summary { store_id, position: tail, totals, free } = index.summary()?;
        if store_id != header.store_id {
            return Err(damaged(format!("the file `{INDEX_FILE}` belongs to another store")));
        }

        let settings = self.settings.clone();
        let catalog =
            Mutex::new(Catalog::new(index.view()?, totals, settings.record_cache_bytes()));
        let allocator = Mutex::new(Allocator::new(free, settings.max_free_extents()));
        let shared = Shared {
            allowed: self.allowed.clone(),
            transfers: Default::default(),
            defragmented_pages: Default::default(),
            flushed_to: Default::default(),
            settings,
            disk: self.disk.clone(),
            data,
            space_wait: index_file.space_wait.clone(),
            index_file,
            checkpointing: Mutex::default(),
            has_freed_orphans: Default::default(),
            watchdog: self.watchdog.clone(),
            catalog,
            allocator,
            punching: Mutex::default(),
        };
        for key in index.lost()? {
            if shared.load(key)?.is_some_and(|record| record.is_lost()) {
                shared.catalog.lock().lost.insert(key);
            }
        }
        let mut log = IntentLog::new(header, tail);
        recover(&shared, &mut log)?;
        Ok(Opened { shared, index, header, log, tail })
    }

    /// An index with no data file beside it, finished or not, is what remains of a store.
    fn is_blank(&self) -> io::Result<bool> {
        Ok(!self.settings.must_exist
            && !self.disk.exists(DATA_FILE)?
            && (!self.disk.exists(INDEX_FILE)? || self.disk.exists(UNFINISHED_DATA_FILE)?))
    }

    fn file(&self, name: &'static str, access: Access) -> io::Result<WatchedFile> {
        let file = match name {
            DATA_FILE => Arc::new(SegmentedFile::open(self.disk.clone(), self.allowed.clone())?),
            _ => self.disk.open(name, access)?,
        };
        Ok(WatchedFile { name, file, watchdog: self.watchdog.clone() })
    }

    pub fn existing_file(&self, name: &'static str, access: Access) -> io::Result<WatchedFile> {
        if !self.disk.exists(name)? {
            return Err(damaged(format!("the file `{name}` is missing")));
        }
        let file = self.file(name, access)?;
        // redb would make a new database in a file with no whole page.
        if file.size()? < 2 * PAGE as u64 {
            return Err(shortened(name));
        }
        // What a killed process left unflushed is about to be relied on.
        file.flush()?;
        Ok(file)
    }

    pub fn index_file(&self, file: WatchedFile) -> io::Result<IndexFile> {
        if !file.size()?.is_multiple_of(STORED_PAGE as u64) {
            return Err(shortened(INDEX_FILE));
        }
        Ok(IndexFile { file, space_wait: Arc::default(), damage: self.damage.clone() })
    }

    pub fn create_index(&self, name: &'static str) -> io::Result<Index> {
        self.disk.create(name)?;
        let file = self.index_file(self.file(name, Access::Buffered)?)?;
        Index::open(file, self.settings.index_cache_bytes())
    }

    fn create(&self) -> io::Result<()> {
        let header = Header::new(self.disk.usage()?.total_bytes);
        let end = header.first_data_page();
        self.disk.create(UNFINISHED_DATA_FILE)?;
        let data = self.file(UNFINISHED_DATA_FILE, Access::Direct)?;
        // Written, not just reserved, so that a flush of the log changes no filesystem metadata.
        let zeros = AlignedBuffer::zeroed(1 << 20);
        for offset in (0..end.offset()).step_by(zeros.len()) {
            data.write(&[(offset, &zeros[..zeros.len().min((end.offset() - offset) as usize)])])?;
        }
        data.write(&[(0, &header.encode())])?;
        data.flush()?;

        let index = self.create_index(INDEX_FILE)?;
        let free = FreeSpace { end, ..FreeSpace::default() };
        let summary = Summary { store_id: header.store_id, free, ..Summary::default() };
        index.commit(Checkpoint {
            summary,
            changes: Arc::default(),
            spill: SpillAction::TakeOne,
        })?;
        index.close()?;
        self.disk.rename(UNFINISHED_DATA_FILE, DATA_FILE)
    }
}

fn shortened(name: &str) -> io::Error {
    let further = if name == DATA_FILE { ", or one that continues it is missing" } else { "" };
    damaged(format!("the file `{name}` has been shortened{further}"))
}

/// The file's growth is flushed before any frame or checkpoint names the new pages.
pub fn check_length(data: &dyn DiskFile, used_end: PageNumber) -> io::Result<PageNumber> {
    let file_end = PageNumber(data.size()? / PAGE as u64);
    if used_end > file_end { Err(shortened(DATA_FILE)) } else { Ok(file_end) }
}

/// The intents that count from the log's head on, frame by frame. It leaves the log sealed.
pub fn committed_intents(data: &dyn DiskFile, log: &mut IntentLog) -> io::Result<Vec<Vec<Intent>>> {
    let frames = log.recover(data)?;
    let extents = frames.iter().flat_map(|frame| &frame.intents).flat_map(Intent::extents);
    check_length(data, extents.map(Extent::end).max().unwrap_or_default())?;
    let mut frames = frames.into_iter().peekable();
    let (mut committed, mut seal) = (Vec::new(), None);
    while let Some(frame) = frames.next() {
        let voided: &Vec<usize> = match frames.peek() {
            Some(next) => &next.voided,
            None if frame.intents.is_empty() => break,
            None => seal.insert(torn_intents(data, &frame.intents)?),
        };
        let kept = (0..).zip(frame.intents).filter(|(place, _)| !voided.contains(place));
        committed.push(kept.map(|(_, intent)| intent).collect());
    }
    match seal {
        Some(voided) if voided.is_empty() => drop(had_room(log.seal(data, voided))?),
        Some(voided) => log.seal(data, voided)?,
        None => {}
    }
    Ok(committed)
}

fn recover(shared: &Shared, log: &mut IntentLog) -> io::Result<()> {
    let file_end = check_length(&shared.data, shared.allocator.lock().end())?;
    for intents in committed_intents(&shared.data, log)? {
        replay(shared, &intents)?;
    }

    // This frees what torn writes left there, and shows whether the filesystem can punch.
    let end = shared.allocator.lock().end();
    let punched = shared.data.punch(Extent::between(end, file_end + 1).bytes());
    let mut allocator = shared.allocator.lock();
    allocator.can_punch = !punched.is_err_and(|error| error.kind() == io::ErrorKind::Unsupported);
    allocator.file_end = file_end;
    drop(allocator);
    shared.refresh_free_space()
}

/// A read that fails proves nothing: the write may have been acknowledged.
fn torn_intents(data: &dyn DiskFile, intents: &[Intent]) -> io::Result<Vec<usize>> {
    let mut torn = Vec::new();
    for (place, intent) in intents.iter().enumerate() {
        let Some(change) = &intent.change else { continue };
        let mut written = Record::changed(None, change, &mut Vec::new()).page_refs;
        written.retain(|page_ref| page_ref.place().is_some());
        if reading::verified(data, &written)?.is_none() {
            torn.push(place);
        }
    }
    Ok(torn)
}

fn replay(shared: &Shared, intents: &[Intent]) -> io::Result<()> {
    let mut updates = Vec::new();
    for intent in intents {
        intent
            .extents()
            .try_for_each(|extent| shared.allocator.lock().replay_allocation(extent))?;
        updates.push(Update::new(intent, shared.load(intent.key)?.as_deref()));
    }
    shared.make_visible(updates);
    Ok(())
}
